"""Tokenises a long text piece by piece, to the ids that one call would give. That call takes 150 bytes a character."""

from collections.abc import Callable

import numpy as np

from hf_watermark._util.tensors import Array

LONG_TEXT = 2**18
# Pieces overlap by this many tokens on either side of a cut, and must agree on those just around it.
_OVERLAP = 256
_AGREEMENT = 32

Encode = Callable[[str], tuple[Array, Array]]


def in_pieces(encode: Encode, text: str, size: int = LONG_TEXT) -> tuple[Array, Array]:
    """Return the ids and offsets that `encode(text)` would."""

    def piece(start: int, stop: int) -> tuple[Array, Array]:
        ids, offsets = encode(text[start:stop])
        return ids, offsets + start

    done: list[tuple[Array, Array]] = []
    start, stop, first = 0, size, 0
    ids, offsets = piece(start, stop)
    while stop < len(text):
        cut = len(ids) - _OVERLAP
        if cut - _OVERLAP > first:
            next_start = int(offsets[cut - _OVERLAP, 1])
            next_ids, next_offsets = piece(next_start, stop + size)
            if (same := _place_of(cut, ids, offsets, next_ids, next_offsets)) is not None:
                done.append((ids[first:cut], offsets[first:cut]))
                start, stop, first, ids, offsets = next_start, stop + size, same, next_ids, next_offsets
                continue
        # Here the tokens depend on text far away, so the piece must grow.
        stop += stop - start
        ids, offsets = piece(start, stop)
    all_ids, all_offsets = zip(*done, (ids[first:], offsets[first:]), strict=True)
    return np.concatenate(all_ids), np.concatenate(all_offsets)


def _place_of(cut: int, ids: Array, offsets: Array, next_ids: Array, next_offsets: Array) -> int | None:
    """Return the number in the next piece of token `cut`, if the two pieces agree around it."""
    around = slice(cut - _AGREEMENT, cut + _AGREEMENT)
    for place in np.flatnonzero((next_offsets == offsets[cut]).all(-1)).tolist():
        there = slice(max(place - _AGREEMENT, 0), place + _AGREEMENT)
        if np.array_equal(ids[around], next_ids[there]) and np.array_equal(offsets[around], next_offsets[there]):
            return int(place)
    return None

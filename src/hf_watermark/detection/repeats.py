"""Finds what repeats within each row of a batch, by sorting."""

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.formats.base import signed
from hf_watermark.options import LONGEST_ADAPTIVE

ODD_MULTIPLIER = signed(0xD1342543DE82EF95, 64)


def hashes_of(contexts: Tensor) -> Tensor:
    """Return one integer `(...)` for each of the `contexts` `(..., width)`."""
    hashes = contexts[..., 0].long() * ODD_MULTIPLIER
    for slot in range(1, contexts.shape[-1]):
        hashes.add_(contexts[..., slot]).mul_(ODD_MULTIPLIER)
    return hashes


def first_by_sorting(hashes: Tensor, eligible: Tensor) -> Tensor:
    """Say `(batch, length)` which `eligible` positions have a hash that no earlier eligible one has."""
    # Positions that are not eligible share one hash, so they hide none that is.
    ordered, order = hashes.masked_fill(~eligible, 1).sort(dim=1, stable=True)
    is_first = torch.ones_like(eligible)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    return torch.empty_like(is_first).scatter_(1, order, is_first).logical_and_(eligible)


def first_by_packing(hashes: Tensor, eligible: Tensor) -> Tensor:
    """The same on the CPU."""
    # NumPy sorts plain values ten times faster, so the position replaces a hash's low bits. That finds the few
    # neighbours which may be repeats, and the whole hash decides among those.
    length = hashes.shape[1]
    bits = length.bit_length()
    first = eligible.numpy().copy()
    packed = (hashes & (-1 << bits)).mul_(eligible).bitwise_or_(torch.arange(length, device="cpu")).numpy()
    packed.sort(axis=1)
    flat = packed.ravel()
    high = flat >> bits
    alike = np.flatnonzero(high[1:] == high[:-1])
    maybe_repeats = np.concatenate([alike, alike + 1])
    places = maybe_repeats - maybe_repeats % length + (flat[maybe_repeats] & ((1 << bits) - 1))
    may_repeat = np.zeros(first.size, bool)
    may_repeat[places] = True
    places = np.flatnonzero(may_repeat & first.ravel())
    whole = hashes.numpy().ravel()[places]
    by_hash = np.argsort(whole, kind="stable")
    places, whole = places[by_hash], whole[by_hash]
    repeats = (whole[1:] == whole[:-1]) & (places[1:] // length == places[:-1] // length)
    first.ravel()[places[1:][repeats]] = False
    return torch.from_numpy(first)


def longest_matches(history: Array, counts: Array | None = None, memory: int = 0) -> Array | None:
    """Return `(batch, length)`: how many of the last four ids before each position also stand together earlier.

    The `history` `(batch, 4 + length)` starts with the fill. If there are `counts`, one for each of its ids, an earlier
    place is a match only if its count is lower by at most `memory`.

    The places that share a suffix form a group. Each round splits the groups by one more id, and drops the places that
    are then alone. It sorts a group's number, an id and a place as one integer, and returns None if they do not fit.
    """
    flat, matches = history.ravel(), np.zeros(history.size, np.int8)
    place_bits, id_bits = flat.size.bit_length(), int(flat.max(initial=0)).bit_length()
    if 2 * place_bits + id_bits > 63:
        return None
    # In the first round, each row is a group. The fill stays negative, and so sorts in front of its row.
    packed = history << place_bits
    packed |= np.arange(flat.size).reshape(history.shape)
    packed.sort()
    packed = packed.ravel()
    for width in range(1, LONGEST_ADAPTIVE + 1):
        suffixes, is_repeat = packed >> place_bits, np.zeros(len(packed) + 1, bool)
        np.equal(suffixes[1:], suffixes[:-1], out=is_repeat[1:-1])
        is_repeat[:-1] &= suffixes >= 0
        (shared,) = (is_repeat[:-1] | is_repeat[1:]).nonzero()
        places, is_repeat = packed.take(shared) & (1 << place_bits) - 1, is_repeat.take(shared)
        is_match = is_repeat if counts is None else is_repeat & (np.diff(counts.take(places), prepend=0) <= memory)
        matches[places.compress(is_match)] = width
        if width == LONGEST_ADAPTIVE or not len(shared):
            break
        groups = np.cumsum(~is_repeat, dtype=np.int64)
        packed = (groups << id_bits | flat.take(places - width)) << place_bits | places
        packed.sort()
    return matches.reshape(history.shape)[:, LONGEST_ADAPTIVE - 1 : -1]

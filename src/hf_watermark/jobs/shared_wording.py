"""Notices, in bounded memory and without the key, which texts of a corpus share wording with others.

A sample of each text's stretches of 32 characters is counted in a Misra-Gries summary. That keeps every stretch
which recurs at least once in about a million characters.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_STRETCH = 32
_SAMPLED_BITS = 3
_CAPACITY = 2**18
_MULTIPLIER = np.uint64(0xD1342543DE82EF95)
# A stretch is common from this many texts on, and a text shares wording from this many such stretches and this share.
_TEXTS, _STRETCHES, _SHARE = 3, 3, 0.08
# The low bits of a stretch's hash give way to the number of its text.
_OWNER_BITS = np.uint64(20)
MAX_TEXTS = 2**20

Hashes = NDArray[np.uint64]


class SharedWording:
    def __init__(self, ignored: Sequence[str]) -> None:
        forms = [form for text in ignored for form in (text, text.replace("\r\n", "\n"), " ".join(text.split()))]
        self._ignored = _stretches(forms)[0]
        self._hashes: Hashes = np.zeros(0, np.uint64)
        self._counts = np.zeros(0, np.int64)

    def among(self, texts: Sequence[str]) -> NDArray[np.bool_]:
        """Say for each of at most `MAX_TEXTS` texts whether it shares wording with these or with earlier ones."""
        hashes, owners = _stretches(texts)
        if len(self._ignored):
            counted = ~np.isin(hashes, self._ignored)
            hashes, owners = hashes[counted], owners[counted]
        merged = np.concatenate([self._hashes, hashes])
        order = merged.argsort(kind="stable")  # Both parts are sorted, so this is one pass.
        merged, counts = merged[order], np.concatenate([self._counts, np.ones_like(owners)])[order]
        starts = np.flatnonzero(_is_new(merged))
        self._hashes, self._counts = merged[starts], np.add.reduceat(counts, starts) if len(starts) else counts

        common = self._hashes[self._counts >= _TEXTS]
        shared = np.bincount(owners[np.isin(hashes, common)], minlength=len(texts))
        while len(self._hashes) > _CAPACITY:
            kept = self._counts > self._counts.min()
            self._hashes, self._counts = self._hashes[kept], self._counts[kept] - self._counts.min()
        return (shared >= _STRETCHES) & (shared >= _SHARE * np.bincount(owners, minlength=len(texts)))


def _stretches(texts: Sequence[str]) -> tuple[Hashes, NDArray[np.int64]]:
    """Return sorted hashes, each once for every text that has it, and the numbers of those texts."""
    joined = "".join(texts) + " " * _STRETCH
    points = joined.encode() if joined.isascii() else np.frombuffer(joined.encode("utf-32-le"), "<u4").astype("u1")
    ends = np.cumsum([len(text) for text in texts], dtype=np.int64)
    # Eight characters from every place on, with no copy.
    words: Hashes = np.ndarray((len(points) - 7,), "<u8", points, strides=(1,))
    starts = np.flatnonzero(words[: len(points) - _STRETCH] * _MULTIPLIER < np.uint64(2 ** (64 - _SAMPLED_BITS)))
    owners = np.searchsorted(ends, starts, side="right")
    inside = starts + _STRETCH <= ends[owners]
    starts, hashes = starts[inside], np.zeros(inside.sum(), np.uint64)
    for offset in range(0, _STRETCH, 8):
        hashes = (hashes ^ hashes >> np.uint64(32) ^ words[starts + offset]) * _MULTIPLIER
    packed: Hashes = np.sort(hashes >> _OWNER_BITS << _OWNER_BITS | owners[inside].astype(np.uint64))
    packed = packed[_is_new(packed)]
    return packed >> _OWNER_BITS, (packed % np.uint64(MAX_TEXTS)).astype(np.int64)


def _is_new(ordered: Hashes) -> NDArray[np.bool_]:
    return np.concatenate([np.ones(min(len(ordered), 1), bool), ordered[1:] != ordered[:-1]])

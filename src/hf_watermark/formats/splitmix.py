"""SplitMix64 (Steele, Lea and Flood, 2014), at any place in its stream."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hf_watermark.formats.base import shift_right, signed

GOLDEN_GAMMA = signed(0x9E3779B97F4A7C15, 64)
MIXERS = ((30, signed(0xBF58476D1CE4E5B9, 64)), (27, signed(0x94D049BB133111EB, 64)))
_UNSIGNED_MIXERS = [(np.uint64(shift), np.uint64(multiplier % 2**64)) for shift, multiplier in MIXERS]
_LAST_SHIFT, _UNUSED_BITS = np.uint64(31), np.uint64(12)
_BITS_OF_ONE = 0x3FF << 52


def uniforms_at(seeds: Tensor, places: Tensor) -> Tensor:
    """Return output number `places` + 1 of the streams that start at int64 `seeds`, as float64 in (0, 1)."""
    state = torch.add(seeds, places, alpha=GOLDEN_GAMMA).add_(GOLDEN_GAMMA)
    for shift, multiplier in MIXERS:
        state.bitwise_xor_(shift_right(state, shift)).mul_(multiplier)
    return to_uniform(state.bitwise_xor_(shift_right(state, 31)))


def to_uniform(words: Tensor) -> Tensor:
    """Return ((z >> 12) + 0.5) / 2^52, exactly: the 52 bits become the mantissa of a number in [1, 2)."""
    return shift_right(words, 12).bitwise_or_(_BITS_OF_ONE).view(torch.float64).sub_(1 - 2.0**-53)


def uniforms_in_numpy(seeds: NDArray[np.int64], places: NDArray[np.int64]) -> NDArray[np.float64]:
    """`uniforms_at`, for arrays so small that calling torch would cost more than the work."""
    state = (seeds + (places + 1) * GOLDEN_GAMMA).view(np.uint64)
    for shift, multiplier in _UNSIGNED_MIXERS:
        state ^= state >> shift
        state *= multiplier
    return to_uniform_in_numpy(state ^ state >> _LAST_SHIFT)


def to_uniform_in_numpy(words: NDArray[Any]) -> NDArray[np.float64]:
    return np.asarray(((words.view(np.uint64) >> _UNUSED_BITS) + 0.5) * 2.0**-52)


def write_top_bytes(seeds: NDArray[np.int64], start: int, out: NDArray[np.int64], scratch: NDArray[np.int64]) -> None:
    """Write ⌊256 u⌋ to `out` `(rows, n)`, for n uniforms u from `start` on in the streams at `seeds` `(rows, 1)`.

    The last step of the mixing does not change a word's top bits, so it is left out.
    """
    np.add(seeds + signed(start * GOLDEN_GAMMA, 64), _increments(out.shape[1]), out=out)
    state, shifted = out.view(np.uint64), scratch.view(np.uint64)
    for shift, multiplier in _UNSIGNED_MIXERS:
        state ^= np.right_shift(state, shift, out=shifted)
        state *= multiplier
    state >>= np.uint64(56)


@lru_cache(maxsize=8)
def _increments(count: int) -> NDArray[np.int64]:
    return np.arange(1, count + 1, dtype=np.int64) * GOLDEN_GAMMA

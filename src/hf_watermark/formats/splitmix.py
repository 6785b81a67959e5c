"""SplitMix64 (Steele, Lea and Flood, 2014), at any place in its stream."""

import torch
from torch import Tensor

from hf_watermark.formats.base import shift_right, signed

GOLDEN_GAMMA = signed(0x9E3779B97F4A7C15, 64)
MIXERS = ((30, signed(0xBF58476D1CE4E5B9, 64)), (27, signed(0x94D049BB133111EB, 64)))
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

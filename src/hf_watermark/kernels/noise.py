"""Uniforms and their mixture with fresh noise, in float64 and as float32 estimates.

The interpreter has no special functions but erf, so the normal tail and its inverse are built here. A Python float in a
kernel may be rounded to float32 first, so float64 constants go through `exactly`.
"""

import triton
import triton.language as tl

from hf_watermark.formats import splitmix

_GAMMA = tl.constexpr(splitmix.GOLDEN_GAMMA)
_FIRST, _SECOND = (tl.constexpr(multiplier) for _, multiplier in splitmix.MIXERS)
_LARGEST = tl.constexpr(2**52 - 1)
_ULP = tl.constexpr(2.0**-52)
EDGE = tl.constexpr(2.0**-53)


@triton.jit
def exactly(VALUE: tl.constexpr) -> tl.tensor:
    return tl.full([], VALUE, tl.float64)


@triton.jit
def top_bits(word: tl.tensor) -> tl.tensor:
    return (word.to(tl.uint64) >> 12).to(tl.int64)


@triton.jit
def uniform_bits(seed: tl.tensor, tokens: tl.tensor) -> tl.tensor:
    """The top 52 bits of SplitMix64's output number `tokens` + 1."""
    state = seed + (tokens.to(tl.int64) + 1) * _GAMMA
    state = (state ^ (state.to(tl.uint64) >> 30).to(tl.int64)) * _FIRST
    state = (state ^ (state.to(tl.uint64) >> 27).to(tl.int64)) * _SECOND
    return top_bits(state ^ (state.to(tl.uint64) >> 31).to(tl.int64))


@triton.jit
def uniform(bits: tl.tensor) -> tl.tensor:
    return (bits.to(tl.float64) + 0.5) * _ULP


@triton.jit
def nearer_tail(bits: tl.tensor) -> tl.tensor:
    """min(U, 1 − U) in float32, which could not tell a large U from 1."""
    return (tl.minimum(bits, _LARGEST - bits).to(tl.float32) + 0.5) * _ULP


@triton.jit
def is_upper(bits: tl.tensor) -> tl.tensor:
    return (bits >> 51) > 0


@triton.jit
def _rough_distance(tail: tl.tensor) -> tl.tensor:
    """−Φ⁻¹(tail) to 4.5e-4 (Abramowitz and Stegun, 26.2.23)."""
    t = tl.sqrt(-2.0 * tl.log(tail))
    return t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)))


@triton.jit
def rough_normal(bits: tl.tensor) -> tl.tensor:
    distance = _rough_distance(nearer_tail(bits))
    return tl.where(is_upper(bits), distance, -distance)


@triton.jit
def rough_tail(z: tl.tensor) -> tl.tensor:
    """Φ(−|z|) to 0.3% (Börjesson and Sundberg, 1979)."""
    return 0.39894228 * tl.exp(-0.5 * z * z) / (0.661 * tl.abs(z) + 0.339 * tl.sqrt(z * z + 5.51))


@triton.jit
def _density(z: tl.tensor) -> tl.tensor:
    return exactly(0.3989422804014327) * tl.exp(-0.5 * z * z)


@triton.jit
def _tail(z: tl.tensor) -> tl.tensor:
    """Φ(−z), by Laplace's continued fraction where 1 − erf would lose its digits."""
    far = tl.maximum(z, 3.0)
    fraction = far
    for depth in range(32):
        fraction = far + (32.0 - depth) / fraction
    return tl.where(z > 3.0, _density(z) / fraction, 0.5 - 0.5 * tl.erf(z * exactly(0.7071067811865476)))


@triton.jit
def _normal(bits: tl.tensor) -> tl.tensor:
    """Φ⁻¹(U), by two steps of Halley's method from the estimate."""
    tail = uniform(tl.minimum(bits, _LARGEST - bits))
    distance = _rough_distance(nearer_tail(bits)).to(tl.float64)
    for _ in range(2):
        step = (_tail(distance) - tail) / _density(distance)
        distance += step / (1.0 - 0.5 * distance * step)
    return tl.where(is_upper(bits), distance, -distance)


@triton.jit
def mixed(bits: tl.tensor, fresh_bits: tl.tensor, variety: tl.tensor) -> tl.tensor:
    """U′ = Φ(√(1 − v) Φ⁻¹(U) + √v η), for the float64 `variety` v."""
    if variety > 0:
        z = tl.sqrt(1.0 - variety) * _normal(bits) + tl.sqrt(variety) * _normal(fresh_bits)
        tail = tl.maximum(_tail(tl.abs(z)), exactly(EDGE))
        result = tl.where(z > 0, 1.0 - tail, tail)
    else:
        result = uniform(bits)
    return result

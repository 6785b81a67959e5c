"""What the kernels share: their options, the reading of blocks of logits, and the noise."""

from typing import Any

import triton
import triton.language as tl

from hf_watermark.formats import native

SIZE = 1024
# For every launch. Fused multiply-adds round otherwise than the torch code, whose tokens the kernels must give.
OPTIONS = {"enable_fp_fusion": False}
# Triton compiles a kernel again when an integer becomes 1 or a multiple of 16, or a pointer's alignment changes. These
# arguments change so with the size of the batch, and gain nothing from it.
OF_ROWS = ("seeds", "fresh", "varieties", "variety_stride", "near_ties", "ties_stride")
INFINITY = tl.constexpr(float("inf"))


@triton.jit
def block_of_program(num_blocks: int, BLOCK: tl.constexpr) -> Any:
    """Return this program's number, row and tokens. The grid is flat, since its other dimensions are small."""
    program = tl.program_id(0).to(tl.int64)
    return program, program // num_blocks, program % num_blocks * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def loaded(row_start: tl.tensor, stride: int, tokens: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """Return logits in float32. A maximum would pass over NaN, so that becomes +inf, which is as much an error."""
    values = tl.where(wanted, tl.load(row_start + tokens * stride, mask=wanted).to(tl.float32), -INFINITY)
    return tl.where(values == values, values, INFINITY)


@triton.jit
def forbid(scores: tl.tensor, row: tl.tensor, size: int, tokens: tl.tensor, BLOCK: tl.constexpr) -> None:
    tl.store(scores + row * size + tokens, tl.full([BLOCK], -INFINITY, tl.float32), mask=tokens < size)


@triton.jit
def is_finite(value: tl.tensor) -> tl.tensor:
    return tl.abs(value) < INFINITY


@triton.jit
def least_shifted_logit(near_ties: tl.tensor) -> tl.tensor:
    """log r for the float64 ratio r, or −inf where r is 0."""
    return tl.where(near_ties > 0, tl.log(tl.where(near_ties > 0, near_ties, 1.0)), -INFINITY)


@triton.jit
def announce(token: tl.tensor, row: tl.tensor, size: int, scores: tl.tensor, chosen: tl.tensor) -> None:
    tl.store(chosen + row, token)
    tl.store(scores + row * size + token, tl.zeros([], tl.float32))


_GAMMA = tl.constexpr(native.GOLDEN_GAMMA)
_FIRST, _SECOND = (tl.constexpr(multiplier) for _, multiplier in native.MIXERS)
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

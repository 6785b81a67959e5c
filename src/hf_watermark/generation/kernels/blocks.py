"""What the kernels share: their options, the reading of blocks of logits, and the noise."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from hf_watermark.formats import native
from hf_watermark.generation.truncation import Truncation

SIZE = 1024
# For every launch. Fused multiply-adds round otherwise than the torch code, whose tokens the kernels must give.
OPTIONS = {"enable_fp_fusion": False}
# Triton compiles a kernel again when an integer becomes 1 or a multiple of 16, or a pointer's alignment changes. These
# arguments change so with the size of the batch, and gain nothing from it.
OF_ROWS = ("seeds", "fresh", "varieties", "variety_stride", "temperatures", "temperature_stride")
INFINITY = tl.constexpr(float("inf"))


class BlockTops(NamedTuple):
    """The largest logits `(rows, blocks)` of each `block_size` tokens, after the temperature and before any cutoff."""

    values: Tensor
    block_size: int


def with_strides(*settings: Any) -> list[Any]:
    """Return the arguments for settings that are tensors `(rows, 1)`."""
    return [argument for setting in settings for argument in (setting, setting.stride(0))]


def logits_arguments(logits: Tensor, truncation: Truncation) -> list[Any]:
    """Return the first six arguments of every kernel that reads logits."""
    return [logits, *logits.stride(), logits.shape[1], *with_strides(truncation.temperature)]


@triton.jit
def block_of_program(num_blocks: int, BLOCK: tl.constexpr) -> Any:
    """Return this program's number, row and tokens. The grid is flat, since its other dimensions are small."""
    program = tl.program_id(0).to(tl.int64)
    return program, program // num_blocks, program % num_blocks * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def loaded(
    row_start: tl.tensor, stride: int, tokens: tl.tensor, wanted: tl.tensor, temperature: tl.tensor
) -> tl.tensor:
    """Return logits after the temperature, in float32. A maximum would pass over NaN, so that becomes +inf."""
    values = tl.where(wanted, tl.load(row_start + tokens * stride, mask=wanted).to(tl.float32), -INFINITY)
    values = tl.div_rn(values, temperature.to(tl.float32))
    return tl.where(values == values, values, INFINITY)


@triton.jit
def rank_of(values: tl.tensor, tokens: tl.tensor) -> tl.tensor:
    """Return int64 numbers that order tokens by their float32 logits, and equal logits by their ids."""
    bits = values.to(tl.int32, bitcast=True)
    return (tl.where(bits < 0, 0 - (bits & 0x7FFFFFFF), bits).to(tl.int64) << 32) + tokens


@triton.jit
def logit_of(rank: tl.tensor) -> tl.tensor:
    magnitude = tl.abs((rank >> 32).to(tl.int32)).to(tl.float32, bitcast=True)
    return tl.where(rank < 0, -magnitude, magnitude)


@triton.jit
def after_cutoff(values: tl.tensor, tokens: tl.tensor, cutoff: tl.tensor) -> tl.tensor:
    return tl.where(rank_of(values, tokens) >= cutoff, values, -INFINITY)


@triton.jit
def is_finite(value: tl.tensor) -> tl.tensor:
    return tl.abs(value) < INFINITY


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

"""Inverse transform without a sort.

Each round sums the tokens' weights in 32 buckets of their uniforms, and keeps the bucket in which U falls. The buckets
are about equally full, so a few rounds leave a few hundred tokens. Bisection finds the chosen one among those.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from hf_watermark.generation.kernels import blocks, cutoff
from hf_watermark.generation.kernels.blocks import (
    INFINITY,
    BlockTops,
    after_cutoff,
    block_of_program,
    loaded,
    logit_of,
    mixed,
    top_bits,
    uniform_bits,
)
from hf_watermark.generation.kernels.cutoff import SMALL
from hf_watermark.generation.truncation import Truncation

_BITS = tl.constexpr(5)
_BUCKETS = tl.constexpr(32)
# At most half as many tokens are expected to be left. More than this are left with a chance below 1e-40.
_ROOM = tl.constexpr(512)


def decode(
    logits: Tensor, seeds: Tensor, fresh: Tensor, varieties: Tensor, truncation: Truncation, *, forbids_tokens: bool
) -> tuple[Tensor, Tensor, BlockTops]:
    """Like `gumbel.decode`. It needs the largest logits first, so it finds the cutoffs whether or not any bites."""
    rows, size = logits.shape
    num_blocks = triton.cdiv(size, blocks.SIZE)
    grid, (cutoffs, top, block_tops) = (rows * num_blocks,), cutoff.find(logits, truncation)
    masses = logits.new_empty(rows, num_blocks, _BUCKETS.value, dtype=torch.float64)
    # For each row: the uniforms' leading bits so far, and the weight that is still to be passed among those uniforms.
    prefix, remaining, tokens = seeds.new_empty(rows), masses.new_empty(rows), seeds.new_empty(rows)
    left, counts = (seeds.new_empty(shape, dtype=torch.int32) for shape in ((rows, _ROOM.value), (rows,)))
    given = *blocks.logits_arguments(logits, truncation), cutoffs, top, seeds
    noise = seeds, fresh, *blocks.with_strides(varieties)

    known = 0
    while not known or size >> known > _ROOM.value // 2:
        _weigh[grid](*given, num_blocks, block_tops.values, prefix, masses, known, blocks.SIZE, **blocks.OPTIONS)
        _narrow[(rows,)](masses, num_blocks, *noise, prefix, remaining, counts, not known, **blocks.OPTIONS)
        known += _BITS.value
    _collect[grid](size, num_blocks, seeds, prefix, left, counts, known, blocks.SIZE, **blocks.OPTIONS)
    _decide[(rows,)](*given, remaining, left, counts, tokens, **blocks.OPTIONS)
    return tokens, top, block_tops


@triton.jit
def _weights(values: tl.tensor, tokens: tl.tensor, cutoff: tl.tensor, top: tl.tensor) -> tl.tensor:
    """A row without a distribution has no weight at all."""
    shifted = after_cutoff(values, tokens, cutoff).to(tl.float64) - top
    return tl.where(shifted <= 0, tl.exp(shifted), 0.0)


@triton.jit(do_not_specialize=blocks.OF_ROWS)
def _weigh(
    logits: tl.tensor,
    row_stride: int,
    stride: int,
    size: int,
    temperatures: tl.tensor,
    temperature_stride: int,
    cutoffs: tl.tensor,
    top: tl.tensor,
    seeds: tl.tensor,
    num_blocks: int,
    block_tops: tl.tensor,
    prefix: tl.tensor,
    masses: tl.tensor,
    KNOWN: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    program, buckets = tl.program_id(0).to(tl.int64), tl.arange(0, _BUCKETS)
    row, num_small = program // num_blocks, tl.cdiv(size, SMALL)
    temperature, cutoff = tl.load(temperatures + row * temperature_stride), tl.load(cutoffs + row)
    sums = tl.zeros([_BUCKETS, SMALL], tl.float64)
    for part in range(BLOCK // SMALL):
        number = program % num_blocks * (BLOCK // SMALL) + part
        # After truncation, most blocks have no weight.
        if tl.load(block_tops + row * num_small + number, mask=number < num_small, other=-INFINITY) >= logit_of(cutoff):
            tokens = number * SMALL + tl.arange(0, SMALL)
            leading = uniform_bits(tl.load(seeds + 2 * row), tokens) >> (52 - KNOWN - _BITS)
            wanted = tokens < size
            if KNOWN > 0:
                wanted = wanted & ((leading >> _BITS) == tl.load(prefix + row))
            values = loaded(logits + row * row_stride, stride, tokens, wanted, temperature)
            weights, own = _weights(values, tokens, cutoff, tl.load(top + row)), (leading & (_BUCKETS - 1)).to(tl.int32)
            sums += tl.where(own[None, :] == buckets[:, None], weights[None, :], 0.0)
    tl.store(masses + program * _BUCKETS + buckets, tl.sum(sums, 1))


@triton.jit(do_not_specialize=blocks.OF_ROWS)
def _narrow(
    masses: tl.tensor,
    num_blocks: int,
    seeds: tl.tensor,
    fresh: tl.tensor,
    varieties: tl.tensor,
    variety_stride: int,
    prefix: tl.tensor,
    remaining: tl.tensor,
    counts: tl.tensor,
    IS_FIRST: tl.constexpr,
) -> None:
    row, buckets = tl.program_id(0).to(tl.int64), tl.arange(0, _BUCKETS)
    sums = tl.zeros([_BUCKETS], tl.float64)
    first = tl.zeros([], tl.int64)
    while first < num_blocks:
        numbers = first + tl.arange(0, 32)[:, None]
        places = masses + (row * num_blocks + numbers) * _BUCKETS + buckets[None, :]
        sums += tl.sum(tl.load(places, mask=numbers < num_blocks, other=0.0), 0)
        first += 32
    if IS_FIRST:
        zero = tl.arange(0, 1)
        bits, fresh_bits = top_bits(tl.load(seeds + 2 * row + 1 + zero)), uniform_bits(tl.load(fresh + row), zero)
        step_uniform = tl.sum(mixed(bits, fresh_bits, tl.load(varieties + row * variety_stride)), 0)
        target, known = step_uniform * tl.sum(sums, 0), tl.zeros([], tl.int64)
        tl.store(counts + row, 0)
    else:
        target, known = tl.load(remaining + row), tl.load(prefix + row)
    # Rounding must never pick a weight of 0, nor fail to pick any.
    last = tl.max(tl.where(sums > 0, buckets, 0), 0)
    bucket = tl.min(tl.where((sums > 0) & (tl.cumsum(sums, 0) > target), buckets, last), 0)
    tl.debug_barrier()  # Every thread has read the two numbers that one of them now replaces.
    tl.store(remaining + row, tl.maximum(target - tl.sum(tl.where(buckets < bucket, sums, 0.0), 0), 0.0))
    tl.store(prefix + row, known * _BUCKETS + bucket)


@triton.jit
def _collect(
    size: int,
    num_blocks: int,
    seeds: tl.tensor,
    prefix: tl.tensor,
    left: tl.tensor,
    counts: tl.tensor,
    KNOWN: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    _, row, tokens = block_of_program(num_blocks, BLOCK)
    leading = uniform_bits(tl.load(seeds + 2 * row), tokens) >> (52 - KNOWN)
    is_left = ((tokens < size) & (leading == tl.load(prefix + row))).to(tl.int32)
    places = tl.atomic_add(counts + row, tl.sum(is_left, 0)) + tl.cumsum(is_left, 0) - 1
    tl.store(left + row * _ROOM + places, tokens.to(tl.int32), mask=(is_left > 0) & (places < _ROOM))


@triton.jit(do_not_specialize=blocks.OF_ROWS)
def _decide(
    logits: tl.tensor,
    row_stride: int,
    stride: int,
    size: int,
    temperatures: tl.tensor,
    temperature_stride: int,
    cutoffs: tl.tensor,
    top: tl.tensor,
    seeds: tl.tensor,
    remaining: tl.tensor,
    left: tl.tensor,
    counts: tl.tensor,
    chosen: tl.tensor,
) -> None:
    row, places = tl.program_id(0).to(tl.int64), tl.arange(0, _ROOM)
    is_left = places < tl.load(counts + row)
    tokens = tl.load(left + row * _ROOM + places, mask=is_left, other=0).to(tl.int64)
    values = loaded(
        logits + row * row_stride, stride, tokens, is_left, tl.load(temperatures + row * temperature_stride)
    )
    weights = _weights(values, tokens, tl.load(cutoffs + row), tl.load(top + row))
    bits, target = uniform_bits(tl.load(seeds + 2 * row), tokens), tl.load(remaining + row)
    # The least uniform at which the running sum passes the target, or else the last that has any weight.
    low, high = tl.zeros([], tl.int64), tl.max(tl.where(weights > 0, bits, 0), 0)
    while low < high:
        middle = (low + high) >> 1
        has_passed = tl.sum(tl.where(bits <= middle, weights, 0.0), 0) > target
        low, high = tl.where(has_passed, low, middle + 1), tl.where(has_passed, middle, high)
    token = tl.min(tl.where((weights > 0) & (bits == high), tokens, size - 1), 0)
    tl.store(chosen + row, token)

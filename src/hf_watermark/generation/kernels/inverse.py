"""Inverse transform without a sort.

Each round sums the tokens' weights in 32 buckets of their uniforms, and keeps the bucket in which U falls. The buckets
are about equally full, so a few rounds leave a few hundred tokens. Bisection finds the chosen one among those.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from hf_watermark.generation.kernels import blocks
from hf_watermark.generation.kernels.blocks import (
    INFINITY,
    announce,
    block_of_program,
    forbid,
    least_shifted_logit,
    loaded,
    mixed,
    top_bits,
    uniform_bits,
)

_BITS = tl.constexpr(5)
_BUCKETS = tl.constexpr(32)
_TILE = tl.constexpr(128)
# At most half as many tokens are expected to be left. More than this are left with a chance below 1e-40.
_ROOM = tl.constexpr(512)


def decode(
    logits: Tensor, seeds: Tensor, fresh: Tensor, varieties: Tensor, near_ties: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the tokens `(rows,)`, the scores that allow only them, and the rows' largest logits in float64.

    Each row has its `seeds` `(rows, 1, 2)`, `fresh` seed `(rows, 1)`, and variety and ratio `(rows, 1)` in float64.
    """
    rows, size = logits.shape
    num_blocks = triton.cdiv(size, blocks.SIZE)
    grid, padded = (rows * num_blocks,), triton.next_power_of_2(num_blocks)
    scores, tops = logits.new_empty(rows, size), logits.new_empty(rows, num_blocks, dtype=torch.float32)
    masses = logits.new_empty(rows, num_blocks, _BUCKETS.value, dtype=torch.float64)
    # For each row: the uniforms' leading bits so far, and the weight that is still to be passed among those uniforms.
    prefix, remaining, top = seeds.new_empty(rows), masses.new_empty(rows), masses.new_empty(rows)
    left, counts = (seeds.new_empty(shape, dtype=torch.int32) for shape in ((rows, _ROOM.value), (rows,)))
    tokens, given = seeds.new_empty(rows), (logits, *logits.stride(), size)
    ties = near_ties, near_ties.stride(0)

    _maxima[grid](*given, num_blocks, tops, scores, blocks.SIZE, **blocks.OPTIONS)
    noise = seeds, fresh, varieties, varieties.stride(0)
    _begin[(rows,)](tops, num_blocks, *noise, top, prefix, remaining, counts, padded, **blocks.OPTIONS)
    known = 0
    while not known or size >> known > _ROOM.value // 2:
        _weigh[grid](*given, num_blocks, seeds, top, *ties, prefix, masses, known, blocks.SIZE, **blocks.OPTIONS)
        _narrow[(rows,)](masses, num_blocks, prefix, remaining, not known, **blocks.OPTIONS)
        known += _BITS.value
    _collect[grid](size, num_blocks, seeds, prefix, left, counts, known, blocks.SIZE, **blocks.OPTIONS)
    _decide[(rows,)](*given, seeds, top, *ties, remaining, left, counts, scores, tokens, **blocks.OPTIONS)
    return tokens, scores, top


@triton.jit
def _maxima(
    logits: tl.tensor,
    row_stride: int,
    stride: int,
    size: int,
    num_blocks: int,
    tops: tl.tensor,
    scores: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    program, row, tokens = block_of_program(num_blocks, BLOCK)
    tl.store(tops + program, tl.max(loaded(logits + row * row_stride, stride, tokens, tokens < size), 0))
    forbid(scores, row, size, tokens, BLOCK)


@triton.jit(do_not_specialize=blocks.OF_ROWS)
def _begin(
    tops: tl.tensor,
    num_blocks: int,
    seeds: tl.tensor,
    fresh: tl.tensor,
    varieties: tl.tensor,
    variety_stride: int,
    top: tl.tensor,
    prefix: tl.tensor,
    remaining: tl.tensor,
    counts: tl.tensor,
    BLOCKS: tl.constexpr,
) -> None:
    """Until the first round has found the total weight, what remains is U itself."""
    row, numbers, first = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCKS), tl.arange(0, 1)
    of_blocks = tl.load(tops + row * num_blocks + numbers, mask=numbers < num_blocks, other=-INFINITY)
    tl.store(top + row, tl.max(of_blocks, 0).to(tl.float64))
    bits, fresh_bits = top_bits(tl.load(seeds + 2 * row + 1 + first)), uniform_bits(tl.load(fresh + row), first)
    tl.store(remaining + row + first, mixed(bits, fresh_bits, tl.load(varieties + row * variety_stride)))
    tl.store(prefix + row, 0)
    tl.store(counts + row, 0)


@triton.jit
def _weights(
    row_start: tl.tensor, stride: int, tokens: tl.tensor, wanted: tl.tensor, top: tl.tensor, least: tl.tensor
) -> tl.tensor:
    """A row without a distribution has no weight at all."""
    shifted = loaded(row_start, stride, tokens, wanted).to(tl.float64) - top
    return tl.where((shifted <= 0) & (shifted >= least), tl.exp(shifted), 0.0)


@triton.jit(do_not_specialize=blocks.OF_ROWS)
def _weigh(
    logits: tl.tensor,
    row_stride: int,
    stride: int,
    size: int,
    num_blocks: int,
    seeds: tl.tensor,
    top: tl.tensor,
    near_ties: tl.tensor,
    ties_stride: int,
    prefix: tl.tensor,
    masses: tl.tensor,
    KNOWN: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    program, buckets = tl.program_id(0).to(tl.int64), tl.arange(0, _BUCKETS)
    row = program // num_blocks
    least = least_shifted_logit(tl.load(near_ties + row * ties_stride))
    sums = tl.zeros([_BUCKETS, _TILE], tl.float64)
    for first in range(0, BLOCK, _TILE):
        tokens = program % num_blocks * BLOCK + first + tl.arange(0, _TILE)
        leading = uniform_bits(tl.load(seeds + 2 * row), tokens) >> (52 - KNOWN - _BITS)
        wanted = (tokens < size) & ((leading >> _BITS) == tl.load(prefix + row))
        weights = _weights(logits + row * row_stride, stride, tokens, wanted, tl.load(top + row), least)
        sums += tl.where((leading & (_BUCKETS - 1)).to(tl.int32)[None, :] == buckets[:, None], weights[None, :], 0.0)
    tl.store(masses + program * _BUCKETS + buckets, tl.sum(sums, 1))


@triton.jit
def _narrow(
    masses: tl.tensor, num_blocks: int, prefix: tl.tensor, remaining: tl.tensor, IS_FIRST: tl.constexpr
) -> None:
    row, buckets = tl.program_id(0).to(tl.int64), tl.arange(0, _BUCKETS)
    sums = tl.zeros([_BUCKETS], tl.float64)
    first = tl.zeros([], tl.int64)
    while first < num_blocks:
        numbers = first + tl.arange(0, 32)[:, None]
        places = masses + (row * num_blocks + numbers) * _BUCKETS + buckets[None, :]
        sums += tl.sum(tl.load(places, mask=numbers < num_blocks, other=0.0), 0)
        first += 32
    target = tl.load(remaining + row)
    if IS_FIRST:
        target *= tl.sum(sums, 0)
    # Rounding must never pick a weight of 0, nor fail to pick any.
    last = tl.max(tl.where(sums > 0, buckets, 0), 0)
    bucket = tl.min(tl.where((sums > 0) & (tl.cumsum(sums, 0) > target), buckets, last), 0)
    longer = tl.load(prefix + row) * _BUCKETS + bucket
    tl.debug_barrier()  # Every thread has read the two numbers that one of them now replaces.
    tl.store(remaining + row, tl.maximum(target - tl.sum(tl.where(buckets < bucket, sums, 0.0), 0), 0.0))
    tl.store(prefix + row, longer)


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
    seeds: tl.tensor,
    top: tl.tensor,
    near_ties: tl.tensor,
    ties_stride: int,
    remaining: tl.tensor,
    left: tl.tensor,
    counts: tl.tensor,
    scores: tl.tensor,
    chosen: tl.tensor,
) -> None:
    row, places = tl.program_id(0).to(tl.int64), tl.arange(0, _ROOM)
    is_left = places < tl.load(counts + row)
    tokens = tl.load(left + row * _ROOM + places, mask=is_left, other=0).to(tl.int64)
    least = least_shifted_logit(tl.load(near_ties + row * ties_stride))
    weights = _weights(logits + row * row_stride, stride, tokens, is_left, tl.load(top + row), least)
    bits, target = uniform_bits(tl.load(seeds + 2 * row), tokens), tl.load(remaining + row)
    # The least uniform at which the running sum passes the target, or else the last that has any weight.
    low, high = tl.zeros([], tl.int64), tl.max(tl.where(weights > 0, bits, 0), 0)
    while low < high:
        middle = (low + high) >> 1
        has_passed = tl.sum(tl.where(bits <= middle, weights, 0.0), 0) > target
        low, high = tl.where(has_passed, low, middle + 1), tl.where(has_passed, middle, high)
    token = tl.min(tl.where((weights > 0) & (bits == high), tokens, size - 1), 0)
    announce(token, row, size, scores, chosen)

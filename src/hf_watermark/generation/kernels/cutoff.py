"""Top-k, top-p and min-p without a sort. Together they come to one rank for each row, below which no token stays.

The first launch notes the largest logit and the weight of each small block. The second closes in on the cutoff from
both sides. Each of its rounds reads only the blocks with a token between the rank that it tries and the upper side.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from hf_watermark.generation.kernels import blocks
from hf_watermark.generation.kernels.blocks import INFINITY, BlockTops, exactly, is_finite, loaded, logit_of, rank_of
from hf_watermark.generation.truncation import JUST_UNDER_ONE, Truncation

# Tokens in a small block, and small blocks that are read at once.
SMALL = tl.constexpr(128)
_SURVEYED = tl.constexpr(8)
_MEASURED = tl.constexpr(32)
# Ranks of equal logits differ only below this bit.
_ONE_LOGIT = tl.constexpr(2**32)
_HIGHEST = tl.constexpr(2**63 - 1)
_LEAST_FLOAT = tl.constexpr(torch.finfo(torch.float32).min)
_JUST_UNDER_ONE = tl.constexpr(JUST_UNDER_ONE)
_SETTINGS = ["top_ks", "top_k_stride", "top_ps", "top_p_stride", "min_ps", "min_p_stride", "is_min_p_first"]


class Cutoffs(NamedTuple):
    """The lowest `ranks` `(rows,)` that stay, and the largest logits of the rows, `top`, and of their small blocks."""

    ranks: Tensor
    top: Tensor
    block_tops: BlockTops


def survey(logits: Tensor, truncation: Truncation) -> tuple[BlockTops, Tensor]:
    """Return the small blocks' largest logits, and their weights `(rows, blocks)`. The temperature must be a tensor."""
    rows, num_blocks = len(logits), triton.cdiv(logits.shape[1], SMALL.value)
    tops, weights = (logits.new_empty(rows, num_blocks, dtype=torch.float32) for _ in range(2))
    given = *blocks.logits_arguments(logits, truncation), num_blocks, tops, weights
    _survey[(rows * triton.cdiv(num_blocks, _SURVEYED.value),)](*given, **blocks.OPTIONS)
    return BlockTops(tops, SMALL.value), weights


def find(logits: Tensor, truncation: Truncation) -> Cutoffs:
    """All settings must be tensors."""
    block_tops, block_weights = survey(logits, truncation)
    rows, num_blocks = block_weights.shape
    rests, listed = torch.empty_like(block_weights), torch.empty_like(block_weights, dtype=torch.int32)
    ranks, top = logits.new_empty(rows, dtype=torch.int64), logits.new_empty(rows, dtype=torch.float64)
    given = *blocks.logits_arguments(logits, truncation), num_blocks, block_tops.values, block_weights
    settings = blocks.with_strides(*truncation.values[1:])
    padded, is_first = triton.next_power_of_2(num_blocks), int(truncation.is_min_p_first)
    _cut[(rows,)](*given, *settings, is_first, listed, rests, ranks, top, padded, num_warps=16, **blocks.OPTIONS)
    return Cutoffs(ranks, top, block_tops)


@triton.jit(do_not_specialize=blocks.OF_ROWS)
def _survey(
    logits: tl.tensor,
    row_stride: int,
    stride: int,
    size: int,
    temperatures: tl.tensor,
    temperature_stride: int,
    num_blocks: int,
    block_tops: tl.tensor,
    block_weights: tl.tensor,
) -> None:
    _, row, numbers = blocks.block_of_program(tl.cdiv(num_blocks, _SURVEYED), _SURVEYED)
    tokens = numbers[:, None] * SMALL + tl.arange(0, SMALL)[None, :]
    temperature = tl.load(temperatures + row * temperature_stride)
    values = loaded(logits + row * row_stride, stride, tokens, tokens < size, temperature)
    tops = tl.max(values, 1)
    weights = tl.sum(tl.exp(values - tl.where(is_finite(tops), tops, 0.0)[:, None]), 1)
    tl.store(block_tops + row * num_blocks + numbers, tops, mask=numbers < num_blocks)
    tl.store(block_weights + row * num_blocks + numbers, weights, mask=numbers < num_blocks)


@triton.jit(do_not_specialize=[*blocks.OF_ROWS, *_SETTINGS])
def _cut(
    logits: tl.tensor,
    row_stride: int,
    stride: int,
    size: int,
    temperatures: tl.tensor,
    temperature_stride: int,
    num_blocks: int,
    block_tops: tl.tensor,
    block_weights: tl.tensor,
    top_ks: tl.tensor,
    top_k_stride: int,
    top_ps: tl.tensor,
    top_p_stride: int,
    min_ps: tl.tensor,
    min_p_stride: int,
    is_min_p_first: int,
    lists: tl.tensor,
    all_rests: tl.tensor,
    ranks: tl.tensor,
    row_tops: tl.tensor,
    BLOCKS: tl.constexpr,
) -> None:
    row, numbers = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCKS)
    tops = tl.load(block_tops + row * num_blocks + numbers, mask=numbers < num_blocks, other=-INFINITY)
    top, lowest = tl.max(tops, 0), rank_of(tl.full([], _LEAST_FLOAT, tl.float32), 0)
    cutoff = lowest
    if is_finite(top):
        start, listed, rests = logits + row * row_stride, lists + row * num_blocks, all_rests + row * num_blocks
        temperature = tl.load(temperatures + row * temperature_stride)
        top_k, top_p = tl.load(top_ks + row * top_k_stride), tl.load(top_ps + row * top_p_stride)
        likely = tl.maximum(_least_likely(top, tl.load(min_ps + row * min_p_stride)), lowest)
        cutoff = tl.where(is_min_p_first != 0, likely, lowest)
        if (top_k > 0) & (top_k < size):
            kth = _rank_that_holds(
                top_k, cutoff, start, stride, size, temperature, tops, top, listed, rests, True, BLOCKS
            )
            cutoff = rank_of(logit_of(kth), 0)
        if top_p < 1:
            if cutoff > lowest:
                total = _measured(
                    cutoff,
                    rank_of(top, size - 1),
                    start,
                    stride,
                    size,
                    temperature,
                    tops,
                    top,
                    listed,
                    rests,
                    False,
                    BLOCKS,
                )[0]
            else:
                weights = tl.load(block_weights + row * num_blocks + numbers, mask=numbers < num_blocks, other=0.0)
                total = tl.sum((weights * tl.exp(tops - top)).to(tl.float64), 0)
            wanted = top_p * exactly(_JUST_UNDER_ONE) * total
            cutoff = _rank_that_holds(
                wanted, cutoff, start, stride, size, temperature, tops, top, listed, rests, False, BLOCKS
            )
        cutoff = tl.maximum(cutoff, likely)
    tl.store(ranks + row, cutoff)
    tl.store(row_tops + row, top.to(tl.float64))


@triton.jit
def _least_likely(top: tl.tensor, min_p: tl.tensor) -> tl.tensor:
    """Return the lowest rank that min-p keeps."""
    least = top.to(tl.float64) + tl.where(min_p > 0, tl.log(tl.where(min_p > 0, min_p, 1.0)), -INFINITY)
    rounded = least.to(tl.float32)
    return rank_of(rounded, 0) + (rounded.to(tl.float64) < least).to(tl.int64) * _ONE_LOGIT


@triton.jit
def _rank_that_holds(
    wanted: tl.tensor,
    low: tl.tensor,
    start: tl.tensor,
    stride: int,
    size: int,
    temperature: tl.tensor,
    tops: tl.tensor,
    top: tl.tensor,
    listed: tl.tensor,
    rests: tl.tensor,
    COUNTS: tl.constexpr,
    BLOCKS: tl.constexpr,
) -> tl.tensor:
    """Return the highest rank from which upwards the tokens have the `wanted` weight or number, and at least `low`.

    If it `COUNTS`, only the rank's logit is settled, since all that tie with the k-th stay.
    """
    high = rank_of(top, size - 1)
    # By how much the two ends exceed and miss what is wanted. The first is negative until it has been measured.
    surplus, shortfall, was_enough = tl.full([], -1.0, tl.float64), wanted, tl.full([], 0, tl.int1)
    while (low >> 32 * COUNTS) < (high >> 32 * COUNTS):
        # Interpolate between the ends, but feel the way down from the top, where few blocks need reading.
        lower, upper = logit_of(low).to(tl.float64), logit_of(high).to(tl.float64)
        share = tl.where((surplus < 0) | COUNTS, 0.5, surplus / (tl.abs(surplus) + shortfall))
        logit = tl.maximum(lower + share * (upper - lower), 2 * upper - top.to(tl.float64) - 2).to(tl.float32)
        between = tl.minimum(tl.maximum(rank_of(logit, 0), ((low >> 32) + 1) << 32), high >> 32 << 32)
        tried = tl.where(lower < upper, between, low + (high - low + 1) // 2)
        reaches = tops >= logit_of(tried)
        if (tl.sum(reaches.to(tl.int32), 0) * COUNTS >= wanted) & (wanted > 0):
            low = rank_of(tl.min(tl.where(reaches, tops, INFINITY), 0), 0)
        else:
            held, above, below = _measured(
                tried, high, start, stride, size, temperature, tops, top, listed, rests, COUNTS, BLOCKS
            )
            is_enough = (held >= wanted) & (held > 0)
            low, high = tl.where(is_enough, above, low), tl.where(is_enough, high, below)
            # An end that stays twice counts half, or the other would only creep towards it: the Illinois method.
            kept = tl.where(is_enough == was_enough, 0.5, 1.0)
            surplus = tl.where(is_enough, held - wanted, kept * surplus)
            shortfall, was_enough = tl.where(is_enough, kept * shortfall, wanted - held), is_enough
            if not is_enough:
                # All tokens from `tried` upwards stay. From now on, a block's top is that of its others.
                wanted -= held
                tl.debug_barrier()
                tops = tl.where(reaches, tl.load(rests + tl.arange(0, BLOCKS), mask=reaches), tops)
    return low


@triton.jit
def _measured(
    rank: tl.tensor,
    high: tl.tensor,
    start: tl.tensor,
    stride: int,
    size: int,
    temperature: tl.tensor,
    tops: tl.tensor,
    top: tl.tensor,
    listed: tl.tensor,
    rests: tl.tensor,
    COUNTS: tl.constexpr,
    BLOCKS: tl.constexpr,
) -> Any:
    """Return the weight or number of the tokens from `rank` to `high`, their lowest rank, and a bound on lower ones.

    For each block that it reads, it writes the largest logit of those lower tokens to `rests`.
    """
    reaches = tops >= logit_of(rank)
    num_listed = tl.sum(reaches.to(tl.int32), 0)
    tl.debug_barrier()  # Every thread has read the last list.
    tl.store(listed + tl.cumsum(reaches.to(tl.int32), 0) - 1, tl.arange(0, BLOCKS), mask=reaches)
    tl.debug_barrier()
    held = tl.zeros([_MEASURED], tl.float64)
    above = tl.full([_MEASURED, SMALL], _HIGHEST, tl.int64)
    below = tl.zeros([_MEASURED, SMALL], tl.int64) + rank_of(tl.max(tl.where(reaches, -INFINITY, tops), 0), size - 1)
    first = tl.zeros([], tl.int32)
    while first < num_listed:
        places = first + tl.arange(0, _MEASURED)
        numbers = tl.load(listed + places, mask=places < num_listed, other=0).to(tl.int64)
        tokens = numbers[:, None] * SMALL + tl.arange(0, SMALL)[None, :]
        values = loaded(start, stride, tokens, (places < num_listed)[:, None] & (tokens < size), temperature)
        ranks = rank_of(values, tokens)
        is_in = (ranks >= rank) & (ranks <= high)
        tl.store(rests + numbers, tl.max(tl.where(ranks < rank, values, -INFINITY), 1), mask=places < num_listed)
        amounts = is_in.to(tl.float32) if COUNTS else tl.where(is_in, tl.exp(values - top), 0.0)
        held += tl.sum(amounts, 1).to(tl.float64)
        above = tl.where(is_in, tl.minimum(above, ranks), above)
        below = tl.where(ranks < rank, tl.maximum(below, ranks), below)
        first += _MEASURED
    return tl.sum(held, 0), tl.min(tl.min(above, 1), 0), tl.max(tl.max(below, 1), 0)

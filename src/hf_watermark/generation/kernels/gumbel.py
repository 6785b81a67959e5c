"""Gumbel-max in two launches.

The first reads the logits, and estimates each block's best perturbed logit in float32. The second works out in float64
only the blocks that may hold the winner, which is nearly always one a row. Truncation finds its cutoffs beforehand.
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
    is_finite,
    is_upper,
    loaded,
    mixed,
    nearer_tail,
    rough_normal,
    rough_tail,
    uniform_bits,
)
from hf_watermark.generation.truncation import Truncation

# Several times the error of two estimates together.
_MARGIN = tl.constexpr(0.05)


def decode(
    logits: Tensor, seeds: Tensor, fresh: Tensor, varieties: Tensor, truncation: Truncation, *, forbids_tokens: bool
) -> tuple[Tensor, Tensor, BlockTops]:
    """Return the tokens `(rows,)`, the rows' largest logits in float64, and those of their blocks.

    Each row has its `seeds` `(rows, 1, 2)`, `fresh` seed `(rows, 1)`, and variety and settings `(rows, 1)` in float64.
    """
    rows, size = logits.shape
    num_blocks = triton.cdiv(size, blocks.SIZE)
    estimates = logits.new_empty(rows, num_blocks, 2, dtype=torch.float32)
    tokens, top = seeds.new_empty(rows), seeds.new_empty(rows, dtype=torch.float64)
    if forbids_tokens:
        cutoffs, _, block_tops = cutoff.find(logits, truncation)
    else:  # Where there is nothing to read, any pointer will do.
        cutoffs, block_tops = tokens, BlockTops(estimates[..., 0], blocks.SIZE)
    noise = seeds, fresh, *blocks.with_strides(varieties)
    shared = *blocks.logits_arguments(logits, truncation), cutoffs, num_blocks, *noise, estimates
    _estimate[(rows * num_blocks,)](*shared, forbids_tokens, blocks.SIZE, **blocks.OPTIONS)
    padded = triton.next_power_of_2(num_blocks)
    _decide[(rows,)](*shared, tokens, top, forbids_tokens, blocks.SIZE, padded, num_warps=8, **blocks.OPTIONS)
    return tokens, top, block_tops


@triton.jit
def rough_gumbel(bits: tl.tensor, fresh_bits: tl.tensor, variety: tl.tensor) -> tl.tensor:
    """−log(−log U′), from the nearer tail of U′."""
    if variety > 0:
        keyed_share, fresh_share = (1.0 - variety).to(tl.float32), variety.to(tl.float32)
        z = tl.sqrt(keyed_share) * rough_normal(bits) + tl.sqrt(fresh_share) * rough_normal(fresh_bits)
        tail, upper = tl.maximum(rough_tail(z), 1.110223e-16), z > 0
    else:
        tail, upper = nearer_tail(bits), is_upper(bits)
    minus_log = -tl.log(tl.where(upper, 1.0 - tail, tail))
    return -tl.log(tl.where(upper & (tail < 0.01), tail * (1.0 + 0.5 * tail), minus_log))


@triton.jit(do_not_specialize=blocks.OF_ROWS)
def _estimate(
    logits: tl.tensor,
    row_stride: int,
    stride: int,
    size: int,
    temperatures: tl.tensor,
    temperature_stride: int,
    cutoffs: tl.tensor,
    num_blocks: int,
    seeds: tl.tensor,
    fresh: tl.tensor,
    varieties: tl.tensor,
    variety_stride: int,
    estimates: tl.tensor,
    CUTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    program, row, tokens = block_of_program(num_blocks, BLOCK)
    temperature = tl.load(temperatures + row * temperature_stride)
    values = loaded(logits + row * row_stride, stride, tokens, tokens < size, temperature)
    if CUTS:
        values = after_cutoff(values, tokens, tl.load(cutoffs + row))
    top = tl.max(values, 0)
    best = tl.zeros([], tl.float32)
    # After truncation, most blocks need no noise at all.
    if is_finite(top):
        bits, fresh_bits = uniform_bits(tl.load(seeds + 2 * row), tokens), uniform_bits(tl.load(fresh + row), tokens)
        best = tl.max(values - top + rough_gumbel(bits, fresh_bits, tl.load(varieties + row * variety_stride)), 0)
    tl.store(estimates + 2 * program, top)
    tl.store(estimates + 2 * program + 1, best)


@triton.jit(do_not_specialize=blocks.OF_ROWS)
def _decide(
    logits: tl.tensor,
    row_stride: int,
    stride: int,
    size: int,
    temperatures: tl.tensor,
    temperature_stride: int,
    cutoffs: tl.tensor,
    num_blocks: int,
    seeds: tl.tensor,
    fresh: tl.tensor,
    varieties: tl.tensor,
    variety_stride: int,
    estimates: tl.tensor,
    chosen: tl.tensor,
    row_tops: tl.tensor,
    CUTS: tl.constexpr,
    BLOCK: tl.constexpr,
    BLOCKS: tl.constexpr,
) -> None:
    row, numbers = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCKS)
    places = estimates + 2 * (row * num_blocks + numbers)
    tops = tl.load(places, mask=numbers < num_blocks, other=-INFINITY)
    top = tl.max(tops, 0)
    token = tl.zeros([], tl.int64)
    if is_finite(top):
        hopes = tops - top + tl.load(places + 1, mask=numbers < num_blocks, other=0.0)
        pending = tl.where(hopes >= tl.max(hopes, 0) - _MARGIN, numbers, BLOCKS)
        temperature = tl.load(temperatures + row * temperature_stride)
        best = tl.full([], -INFINITY, tl.float64)
        block = tl.min(pending, 0)
        while block < BLOCKS:
            tokens = block.to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
            bits = uniform_bits(tl.load(seeds + 2 * row), tokens)
            fresh_bits = uniform_bits(tl.load(fresh + row), tokens)
            uniforms = mixed(bits, fresh_bits, tl.load(varieties + row * variety_stride))
            values = loaded(logits + row * row_stride, stride, tokens, tokens < size, temperature)
            if CUTS:
                values = after_cutoff(values, tokens, tl.load(cutoffs + row))
            perturbed = values.to(tl.float64) - top.to(tl.float64) - tl.log(-tl.log(uniforms))
            highest = tl.max(perturbed, 0)
            token = tl.where(highest > best, tl.min(tl.where(perturbed == highest, tokens, size), 0), token)
            best = tl.maximum(best, highest)
            block = tl.min(tl.where(pending > block, pending, BLOCKS), 0)
    tl.store(row_tops + row, top.to(tl.float64))
    tl.store(chosen + row, token)

"""What both schemes' kernels do with a block of a row's logits. Offsets are 64 bits wide throughout."""

from typing import Any

import triton
import triton.language as tl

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

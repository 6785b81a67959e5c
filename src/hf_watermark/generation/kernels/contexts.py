"""Finds each row's context in one launch: its last ids, or random ones in the warm-up and after a repeat."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from hf_watermark.formats import adaptive
from hf_watermark.generation.batch import FIRST_CONTEXT_PLACE, STEP_STRIDE, TableBatch, TableRows
from hf_watermark.generation.kernels import blocks
from hf_watermark.generation.kernels.blocks import uniform_bits

_BLOCK = 1024
# No id, and nothing else that a context may hold.
_REPEATED = tl.constexpr(-3)
_LEFT_OUT = tl.constexpr(adaptive.LEFT_OUT)
_RARE_SCALE = tl.constexpr(adaptive.RARE_SCALE)
_RARE_BASE = tl.constexpr(adaptive.RARE_BASE)
_STEP_STRIDE = tl.constexpr(STEP_STRIDE)
_FIRST_CONTEXT_PLACE = tl.constexpr(FIRST_CONTEXT_PLACE)
# These arguments change from step to step, in value or in alignment, and must not compile the kernel again.
_CHANGING = ["table_stride", "mask_stride", "num_masked", "warmup", "prompt_lengths", "nonces"]


def of_table(batch: TableBatch, padding: Tensor | None, width: int, *, is_adaptive: bool) -> tuple[Tensor, Tensor]:
    """Return contexts `(rows, width)` and fresh seeds `(rows, 1)`. `padding` `(slots, n)` masks the first n ids."""
    num_rows = len(batch.rows.slots)
    contexts, fresh = (batch.nonces.new_empty(num_rows, size, dtype=torch.int64) for size in (width, 1))
    # Where there is nothing to read, any pointer will do.
    table = batch.table if batch.table.numel() else contexts
    mask, num_masked = contexts, 0
    if padding is not None and padding.numel():
        mask, num_masked = padding.view(torch.uint8), padding.shape[1]
    vectors = batch.prompt_lengths, batch.nonces, *batch.rows
    _of_table[(num_rows,)](
        *(table, *table.stride(), mask, *mask.stride(), num_masked),
        *(*(vector.contiguous() for vector in vectors), batch.warmup_tokens, contexts, fresh),
        *(is_adaptive, width, triton.next_power_of_2(width), _BLOCK),
        **blocks.OPTIONS,
    )
    return contexts, fresh


@triton.jit(do_not_specialize=[*_CHANGING, *TableRows._fields])
def _of_table(
    table: tl.tensor,
    table_stride: int,
    id_stride: int,
    mask: tl.tensor,
    mask_stride: int,
    flag_stride: int,
    num_masked: int,
    prompt_lengths: tl.tensor,
    nonces: tl.tensor,
    slots: tl.tensor,
    last_ids: tl.tensor,
    positions: tl.tensor,
    offsets: tl.tensor,
    warmup: int,
    contexts: tl.tensor,
    fresh: tl.tensor,
    ADAPTIVE: tl.constexpr,
    WIDTH: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, LANES).to(tl.int64)
    slot, last = tl.load(slots + row).to(tl.int64), tl.load(positions + row).to(tl.int64)
    stored, drafted, flags = table + slot * table_stride, last_ids + row - last, mask + slot * mask_stride
    length, num_stored = last + 1, last - tl.load(offsets + row)
    prompt_length = tl.load(prompt_lengths + slot).to(tl.int64)
    # Without a warm-up, the prompt may hold the earlier part of the answer.
    start = tl.where(warmup == 0, 0, prompt_length)
    context = _context(
        stored,
        id_stride,
        num_stored,
        drafted,
        length,
        flags,
        flag_stride,
        num_masked,
        start,
        ADAPTIVE,
        WIDTH,
        LANES,
        BLOCK,
    )
    seed = tl.load(nonces + slot).to(tl.int64) + (length - prompt_length) * _STEP_STRIDE
    is_fresh = (context == _REPEATED) | (length - prompt_length < warmup)
    context = tl.where(is_fresh, uniform_bits(seed, -lanes + _FIRST_CONTEXT_PLACE) >> 20, context)
    tl.store(contexts + row * WIDTH + lanes, context, mask=lanes < WIDTH)
    tl.store(fresh + row, seed)


@triton.jit
def _context(
    stored: tl.tensor,
    stride: int,
    num_stored: int,
    drafted: tl.tensor,
    length: int,
    flags: tl.tensor,
    flag_stride: int,
    num_flags: int,
    answer_start: int,
    ADAPTIVE: tl.constexpr,
    WIDTH: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Return a row's last ids, or `_REPEATED` in their place if they also occur earlier.

    Its ids are `stored` up to `num_stored`, and `drafted` from there. `flags` are not 0 at its padding.
    If the context is `ADAPTIVE`, it is cut as `formats/adaptive.py` does, by the ids from `answer_start` on.
    """
    num_earlier, lanes = length - WIDTH, tl.arange(0, LANES).to(tl.int64)
    context = _ids(stored, stride, num_stored, drafted, length, flags, flag_stride, num_flags, num_earlier + lanes)
    # A context that reaches past the text's start is no repeat.
    is_whole = _at_lane(context, lanes, 0) != -1
    repeats, longest_match = tl.zeros([BLOCK], tl.int32), tl.zeros([BLOCK], tl.int32)
    first = tl.zeros([], tl.int64)
    while first < length - 1:
        # Compare the context with the ids that end at each earlier place, from its last id back.
        ends = first + tl.arange(0, BLOCK)
        is_same = ends < length - 1
        for back in range(WIDTH):
            earlier = _ids(stored, stride, num_stored, drafted, length, flags, flag_stride, num_flags, ends - back)
            is_same = is_same & (earlier == _at_lane(context, lanes, WIDTH - 1 - back))
            if ADAPTIVE:
                is_in_answer = ends - back >= answer_start
                longest_match = tl.maximum(longest_match, tl.where(is_same & is_in_answer, back + 1, 0))
        repeats = repeats | is_same.to(tl.int32)
        first += BLOCK
    if ADAPTIVE:
        of_answer = tl.where(num_earlier + lanes >= answer_start, context, -1)
        width = 1 + tl.maximum(tl.max(longest_match, 0), _longest_common(of_answer, lanes, WIDTH))
        context = tl.where(lanes >= WIDTH - width, context, _LEFT_OUT)
    return tl.where((tl.max(repeats, 0) > 0) & is_whole, _REPEATED, context)


@triton.jit
def _longest_common(ids: tl.tensor, lanes: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """Return the width of the longest suffix of `ids` that is not yet rare, up to `WIDTH` - 1."""
    product, threshold, width = tl.full([], 1, tl.int64), tl.full([], _RARE_SCALE, tl.int64), tl.zeros([], tl.int32)
    for back in range(WIDTH - 1):
        product *= _at_lane(ids, lanes, WIDTH - 1 - back) + 1
        threshold *= _RARE_BASE
        width += ((width == back) & (product < threshold)).to(tl.int32)
    return width


@triton.jit
def _at_lane(values: tl.tensor, lanes: tl.tensor, lane: int) -> tl.tensor:
    return tl.sum(tl.where(lanes == lane, values, 0), 0)


@triton.jit
def _ids(
    stored: tl.tensor,
    stride: int,
    num_stored: int,
    drafted: tl.tensor,
    length: int,
    flags: tl.tensor,
    flag_stride: int,
    num_flags: int,
    places: tl.tensor,
) -> tl.tensor:
    """The ids at these places, and the format's fill at padding and outside the text."""
    is_padding = tl.load(flags + places * flag_stride, mask=(places >= 0) & (places < num_flags), other=0) != 0
    return tl.where(is_padding, -1, ids_at(stored, stride, num_stored, drafted, length, places))


@triton.jit
def ids_at(
    stored: tl.tensor, stride: int, num_stored: int, drafted: tl.tensor, length: int, places: tl.tensor
) -> tl.tensor:
    """The same where padding does not matter."""
    old = tl.load(stored + places * stride, mask=(places >= 0) & (places < num_stored), other=-1).to(tl.int64)
    new = tl.load(drafted + places, mask=(places >= num_stored) & (places < length), other=-1).to(tl.int64)
    return tl.where(places < num_stored, old, new)

"""Finds each row's context in one launch: its last ids, or random ones in the warm-up and after a repeat."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from hf_watermark.formats import adaptive
from hf_watermark.generation.kernels import blocks
from hf_watermark.generation.kernels.blocks import uniform_bits

_BLOCK = 1024
# No id, and nothing else that a context may hold.
_REPEATED = tl.constexpr(-3)
_LEFT_OUT = tl.constexpr(adaptive.LEFT_OUT)
_RARE_SCALE = tl.constexpr(adaptive.RARE_SCALE)
_RARE_BASE = tl.constexpr(adaptive.RARE_BASE)


def of_padded(
    ids: Tensor,
    padding: Tensor | None,
    random: Tensor,
    *,
    warms_up: bool,
    is_greedy: bool,
    adapts_to: int | None = None,
) -> Tensor:
    """Return contexts `(rows, width)` from `ids` `(rows, length)`, `padding` `(rows, prompt)` and `random` ones.

    For adaptive contexts, `adapts_to` is the number of last ids that count as the answer.
    """
    contexts, (rows, width) = torch.empty_like(random), random.shape
    # With nothing to read, any pointer will do.
    ids, length = (ids if ids.numel() else random), ids.shape[1]
    mask, num_masked = random, 0
    if padding is not None and padding.numel():
        mask, num_masked = padding.view(torch.uint8), padding.shape[1]
    _of_padded[(rows,)](
        *(
            ids,
            *ids.stride(),
            length,
            mask,
            *mask.stride(),
            num_masked,
            random,
            int(warms_up),
            int(is_greedy),
            length - (adapts_to or 0),
            contexts,
        ),
        *(adapts_to is not None, width, triton.next_power_of_2(width), _BLOCK),
        **blocks.OPTIONS,
    )
    return contexts


def of_table(
    of_slots: Sequence[Tensor],
    of_rows: Sequence[Tensor],
    width: int,
    warmup: int,
    greedy_slots: Tensor | None,
    *,
    is_adaptive: bool = False,
) -> tuple[Tensor, Tensor]:
    """Return contexts `(rows, width)` and the variety's seeds `(rows, 1)`, for the tensors of a `TableBatch`."""
    # Without greedy requests their flags are not read, so any pointer will do.
    flags = of_slots[1] if greedy_slots is None else greedy_slots
    table, vectors = of_slots[0], [*of_slots[1:], flags, *of_rows]
    rows = len(of_rows[0])
    contexts, fresh = (table.new_empty(rows, size, dtype=torch.int64) for size in (width, 1))
    _of_table[(rows,)](
        *(table, table.stride(0), *(vector.contiguous() for vector in vectors), contexts, fresh),
        *(warmup, greedy_slots is not None, is_adaptive, width, triton.next_power_of_2(width), _BLOCK),
        **blocks.OPTIONS,
    )
    return contexts, fresh


@triton.jit(
    do_not_specialize=["row_stride", "length", "mask_stride", "num_masked", "warms_up", "is_greedy", "answer_start"]
)
def _of_padded(
    ids: tl.tensor,
    row_stride: int,
    id_stride: int,
    length: int,
    mask: tl.tensor,
    mask_stride: int,
    flag_stride: int,
    num_masked: int,
    random: tl.tensor,
    warms_up: int,
    is_greedy: int,
    answer_start: int,
    contexts: tl.tensor,
    ADAPTIVE: tl.constexpr,
    WIDTH: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, LANES).to(tl.int64)
    stored, flags = ids + row * row_stride, mask + row * mask_stride
    random_ids = tl.load(random + row * WIDTH + lanes, mask=lanes < WIDTH, other=0)
    # There are no draft tokens, so all ids are stored ones.
    context = _context(
        stored,
        id_stride,
        length,
        stored,
        length,
        flags,
        flag_stride,
        num_masked,
        answer_start,
        ADAPTIVE,
        WIDTH,
        LANES,
        BLOCK,
    )
    if is_greedy > 0:
        digest = _digest(stored, id_stride, length, stored, length, flags, flag_stride, num_masked, BLOCK)
        random_ids = uniform_bits(digest, 1 + lanes) >> 20
    context = tl.where((context == _REPEATED) | (warms_up > 0), random_ids, context)
    tl.store(contexts + row * WIDTH + lanes, context, mask=lanes < WIDTH)


@triton.jit(do_not_specialize=["slots", "last_ids", "positions", "offsets"])
def _of_table(
    table: tl.tensor,
    table_stride: int,
    prompt_lengths: tl.tensor,
    nonces: tl.tensor,
    greedy_slots: tl.tensor,
    slots: tl.tensor,
    last_ids: tl.tensor,
    positions: tl.tensor,
    offsets: tl.tensor,
    contexts: tl.tensor,
    fresh: tl.tensor,
    WARMUP: tl.constexpr,
    HAS_GREEDY: tl.constexpr,
    ADAPTIVE: tl.constexpr,
    WIDTH: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, LANES).to(tl.int64)
    slot, last = tl.load(slots + row).to(tl.int64), tl.load(positions + row).to(tl.int64)
    stored, drafted = table + slot * table_stride, last_ids + row - last
    num_stored = last - tl.load(offsets + row)
    stream = uniform_bits(tl.load(nonces + slot), tl.zeros([], tl.int64))
    random_ids = uniform_bits(stream, last * (WIDTH + 1) + 1 + lanes) >> 20
    answer_start = tl.load(prompt_lengths + slot)
    warms_up = last + 1 - answer_start < WARMUP
    if WARMUP == 0:  # The prompt may then hold the earlier part of the answer.
        answer_start *= 0
    # There is no padding, so no flag is read.
    context = _context(
        stored, 1, num_stored, drafted, last + 1, stored, 1, 0, answer_start, ADAPTIVE, WIDTH, LANES, BLOCK
    )
    if HAS_GREEDY:  # noqa: SIM102 (This is decided when the kernel is compiled, and the next when it runs.)
        if tl.load(greedy_slots + slot) != 0:
            digest = _digest(stored, 1, num_stored, drafted, last + 1, stored, 1, 0, BLOCK)
            random_ids = uniform_bits(digest, 1 + lanes) >> 20
    context = tl.where((context == _REPEATED) | warms_up, random_ids, context)
    tl.store(contexts + row * WIDTH + lanes, context, mask=lanes < WIDTH)
    tl.store(fresh + row, uniform_bits(stream, last * (WIDTH + 1)))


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
def _digest(
    stored: tl.tensor,
    stride: int,
    num_stored: int,
    drafted: tl.tensor,
    length: int,
    flags: tl.tensor,
    flag_stride: int,
    num_flags: int,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Return the digest of a row's ids, from which a greedy request derives its random ones. Padding adds nothing."""
    sums = tl.zeros([BLOCK], tl.int64)
    first = tl.zeros([], tl.int64)
    while first < length:
        places = first + tl.arange(0, BLOCK)
        ids = _ids(stored, stride, num_stored, drafted, length, flags, flag_stride, num_flags, places)
        sums += tl.where(ids == -1, 0, uniform_bits(ids, length - places))
        first += BLOCK
    return tl.sum(sums, 0)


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
    old = tl.load(stored + places * stride, mask=(places >= 0) & (places < num_stored), other=-1).to(tl.int64)
    new = tl.load(drafted + places, mask=(places >= num_stored) & (places < length), other=-1).to(tl.int64)
    is_padding = tl.load(flags + places * flag_stride, mask=(places >= 0) & (places < num_flags), other=0) != 0
    return tl.where(is_padding, -1, tl.where(places < num_stored, old, new))

"""Finds each row's context in one launch: its last ids, or random ones in the warm-up and after a repeat."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from hf_watermark.kernels import blocks
from hf_watermark.kernels.noise import uniform_bits

_BLOCK = 1024
# No id, and not the fill either.
_REPEATED = tl.constexpr(-2)


def of_padded(ids: Tensor, padding: Tensor | None, random: Tensor, *, warms_up: bool, is_greedy: bool) -> Tensor:
    """Return contexts `(rows, width)` from `ids` `(rows, length)`, `padding` `(rows, prompt)` and `random` ones."""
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
            contexts,
        ),
        *(width, triton.next_power_of_2(width), _BLOCK),
        **blocks.OPTIONS,
    )
    return contexts


def of_table(
    of_slots: Sequence[Tensor], of_rows: Sequence[Tensor], width: int, warmup: int, greedy_slots: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return contexts `(rows, width)` and the variety's seeds `(rows, 1)`, for the tensors of a `TableBatch`."""
    # Without greedy requests their flags are not read, so any pointer will do.
    flags = of_slots[1] if greedy_slots is None else greedy_slots
    table, vectors = of_slots[0], [*of_slots[1:], flags, *of_rows]
    rows = len(of_rows[0])
    contexts, fresh = (table.new_empty(rows, size, dtype=torch.int64) for size in (width, 1))
    _of_table[(rows,)](
        *(table, table.stride(0), *(vector.contiguous() for vector in vectors), contexts, fresh),
        *(warmup, greedy_slots is not None, width, triton.next_power_of_2(width), _BLOCK),
        **blocks.OPTIONS,
    )
    return contexts, fresh


@triton.jit(do_not_specialize=["row_stride", "length", "mask_stride", "num_masked", "warms_up", "is_greedy"])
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
    contexts: tl.tensor,
    WIDTH: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, LANES).to(tl.int64)
    stored, flags = ids + row * row_stride, mask + row * mask_stride
    random_ids = tl.load(random + row * WIDTH + lanes, mask=lanes < WIDTH, other=0)
    # There are no draft tokens, so all ids are stored ones.
    context = _context(stored, id_stride, length, stored, length, flags, flag_stride, num_masked, WIDTH, LANES, BLOCK)
    if is_greedy > 0:
        digest = _digest(stored, id_stride, length, stored, length, flags, flag_stride, num_masked, BLOCK)
        random_ids = uniform_bits(digest, 1 + lanes) >> 20
    context = tl.where((context == _REPEATED) | (warms_up > 0), random_ids, context)
    tl.store(contexts + row * WIDTH + lanes, context, mask=lanes < WIDTH)


@triton.jit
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
    warms_up = last + 1 - tl.load(prompt_lengths + slot) < WARMUP
    # There is no padding, so no flag is read.
    context = _context(stored, 1, num_stored, drafted, last + 1, stored, 1, 0, WIDTH, LANES, BLOCK)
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
    WIDTH: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Return a row's last ids, or `_REPEATED` in their place if they also occur earlier.

    Its ids are `stored` up to `num_stored`, and `drafted` from there. `flags` are not 0 at its padding.
    """
    num_earlier, lanes = length - WIDTH, tl.arange(0, LANES).to(tl.int64)
    context = _ids(stored, stride, num_stored, drafted, length, flags, flag_stride, num_flags, num_earlier + lanes)
    # A context that reaches past the text's start is no repeat.
    is_whole = tl.sum(tl.where(lanes == 0, context, 0), 0) != -1
    repeats = tl.zeros([BLOCK], tl.int32)
    first = tl.zeros([], tl.int64)
    while first < num_earlier:
        starts = first + tl.arange(0, BLOCK)
        is_same = starts < num_earlier
        for lane in range(WIDTH):
            earlier = _ids(stored, stride, num_stored, drafted, length, flags, flag_stride, num_flags, starts + lane)
            is_same = is_same & (earlier == tl.sum(tl.where(lanes == lane, context, 0), 0))
        repeats = repeats | is_same.to(tl.int32)
        first += BLOCK
    return tl.where((tl.max(repeats, 0) > 0) & is_whole, _REPEATED, context)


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

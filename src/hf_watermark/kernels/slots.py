"""Each row's context and fresh noise from a table of ids, in one launch. `samplers/slots.py` is the plain form."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from hf_watermark.kernels import blocks
from hf_watermark.kernels.noise import uniform_bits

_BLOCK = 1024


def contexts(batch: Sequence[Tensor], width: int, warmup_tokens: int) -> tuple[Tensor, Tensor]:
    """Return contexts `(rows, width)` and seeds `(rows, 1)` for the tensors of a `SlotBatch`."""
    table, *vectors = batch
    rows = len(vectors[-1])
    windows, fresh = (vectors[-1].new_empty(rows, size, dtype=torch.int64) for size in (width, 1))
    _contexts[(rows,)](
        *(table, table.stride(0), *(vector.contiguous() for vector in vectors), windows, fresh),
        *(warmup_tokens, width, triton.next_power_of_2(width), _BLOCK),
        **blocks.OPTIONS,
    )
    return windows, fresh


@triton.jit
def _contexts(
    table: tl.tensor,
    table_stride: int,
    prompt_lengths: tl.tensor,
    nonces: tl.tensor,
    slots: tl.tensor,
    last_ids: tl.tensor,
    positions: tl.tensor,
    offsets: tl.tensor,
    windows: tl.tensor,
    fresh: tl.tensor,
    WARMUP: tl.constexpr,
    WIDTH: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    slot, last = tl.load(slots + row).to(tl.int64), tl.load(positions + row).to(tl.int64)
    stored, drafted = table + slot * table_stride, last_ids + row - last
    num_stored, earlier, one = last - tl.load(offsets + row), last + 1 - WIDTH, tl.zeros([1], tl.int64)
    # A context that reaches past the text's start is no repeat.
    oldest = _ids(stored, drafted, num_stored, last, earlier + one)
    repeats = tl.zeros([BLOCK], tl.int32)
    first = tl.zeros([], tl.int64)
    while first < earlier:
        starts = first + tl.arange(0, BLOCK)
        same = (starts < earlier) & (oldest != -1)
        for place in range(WIDTH):
            own = _ids(stored, drafted, num_stored, last, earlier + place + one)
            same = same & (_ids(stored, drafted, num_stored, last, starts + place) == own)
        repeats = repeats | same.to(tl.int32)
        first += BLOCK

    lanes = tl.arange(0, LANES).to(tl.int64)
    stream = uniform_bits(tl.load(nonces + slot), tl.zeros([], tl.int64))
    random = uniform_bits(stream, last * (WIDTH + 1) + 1 + lanes) >> 20
    is_fresh = (tl.max(repeats, 0) > 0) | (last + 1 - tl.load(prompt_lengths + slot) < WARMUP)
    window = _ids(stored, drafted, num_stored, last, earlier + lanes)
    tl.store(windows + row * WIDTH + lanes, tl.where(is_fresh, random, window), mask=lanes < WIDTH)
    tl.store(fresh + row, uniform_bits(stream, last * (WIDTH + 1)))


@triton.jit
def _ids(stored: tl.tensor, drafted: tl.tensor, num_stored: tl.tensor, last: tl.tensor, places: tl.tensor) -> tl.tensor:
    """The ids at these places, and the format's fill outside the text."""
    old = tl.load(stored + places, mask=(places >= 0) & (places < num_stored), other=-1).to(tl.int64)
    new = tl.load(drafted + places, mask=(places >= num_stored) & (places <= last), other=-1).to(tl.int64)
    return tl.where(places < num_stored, old, new)

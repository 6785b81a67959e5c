"""Finds each row's context for a step: its last ids, or random ones in warm-up and where those have occurred before."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from hf_watermark.kernels import blocks

_BLOCK = 1024


def windows(ids: Tensor, padding: Tensor | None, random: Tensor, *, warms_up: bool) -> Tensor:
    """Return contexts `(rows, width)` from `ids` `(rows, length)`, `padding` `(rows, prompt)` and `random` ones."""
    result = torch.empty_like(random)
    # With nothing to read, any pointer will do.
    ids, length = (ids if ids.numel() else random), ids.shape[1]
    mask, padded = (
        (random, 0) if padding is None or not padding.numel() else (padding.view(torch.uint8), padding.shape[1])
    )
    width = random.shape[1]
    _windows[(len(random),)](
        *(ids, *ids.stride(), length, mask, *mask.stride(), padded, random, int(warms_up), result),
        *(width, triton.next_power_of_2(width), _BLOCK),
        **blocks.OPTIONS,
    )
    return result


@triton.jit(do_not_specialize=["ids_stride", "length", "mask_stride", "padded", "warms_up"])
def _windows(
    ids: tl.tensor,
    ids_stride: int,
    id_stride: int,
    length: int,
    mask: tl.tensor,
    mask_stride: int,
    flag_stride: int,
    padded: int,
    random: tl.tensor,
    warms_up: int,
    result: tl.tensor,
    WIDTH: tl.constexpr,
    SLOTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    ids, mask = ids + row * ids_stride, mask + row * mask_stride
    earlier = length - WIDTH
    # A context that reaches past the text's start is no repeat.
    oldest = _history(ids, id_stride, length, mask, flag_stride, padded, earlier + tl.zeros([1], tl.int64))
    repeats = tl.zeros([BLOCK], tl.int32)
    first = tl.zeros([], tl.int64)
    while first < earlier:
        starts = first + tl.arange(0, BLOCK)
        same = (starts < earlier) & (oldest != -1)
        for slot in range(WIDTH):
            own = _history(ids, id_stride, length, mask, flag_stride, padded, earlier + slot + tl.zeros([1], tl.int64))
            there = _history(ids, id_stride, length, mask, flag_stride, padded, starts + slot)
            same = same & (there == own)
        repeats = repeats | same.to(tl.int32)
        first += BLOCK

    slots = tl.arange(0, SLOTS).to(tl.int64)
    last = _history(ids, id_stride, length, mask, flag_stride, padded, earlier + slots)
    fresh = tl.load(random + row * WIDTH + slots, mask=slots < WIDTH, other=0)
    is_fresh = (tl.max(repeats, 0) + warms_up) > 0
    tl.store(result + row * WIDTH + slots, tl.where(is_fresh, fresh, last), mask=slots < WIDTH)


@triton.jit
def _history(
    ids: tl.tensor, stride: int, length: int, mask: tl.tensor, flag_stride: int, padded: int, places: tl.tensor
) -> tl.tensor:
    """The ids at these places, and the format's fill at padding and outside the text."""
    is_padding = tl.load(mask + places * flag_stride, mask=(places >= 0) & (places < padded), other=0) != 0
    found = tl.load(ids + places * stride, mask=(places >= 0) & (places < length), other=-1).to(tl.int64)
    return tl.where(is_padding, -1, found)

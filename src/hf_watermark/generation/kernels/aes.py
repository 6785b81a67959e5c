"""AES-256 (FIPS 197) on the device, as the CBC-MAC of contexts. Columns are little-endian words, as ids are."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from numpy.typing import NDArray
from torch import Tensor

from hf_watermark._util.tensors import arrived, to_device
from hf_watermark.generation.kernels import blocks

# Each size of block would be compiled anew, so a small batch has this one too, and masks the rest.
_CONTEXTS_PER_PROGRAM = 128


@cache
def _tables() -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the S-box, and each of its bytes times MixColumns' first column (2, 1, 1, 3)."""

    def doubled(byte: Any) -> Any:
        return (byte << 1 ^ (byte >> 7) * 0x1B) & 0xFF

    powers = [1]
    for _ in range(254):
        powers.append(powers[-1] ^ doubled(powers[-1]))
    inverse = np.zeros(256, np.uint32)
    inverse[powers] = [powers[-exponent] for exponent in range(255)]
    spread = inverse ^ inverse << 1 ^ inverse << 2 ^ inverse << 3 ^ inverse << 4
    box = (spread ^ spread >> 8 ^ 0x63) & 0xFF
    return box, doubled(box) | box << 8 | box << 16 | (doubled(box) ^ box) << 24


@cache
def table_on(device: torch.device) -> Tensor:
    return arrived(to_device(_tables()[1].view(np.int32), device))


def round_keys(keys: Sequence[bytes]) -> NDArray[np.int32]:
    """Return the schedules `(keys, 60)` of 32-byte keys."""

    def substituted(words: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(_tables()[0].astype(np.uint8)[words.view(np.uint8)].view("<u4"))

    words = np.zeros((60, len(keys)), "<u4")
    words[:8] = np.frombuffer(b"".join(keys), "<u4").reshape(-1, 8).T
    for index in range(8, 60):
        last = words[index - 1]
        if index % 8 == 0:
            last = substituted(last >> 8 | last << 24) ^ np.uint32(1 << (index // 8 - 1))
        elif index % 8 == 4:
            last = substituted(last)
        words[index] = words[index - 8] ^ last
    return np.ascontiguousarray(words.T).view(np.int32)


def seeds(schedules: Tensor, contexts: Tensor) -> Tensor:
    """Return seeds `(rows, n, 2)` of int64 `contexts` `(rows or 1, n, width)` under `schedules` `(rows or 1, 60)`."""
    rows, (_, count, width) = max(len(schedules), len(contexts)) * bool(len(contexts)), contexts.shape
    contexts, schedules = contexts.expand(rows, -1, -1), schedules.expand(rows, -1)
    result = contexts.new_empty(rows, count, 2, dtype=torch.int64)
    if result.numel():
        _seeds[(triton.cdiv(rows * count, _CONTEXTS_PER_PROGRAM),)](
            *(contexts, *contexts.stride(), rows * count, count, schedules, schedules.stride(0)),
            *(table_on(contexts.device), result, width, _CONTEXTS_PER_PROGRAM),
            **blocks.OPTIONS,
        )
    return result


@triton.jit(do_not_specialize=["contexts", "row_stride", "stride", "total", "count", "schedule_stride"])
def _seeds(
    contexts: tl.tensor,
    row_stride: int,
    stride: int,
    id_stride: int,
    total: int,
    count: int,
    schedules: tl.tensor,
    schedule_stride: int,
    table: tl.tensor,
    result: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    places = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    used, rows = places < total, places // count
    first_ids = contexts + rows * row_stride + places % count * stride
    schedule = schedules + rows * schedule_stride
    a = tl.zeros([BLOCK], tl.uint32)
    b, c, d = a, a, a
    for start in range(WIDTH - (WIDTH + 3) // 4 * 4, WIDTH, 4):
        a = a ^ _id_at(first_ids, start, id_stride, used)
        b = b ^ _id_at(first_ids, start + 1, id_stride, used)
        c = c ^ _id_at(first_ids, start + 2, id_stride, used)
        d = d ^ _id_at(first_ids, start + 3, id_stride, used)
        a, b, c, d = encrypted(a, b, c, d, schedule, table, used)
    tl.store(result + 2 * places, joined(a, b), mask=used)
    tl.store(result + 2 * places + 1, joined(c, d), mask=used)


@triton.jit
def _id_at(first_ids: tl.tensor, slot: int, stride: int, used: tl.tensor) -> tl.tensor:
    return tl.load(first_ids + tl.cast(slot, tl.int64) * stride, mask=used & (slot >= 0), other=-1).to(tl.uint32)


@triton.jit
def joined(low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return (low.to(tl.uint64) | (high.to(tl.uint64) << 32)).to(tl.int64)


@triton.jit
def _word(pointer: tl.tensor, used: tl.tensor) -> tl.tensor:
    return tl.load(pointer, mask=used, other=0).to(tl.uint32)


@triton.jit
def encrypted(
    a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor, keys: tl.tensor, table: tl.tensor, used: tl.tensor
) -> Any:
    a, b, c, d = a ^ _word(keys, used), b ^ _word(keys + 1, used), c ^ _word(keys + 2, used), d ^ _word(keys + 3, used)
    for at in range(4, 56, 4):
        a, b, c, d = (
            _column(a, b, c, d, table, used, True) ^ _word(keys + at, used),
            _column(b, c, d, a, table, used, True) ^ _word(keys + at + 1, used),
            _column(c, d, a, b, table, used, True) ^ _word(keys + at + 2, used),
            _column(d, a, b, c, table, used, True) ^ _word(keys + at + 3, used),
        )
    return (
        _column(a, b, c, d, table, used, False) ^ _word(keys + 56, used),
        _column(b, c, d, a, table, used, False) ^ _word(keys + 57, used),
        _column(c, d, a, b, table, used, False) ^ _word(keys + 58, used),
        _column(d, a, b, c, table, used, False) ^ _word(keys + 59, used),
    )


@triton.jit
def _column(
    a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor, table: tl.tensor, used: tl.tensor, MIXES: tl.constexpr
) -> tl.tensor:
    """SubBytes and ShiftRows, and MixColumns but in the last round. A table word's second byte is the S-box's."""
    w, x = _word(table + (a & 255).to(tl.int32), used), _word(table + ((b >> 8) & 255).to(tl.int32), used)
    y, z = _word(table + ((c >> 16) & 255).to(tl.int32), used), _word(table + (d >> 24).to(tl.int32), used)
    if MIXES:
        column = w ^ ((x << 8) | (x >> 24)) ^ ((y << 16) | (y >> 16)) ^ ((z << 24) | (z >> 8))
    else:
        column = ((w >> 8) & 255) | (x & 0xFF00) | (y & 0xFF0000) | ((z >> 8) << 24)
    return column

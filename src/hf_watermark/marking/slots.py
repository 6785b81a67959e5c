"""Each row's context and fresh noise, where requests of any length keep their ids in a table on the device."""

from typing import NamedTuple

import torch
from torch import Tensor

from hf_watermark.formats.base import FILL
from hf_watermark.formats.splitmix import uniforms_at


class SlotBatch(NamedTuple):
    """A request keeps one slot of the table. With speculative decoding it has a row for each draft token, in a run."""

    # `(slots, longest text)`, and each slot's prompt length and random seed `(slots,)`.
    table: Tensor
    prompt_lengths: Tensor
    nonces: Tensor
    # For each row `(rows,)`: its slot, its last id, that id's position, and the row's place in its request's run.
    slots: Tensor
    last_ids: Tensor
    positions: Tensor
    offsets: Tensor

    def only(self, rows: Tensor) -> "SlotBatch":
        """`rows` must hold whole runs."""
        return SlotBatch(*self[:3], *(column[rows] for column in self[3:]))


def contexts(batch: SlotBatch, width: int, warmup_tokens: int) -> tuple[Tensor, Tensor]:
    """Return contexts `(rows, width)`, random in warm-up and after a repeat, and seeds of fresh noise `(rows, 1)`.

    What is random depends on the nonce and the position alone, so all ranks agree, and a draft changes nothing.
    """
    slots, last, device = batch.slots.long(), batch.positions.long()[:, None], batch.table.device
    # Right-aligned, with room for one context before the longest text.
    back = torch.arange(int(last.max()) + width, -1, -1, device=device)
    rows, places = torch.arange(len(slots), device=device)[:, None], last - back
    history = torch.where(
        back <= batch.offsets[:, None],
        batch.last_ids[(rows - back).clamp_min(0)].long(),
        batch.table[slots[:, None], places.clamp_min(0)].long(),
    ).masked_fill(places < 0, FILL)
    window = history[:, -width:]
    warms_up = last + 1 - batch.prompt_lengths[slots, None] < warmup_tokens

    stream = _random_bits(batch.nonces[slots, None], torch.zeros_like(last))
    bits = _random_bits(stream, last * (width + 1) + torch.arange(width + 1, device=device))
    return torch.where(warms_up | has_occurred(history, window), bits[:, 1:] >> 20, window), bits[:, :1]


def has_occurred(history: Tensor, window: Tensor) -> Tensor:
    """Say for each row `(rows, 1)` whether the `window` that ends its `history` has been a context before."""
    matches = (history[:, :-1].unfold(1, window.shape[1], 1) == window[:, None]).all(-1)
    return matches.any(-1, keepdim=True) & (window[:, :1] != FILL)


def _random_bits(seeds: Tensor, places: Tensor) -> Tensor:
    return (uniforms_at(seeds, places) * 2**52).long()

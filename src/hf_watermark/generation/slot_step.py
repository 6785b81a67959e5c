"""The step that picks each token, for an engine that keeps its requests' ids in a table on the device."""

import numpy as np
import torch
from torch import Tensor

from hf_watermark.marking import fused, slots
from hf_watermark.marking.mark import Mark
from hf_watermark.marking.slots import SlotBatch


def choose(mark: Mark, batch: SlotBatch, logits: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return scores `(rows, vocabulary)` that allow one token a row, from the final `logits`.

    The kernels never wait for the device, so they cannot raise for a row without a distribution. With them, the rows'
    largest logits `(rows,)` are returned too, and the caller must drop the tokens of those that are not finite.
    """
    sizes = mark.width, mark.warmup_tokens
    windows, fresh = fused.slot_contexts(mark.format, batch, *sizes) or slots.contexts(batch, *sizes)
    if fused.serves(mark.format, logits.device) and (step := mark.decode_fused(logits, mark.seeds(windows), fresh)):
        return step.scores, step.top
    tokens = mark.choose(logits, windows, None, fresh)
    return torch.full_like(logits, -torch.inf).scatter_(1, tokens[:, None], 0.0), None


def check_device(mark: Mark, device: torch.device) -> None:
    """Run the step on a small case with a draft, a repeat and a warm-up, beside the torch code on the CPU."""
    generator, length = np.random.default_rng(0), 2 * mark.width + mark.warmup_tokens + 2
    table = torch.from_numpy(generator.integers(1000, size=(3, length), dtype=np.int32))
    table[1] = 7
    columns = [[1, 1, length], [11, 22, 33], [0, 0, 1, 2], [5, 6, 7, 8], [length - 2] + [length - 1] * 3, [0, 1, 0, 0]]
    batch = SlotBatch(table, *(torch.tensor(column, device="cpu") for column in columns))
    logits = torch.from_numpy(generator.normal(0, 1, (4, 1000))).float()
    windows, fresh = slots.contexts(batch, mark.width, mark.warmup_tokens)
    scores, _ = choose(mark, SlotBatch(*(part.to(device) for part in batch)), logits.to(device))
    if not scores.argmax(-1).cpu().equal(mark.choose(logits, windows, None, fresh)):
        raise RuntimeError(f"The watermark picks other tokens on {device} than on the CPU. Try {fused.SWITCH}=0.")

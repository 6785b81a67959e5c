"""From padded ids to pivots and scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Final

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.devices import CACHE_BLOCK, check_ids, with_float64
from hf_watermark.detection import one_row
from hf_watermark.detection.assisted.assistant import Assistant
from hf_watermark.detection.assisted.reader import Reading
from hf_watermark.detection.positions import contexts_and_scored
from hf_watermark.detection.text.splitters import Ids
from hf_watermark.formats.base import WORD
from hf_watermark.samplers.mark import Mark
from hf_watermark.stats.testing import SumTest


@dataclass(frozen=True)
class Positions:
    """A batch's `contexts` `(batch, length, width)`, with which positions are `in_text` and which `scored`."""

    contexts: Tensor
    in_text: Tensor
    scored: Tensor


@dataclass(frozen=True)
class Prepared:
    """What a batch gives to score, whatever the key. Without a helper model, each position has one term.

    `tokens` are `(batch, length)`, or with the `believed` probabilities `(batch, length, 1 + rivals)`. Which terms are
    `used`, and their `classes`, are `(batch, length · terms)`.
    """

    positions: Positions
    tokens: Tensor
    believed: Tensor | None
    used: Tensor
    classes: Tensor | None


class Scorer:
    """Works on the ids' device."""

    def __init__(
        self, mark: Mark, special: list[int], test: SumTest, assistant: Assistant | None, ignored: Tensor | None
    ) -> None:
        self.test: Final = test
        self.assistant: Final = assistant
        self._mark = mark
        self._ignored = ignored
        # Its last entry stands for every larger id.
        self._is_special = torch.zeros(max(special, default=0) + 2, dtype=torch.bool, device="cpu")
        self._is_special[special] = True

    def positions(self, ids: Tensor, mask: Tensor, *, capped: bool = True) -> Positions:
        """Find the scored positions. `capped` stops where the format's engine stops marking."""
        table = self._is_special.to(ids.device)
        special = table.index_select(0, ids.clamp(0, len(table) - 1).flatten()).view(ids.shape)
        # Special tokens before the first word are padding or a start mark, whatever the mask says.
        is_word = (mask & ~special).view(torch.uint8)
        first_word = is_word.argmax(-1, keepdim=True) if ids.shape[1] else 0
        in_text = mask & (torch.arange(ids.shape[1], device=ids.device) >= first_word)

        format = self._mark.format
        contexts, scored = contexts_and_scored(ids, in_text, special, self._mark.width, format, self._ignored)
        if capped and format.max_scored_tokens is not None and ids.shape[1] > format.max_scored_tokens:
            scored &= scored.cumsum(-1) <= format.max_scored_tokens
        return Positions(contexts, in_text, scored)

    def pivots(self, ids: Tensor, contexts: Tensor) -> Tensor:
        return _in_pieces(self._mark.pivots, ids, contexts)

    def prepare(
        self, ids: Tensor, positions: Positions, prompts: Sequence[str | None], reading: Reading | None = None
    ) -> Prepared:
        """A helper model reads the batch, unless its `reading` is known already."""
        if self.assistant is None or not ids.numel():
            return Prepared(positions, ids, None, positions.scored, None)
        reading = reading or self.assistant.read(ids, positions.in_text, prompts)
        has_prompt = torch.tensor([bool(prompt) for prompt in prompts], device=ids.device)
        terms = self.assistant.terms(ids, reading, positions.scored, has_prompt)
        return Prepared(positions, terms.tokens, terms.believed, terms.used.flatten(1), terms.classes.flatten(1))

    def term_pivots(self, prepared: Prepared, mark: Mark | None = None) -> Tensor:
        """Return the terms' pivots, shaped like `used`, under another `mark` of the same kind if one is given.

        For a batch of one row, a mark with several keys gives a row for each.
        """
        mark, contexts = mark or self._mark, prepared.positions.contexts
        if self.assistant is None or prepared.believed is None:
            return _in_pieces(mark.pivots, prepared.tokens, contexts)
        pivots = _in_pieces(partial(self.assistant.pivots, mark), prepared.tokens, prepared.believed, contexts)
        return pivots.flatten(1, 2)

    def totals_of_one(self, ids: Ids) -> tuple[float, int] | None:
        """Return the score and the number of scored tokens of one row on the CPU, if a shortcut serves."""
        if self.assistant is not None or self._ignored is not None:
            return None
        pivots = one_row.scored_pivots(self._mark, np.asarray(ids, np.int64), self._is_special.numpy())
        if pivots is None:
            return None
        return float(self.test.token_scores(torch.from_numpy(pivots)).numpy(force=True).cumsum()[-1]), len(pivots)

    def totals(self, ids: Tensor, mask: Tensor, prompts: Sequence[str | None]) -> tuple[Tensor, Tensor]:
        """Return what `SumTest.conclude` needs, and each row's number of scored tokens."""
        in_one_piece = ids.device.type != "cpu" and self.assistant is None
        step = max(len(ids) if in_one_piece else CACHE_BLOCK // max(ids.shape[1], 1), 1)
        totals, counts = [], []
        for start in range(0, max(len(ids), 1), step):
            rows = slice(start, start + step)
            positions = self.positions(ids[rows], mask[rows])
            prepared = self.prepare(ids[rows], positions, prompts[rows])
            totals.append(self.test.totals(self.term_pivots(prepared), prepared.used, prepared.classes))
            counts.append(positions.scored.sum(-1, dtype=torch.int32))
        return torch.cat(totals), torch.cat(counts).long()


def _in_pieces(function: Callable[..., Tensor], tokens: Tensor, *others: Tensor) -> Tensor:
    """Apply a function to tensors `(batch, length, ...)`, in pieces that fit the cache."""
    step = max(CACHE_BLOCK // max(len(tokens), 1), 1)
    if tokens.device.type != "cpu" or tokens.shape[1] <= step:
        return function(tokens, *others)
    return torch.cat(list(map(function, *(tensor.split(step, 1) for tensor in (tokens, *others)))), dim=1)


def checked_batch(input_ids: Tensor, attention_mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return int64 ids and a boolean mask, both `(batch, length)`, on a device that has float64."""
    ids = with_float64(check_ids(input_ids, "input_ids"))
    if ids.ndim not in (1, 2):
        raise ValueError(f"input_ids must be shaped (batch, length) or (length,), got {tuple(ids.shape)}.")
    if attention_mask is None:
        mask = torch.ones_like(ids, dtype=torch.bool)
    elif not isinstance(attention_mask, Tensor) or attention_mask.shape != ids.shape:
        raise ValueError(f"attention_mask must be a tensor shaped like input_ids, {tuple(ids.shape)}.")
    else:
        mask = attention_mask.to(ids.device).bool()
        ids = ids * mask
    if ids.numel():
        lowest, highest = torch.stack(ids.aminmax()).cpu().numpy()
        if lowest < 0 or highest >= WORD:
            raise ValueError(
                f"input_ids holds {lowest if lowest < 0 else highest}, which is no token id: ids are never negative "
                "and fit in 32 bits. If it is padding, set attention_mask to 0 there."
            )
    return (ids, mask) if ids.ndim == 2 else (ids[None], mask[None])

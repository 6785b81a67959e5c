"""The step that picks each token, for one call of `generate()`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import LogitsProcessor

from hf_watermark._util.tensors import Array, to_device, uncompiled
from hf_watermark.formats.base import FILL, signed
from hf_watermark.formats.splitmix import GOLDEN_GAMMA
from hf_watermark.generation import choice_log
from hf_watermark.generation.logits_check import LogitsCheck
from hf_watermark.generation.ranks import fresh_nonce
from hf_watermark.generation.rows import RowMarks, parts_of
from hf_watermark.marking import fused
from hf_watermark.marking.checks import check_shapes
from hf_watermark.marking.mark import Mark
from hf_watermark.marking.slots import has_occurred


class Chooser(LogitsProcessor):
    """Picks a token from final scores, and forbids all others so that any later sampling must take it.

    Args:
        prompt_length: the number of ids before the first new token, or None where that is unknown.
        padding: `(batch, prompt_length)`, true at the prompt's padding.
        samples: the number of rows that each prompt has.
        leaves_unmarked: pass all scores on as they are.
    """

    def __init__(
        self,
        marks: Mark | RowMarks,
        prompt_length: int | None = None,
        padding: Tensor | None = None,
        samples: int = 1,
        *,
        nonce: int | None = None,
        logits_check: LogitsCheck | None = None,
        leaves_unmarked: bool = False,
    ) -> None:
        self.marks = marks
        self._prompt_length = prompt_length
        self._padding = padding
        self._samples = samples
        self._leaves_unmarked = leaves_unmarked
        # Fresh noise is a function of this, the row and the position, so that a draft model meets the same noise as
        # its target. It comes from torch's generator, so that `torch.manual_seed` repeats a run.
        self._nonce = fresh_nonce() if nonce is None else nonce
        self._streams = np.zeros((0, 1), np.int64)
        # The scores that each position was chosen from, kept only while someone will ask for them.
        self.real_scores: dict[int, Tensor] | None = None
        self.is_probed = False
        self.logits_check = logits_check or LogitsCheck()

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return uncompiled(self.__call__, input_ids, scores)
        if self.is_probed:
            self.is_probed = False
            return scores
        check_shapes(scores, input_ids)
        parts = [] if self._leaves_unmarked else parts_of(self.marks, len(scores), self._samples)
        if len(parts) == 1 and parts[0][1] is None:
            tokens, chosen = self._step(parts[0][0], input_ids, scores, self._padding, slice(None), len(scores))
        else:
            tokens, chosen = torch.full((len(scores),), choice_log.ANY_TOKEN, device=scores.device), scores.clone()
            for mark, rows in parts:
                index = to_device(rows, scores.device)
                padding = None if self._padding is None else self._padding.to(index.device)[index]
                part = self._step(mark, input_ids.to(index.device)[index], scores[index], padding, rows, len(scores))
                tokens[index], chosen[index] = part

        if self._prompt_length is None:  # Outside `generate()`, no stopping criterion will check the logits.
            self.logits_check.check()
        # Outside `generate()` each step has a chooser of its own, and all of them write one text.
        for log in choice_log.open_logs():
            log.note_step(None if self._prompt_length is None else self, input_ids, tokens)
        if self.real_scores is not None:
            self.real_scores[input_ids.shape[1]] = scores.clone()
        return chosen

    def next_token(self, ids: Tensor, scores: Tensor) -> int:
        """Return the choice for one row on the CPU, for an engine that needs no new scores."""
        ((mark, _),) = parts_of(self.marks, 1, 1)
        return int(self._tokens(mark, ids, scores, None, slice(None), 1))

    def _step(
        self, mark: Mark, ids: Tensor, scores: Tensor, padding: Tensor | None, rows: Any, batch: int
    ) -> tuple[Tensor, Tensor]:
        """Return the tokens and the new scores of these `rows` of the batch."""
        if fused.serves(mark.format, scores.device):
            step, warms_up, fresh = self._progress(mark, ids, rows, batch)
            random = self._random_words(batch, step, mark.width)[rows][:, 1:]
            keys, name = mark.keys, mark.scheme.name
            done = fused.step(name, keys, scores, ids, padding, (random, fresh), mark.variety, warms_up=warms_up)
            if done is not None:
                self.logits_check.watch(done.top)
                return done.tokens, done.scores
        tokens = self._tokens(mark, ids, scores, padding, rows, batch)
        return tokens, torch.full_like(scores, -torch.inf).scatter_(1, tokens[:, None], 0.0)

    def _tokens(self, mark: Mark, ids: Tensor, scores: Tensor, padding: Tensor | None, rows: Any, batch: int) -> Tensor:
        """The same tokens without the kernels."""
        step, warms_up, fresh = self._progress(mark, ids, rows, batch)
        history = self._history(mark, ids, padding)
        window = mark.window(history)
        is_fresh = torch.ones_like(window[:, :1], dtype=torch.bool) if warms_up else _is_repeat(history, window)
        key_draws = None
        if is_fresh is not None or mark.format.second_seed_chance(mark.options) is not None:
            noise = torch.from_numpy(self._random_words(batch, step, mark.width)[rows])
            key_draws = noise[:, 0] / 2**32
            if is_fresh is not None:
                # A random context gives fresh noise through the same code as a real one.
                window = torch.where(is_fresh, noise[:, 1:].to(window.device), window)
        return mark.choose(scores, window, key_draws, None if fresh is None else torch.from_numpy(fresh))

    def _progress(self, mark: Mark, ids: Tensor, rows: Any, batch: int) -> tuple[int, bool, Array | None]:
        """Return the number of this step, whether it is one of the warm-up, and any seeds of its fresh noise."""
        step = ids.shape[1] - (self._prompt_length or 0)
        warms_up = self._prompt_length is not None and step < mark.warmup_tokens
        # The default variety goes with the warm-up, and there is none where the prompt's length is unknown.
        is_varied = mark.options.variety if self._prompt_length is None else mark.variety
        return step, warms_up, self._fresh_seeds(batch, step)[rows] if is_varied else None

    def _random_words(self, batch: int, step: int, width: int) -> Array:
        """Return for each row a word that draws one of two keys, and a random context."""
        return np.random.default_rng([self._nonce, step]).integers(2**32, size=(batch, width + 1))

    def _fresh_seeds(self, batch: int, step: int) -> Array:
        """Each row has one stream of fresh noise, of which each step takes its own stretch."""
        if len(self._streams) != batch:
            self._streams = np.random.default_rng(self._nonce).integers(2**63, size=(batch, 1))
        return self._streams + signed(step * GOLDEN_GAMMA << 32, 64)

    def _history(self, mark: Mark, ids: Tensor, padding: Tensor | None) -> Tensor:
        """Return the ids that contexts are made of, with padding turned into the format's fill."""
        if not mark.format.context_includes_prompt:
            return ids[:, self._prompt_length :]
        if padding is None:
            return ids
        history = ids.clone()
        history[:, : self._prompt_length].masked_fill_(padding.to(history.device), FILL)
        return history


def _is_repeat(history: Tensor, window: Tensor) -> Tensor | None:
    """Say for each row `(batch, 1)` whether its last window has been a context before; None is a sure no for all."""
    width = window.shape[1]
    earlier = history.shape[1] - width
    if earlier <= 0:
        return None
    if history.device.type != "cpu":
        return has_occurred(history, window)
    # One pass finds the windows that start alike, and only those are compared in full.
    ids, last = history.numpy(), window.numpy()
    rows, starts = np.divmod(np.flatnonzero(ids[:, :earlier] == last[:, :1]), earlier)
    same = (ids[rows[:, None], starts[:, None] + np.arange(width)] == last[rows]).all(-1)
    if not same.any():
        return None
    repeated = np.bincount(rows[same], minlength=len(ids)) > 0
    return torch.from_numpy(repeated[:, None] & (last[:, :1] != FILL))

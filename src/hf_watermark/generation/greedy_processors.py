"""Finds out whether a user's own logits processors make a call greedy, which no setting would show.

A grammar leaves single tokens too, and rightly. But it leaves the same token whatever the scores are, while a greedy
processor follows them. So the processors of a call that has had almost no choice are tried on other scores. That waits
for the call's end, since a grammar may have a state that a further call would upset.
"""

import copy
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from transformers import LogitsProcessor, LogitsProcessorList, StoppingCriteriaList

from hf_watermark.generation.callers import Decoding
from hf_watermark.generation.chooser import Chooser, RowGroup
from hf_watermark.generation.narrowing import NEARLY_CERTAIN, OPEN_GAP

# A model by itself seldom puts its second token this far below its best.
_NO_CHOICE_GAP = 20.0
# The processors are tried if at most this share of a row's steps left a choice.
_FEW_STEPS = 0.25
_VERY_LOW = -1e4
_KNOWN_PACKAGES = ("transformers", "hf_watermark")


def watch_own_processors(decoding: Decoding, chooser: Chooser, groups: list[RowGroup], *, has_beams: bool) -> None:
    """Have the decoding raise at its end if the user's processors have made one of the `groups`' rows greedy.

    The `chooser` is not yet in the list.
    """
    processors = decoding.processors
    if not (own := [index for index, entry in enumerate(processors) if _package_of(entry) not in _KNOWN_PACKAGES]):
        return
    # The list is being run, and has got as far as our first entry. Only what comes after that may move.
    ours = (index for index, entry in enumerate(processors) if _package_of(entry) == "hf_watermark")
    watch = _Watch([processors[index] for index in own], chooser, groups, decoding.input_ids)
    processors.insert(max(own[-1], next(ours, 0)) + 1, watch)
    # No single criterion learns that the call has ended. Only their list does.
    decoding.stopping_criteria.__class__ = _WatchedCriteria
    vars(decoding.stopping_criteria).update(watch=watch, has_beams=has_beams, has_ended=False)


def _package_of(processor: object) -> str:
    return type(processor).__module__.partition(".")[0]


class _Watch(LogitsProcessor):
    """Stands after the user's `processors` and before the temperature, so that a sure model is not blamed."""

    def __init__(self, processors: list[Any], chooser: Chooser, groups: list[RowGroup], prompt: Tensor) -> None:
        self._processors, self._chooser, self._start = processors, chooser, prompt.shape[1]
        self._is_marked = torch.zeros(len(prompt), dtype=torch.bool, device="cpu")
        for group in groups:
            self._is_marked[group.rows] = True
        self._num_steps = 0
        self._num_open: Tensor | int = 0
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if not self._chooser.is_probed:
            num_likely = (scores > scores.amax(-1, keepdim=True) - _NO_CHOICE_GAP).sum(-1)
            self._num_steps, self._num_open = self._num_steps + 1, self._num_open + (num_likely > 1)
            self._last = input_ids, scores
        return scores

    def check(self) -> None:
        if self._last is None:
            return
        ids, scores = self._last
        is_suspect = self._is_marked & (torch.as_tensor(self._num_open).cpu() <= _FEW_STEPS * self._num_steps)
        # A grammar beside a greedy processor may force some of the steps, such as the last.
        lengths = {self._start, (self._start + ids.shape[1]) // 2, ids.shape[1]} if is_suspect.any() else ()
        if any((is_suspect & self._greedy_rows(ids[:, :length], scores)).any() for length in lengths):
            raise ValueError(
                "A logits processor of this call keeps only the best token, so its text is greedy and UNMARKED, and is "
                "withheld. Leave that processor out, or let it leave a choice. To mark nearly greedy text, give the "
                "Watermark near_ties. To allow unmarked greedy text, use attach(model, greedy='unmarked')."
            )

    def _greedy_rows(self, ids: Tensor, like: Tensor) -> Tensor:
        """Say `(rows,)` whether the processors allow two tokens after these `ids`, but never leave a choice."""
        with suppress(Exception):  # A grammar may refuse to be called after its end. It is not greedy.
            processors: Any = LogitsProcessorList(map(copy.copy, self._processors))
            vars(processors)["watermark_chooser"] = self._chooser  # So a wrapped processor of ours does nothing.

            def best(scores: Tensor) -> Any:
                return processors(ids, scores).float().softmax(-1).max(-1, keepdim=True)

            def favouring(first: Tensor, second: Tensor, gap: float) -> Tensor:
                return torch.full_like(like, _VERY_LOW).scatter_(1, second, -gap).scatter_(1, first, 0.0)

            rising = torch.linspace(_VERY_LOW, 0, like.shape[1]).to(like).repeat(len(like), 1)
            last, first = best(rising.clone()).indices, best(rising.flip(1)).indices
            follows = best(favouring(first, last, -_VERY_LOW)).indices == first
            follows &= best(favouring(last, first, -_VERY_LOW)).indices == last
            is_greedy = follows & (first != last)
            for pair in ((first, last), (last, first)):
                is_greedy &= best(favouring(*pair, OPEN_GAP)).values >= NEARLY_CERTAIN
            return torch.as_tensor(is_greedy[:, 0]).cpu()
        return torch.zeros_like(self._is_marked)


class _WatchedCriteria(StoppingCriteriaList):
    watch: _Watch
    has_beams: bool
    has_ended: Tensor | bool

    def __call__(self, input_ids: Any, scores: Any, **kwargs: Any) -> Any:
        is_done = super().__call__(input_ids, scores, **kwargs)
        self.has_ended = has_ended = is_done | self.has_ended
        # Beams change places, so their processors can have no state, and may be tried whenever one ends.
        if is_done.any() if self.has_beams else has_ended.all():
            self.watch.check()
        return is_done

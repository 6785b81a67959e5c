"""Puts a chooser at the end of a list of processors, and refuses the modes that cannot carry a mark."""

import copy
import math
import threading
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from transformers import LogitsProcessor, LogitsProcessorList, StoppingCriteria, StoppingCriteriaList

from hf_watermark.generation import callers, choice_log, gpu, greedy
from hf_watermark.generation.batch import fresh_nonce
from hf_watermark.generation.beams import BeamChooser
from hf_watermark.generation.callers import Decoding
from hf_watermark.generation.chooser import Chooser, LogitsCheck, RowGroup, RowMarks, row_groups
from hf_watermark.generation.greedy import NEARLY_CERTAIN, OPEN_GAP, Narrowing, WarperForWarmRows, is_warper
from hf_watermark.generation.mark import Mark, is_watermark
from hf_watermark.generation.truncation import Truncation
from hf_watermark.settings import RECOMMENDED_NEAR_TIES

# A draft's token is reported as at most this many nats below the best, so that verification never divides by 0.
_DRAFT_FLOOR = 10.0
# The attribute of a list of processors that holds the policy for greedy calls, where no open call gives it.
POLICY = "greedy_policy"

_lock = threading.Lock()


def chooser_in(processors: LogitsProcessorList) -> Chooser | None:
    """Return the chooser that was installed for this very list. A draft's list may merely have inherited one."""
    return getattr(processors, "watermark_chooser", None)


def install(marks: Mark | RowMarks, decoding: Decoding, outer: list[Decoding]) -> None:
    """Add a chooser to the list of `decoding`, which runs inside the `outer` decodings, if any."""
    if not (decoding.config.is_assistant and outer and callers.is_drafting()):
        _chooser_for(marks, decoding)
        return
    target = outer[0]
    if target.drafts_in_other_vocabulary:
        # The noise would mean nothing in the draft's ids. The target's choice alone makes the text.
        decoding.processors[:] = [entry for entry in decoding.processors if not isinstance(entry, Chooser)]
        return

    # A draft that shares the target's noise guesses its tokens far more often. It inherits the target's
    # processors and then gets the temperature once more, so the chooser goes right after the inherited ones.
    chooser = _chooser_for(marks, target)
    stand_ins = {id(entry.warper): entry for entry in target.processors if isinstance(entry, WarperForWarmRows)}
    decoding.processors[:] = [stand_ins.get(id(entry), entry) for entry in decoding.processors]
    inherited = [index for index, entry in enumerate(decoding.processors) if entry in target.processors]
    _place(chooser, decoding.processors, inherited[-1] + 1 if inherited else None)
    # transformers ends a draft when its scores show doubt, so it must see the real ones.
    decoding.stopping_criteria.insert(0, _ScoreRestorer(chooser, decoding, floor=_DRAFT_FLOOR))


def _chooser_for(marks: Mark | RowMarks, decoding: Decoding) -> Chooser:
    if (chooser := chooser_in(decoding.processors)) is not None:
        return chooser
    config, (num_rows, start) = decoding.config, decoding.input_ids.shape
    if callers.is_healing():
        _place(chooser := Chooser(marks, start, nonce=0, leaves_unmarked=True), decoding.processors)
        return chooser
    has_beams = (config.num_beams or 1) > 1
    samples = config.num_beams if has_beams else config.num_return_sequences or 1
    groups = row_groups(marks, num_rows, samples)
    narrowing = Narrowing.of_processors(decoding.processors, bool(config.do_sample))
    _refuse_unmarkable(config, groups, narrowing)
    policy = getattr(decoding.processors, POLICY, None) or choice_log.greedy_policy()
    max_new_tokens, is_unmarked = None if config.max_length is None else config.max_length - start, False
    for group in groups:
        is_unmarked = greedy.check_call(group.mark, policy, narrowing, max_new_tokens)
    marked = [] if is_unmarked else groups
    for log in choice_log.open_logs():
        log.note_config(config)

    options: dict[str, Any] = {"nonce": fresh_nonce(decoding.model), "leaves_unmarked": is_unmarked}
    options |= {"max_new_tokens": max_new_tokens, "end_tokens": greedy.end_tokens_in(config.eos_token_id)}
    gives_scores = config.output_scores and config.return_dict_in_generate
    if has_beams:
        # Beams keep the likeliest texts at any temperature, and so are cold.
        options["narrowing"] = narrowing._replace(temperature=-math.inf, is_greedy=not config.do_sample)
        warpers = _keep_warpers_off(decoding.processors, marked, num_rows)
        chooser = BeamChooser(marks, start, decoding.padding, config, warpers=warpers, **options)
    else:
        # Not only where the ids are: a sharded model's logits may come from another device.
        if gpu.may_be_used():
            options["logits_check"] = LogitsCheck(config.max_length if decoding.defers_stop_check else None)
            decoding.stopping_criteria.append(options["logits_check"])
        num_marked = sum(num_rows if isinstance(group.rows, slice) else len(group.rows) for group in marked)
        if decoding.is_plain_sampling and num_marked == num_rows and not (gives_scores or config.is_assistant):
            options["truncation"] = _take_over_warpers(decoding.processors)
        paced = [group for group in marked if narrowing.near_ties(group.mark.options)]
        warpers = _keep_warpers_off(decoding.processors, paced, num_rows)
        chooser = Chooser(marks, start, decoding.padding, samples, narrowing=narrowing, warpers=warpers, **options)
    if marked and policy != "unmarked":
        watch_own_processors(decoding, chooser, marked, has_beams=has_beams)
    _place(chooser, decoding.processors)
    if gives_scores:
        decoding.stopping_criteria.insert(0, _ScoreRestorer(chooser, decoding))
    return chooser


def _keep_warpers_off(processors: LogitsProcessorList, paced: list[RowGroup], num_rows: int) -> list[Any]:
    """Keep the list's warpers off the `paced` rows, and return them. The list is being run, so nothing moves."""
    if not paced:
        return []
    is_paced = torch.zeros(num_rows, 1, dtype=torch.bool, device="cpu")
    for group in paced:
        is_paced[group.rows] = True
    warpers = list(filter(is_warper, processors))
    for index, entry in enumerate(processors):
        if is_warper(entry):
            processors[index] = WarperForWarmRows(entry, None if is_paced.all() else is_paced)
    return warpers


def _take_over_warpers(processors: LogitsProcessorList) -> Truncation:
    """Take the last warpers out of the list, and return their settings.

    The list is being run, and has got as far as our first entry, or a function that wraps it. No earlier one may go.
    """
    ours = [index for index, entry in enumerate(processors) if _is_ours(entry)]
    later = [index for index in range(min(ours, default=0) + 1, len(processors)) if index not in ours]
    truncation, count = Truncation.of_last([processors[index] for index in later])
    for index in later[::-1][:count]:
        del processors[index]
    return truncation


def _is_ours(processor: object) -> bool:
    """Say whether this is a `Watermark` or its processor, which only see to it that there is a chooser."""
    return _package_of(processor) == "hf_watermark" and (is_watermark(processor) or hasattr(processor, "watermark"))


def _place(chooser: Chooser, processors: LogitsProcessorList, index: int | None = None) -> None:
    if chooser not in processors:
        processors.insert(len(processors) if index is None else index, chooser)
    vars(processors)["watermark_chooser"] = chooser


def _refuse_unmarkable(config: Any, groups: list[RowGroup], narrowing: Narrowing) -> None:
    has_beams = (config.num_beams or 1) > 1
    if has_beams and narrowing.do_sample and any(group.mark.options.near_ties is None for group in groups):
        raise ValueError(
            "Beam search keeps the likeliest of its samples, so this watermark cannot mark it and leave each token its "
            "probability. Pass num_beams=1 (the model's config may set beams), and num_return_sequences for several "
            f"texts. Or use Watermark(key, near_ties={RECOMMENDED_NEAR_TIES}), which changes what the model writes."
        )
    if has_beams and ((config.num_beam_groups or 1) > 1 or config.constraints or config.force_words_ids):
        raise ValueError("Only plain beam search can carry the watermark. Leave out beam groups and forced words.")
    if getattr(config, "assistant_ensemble_weight", None) is not None:
        raise ValueError(
            "assistant_ensemble_weight accepts draft tokens that the watermark did not choose. Leave it out: "
            "assistant_model works without it."
        )


class _ScoreRestorer(StoppingCriteria):
    """Writes the real scores back over the chooser's. Stopping criteria are the first hook after a token is taken."""

    def __init__(self, chooser: Chooser, decoding: Decoding, floor: float | None = None) -> None:
        if chooser.real_scores is None:
            chooser.real_scores = {}
        self._real_scores = chooser.real_scores
        self._start = decoding.input_ids.shape[1]
        self._floor = floor
        self._restored = 0

    def __call__(self, input_ids: Tensor, scores: Any, **kwargs: Any) -> Any:
        steps = scores or ()
        for step in range(self._restored, len(steps)):
            position = self._start + step
            real = self._real_scores.pop(position)
            if self._floor is not None:
                lowest = real.amax(-1, keepdim=True) - self._floor
                real.scatter_reduce_(1, input_ids[:, position, None], lowest, "amax")
            steps[step].copy_(real)
        self._restored = max(self._restored, len(steps))
        if self._floor is not None:
            self._real_scores.clear()  # The target has taken what it needs of its last round.
        return torch.zeros(len(input_ids), dtype=torch.bool, device=input_ids.device)


def choose_at_the_end(processors: LogitsProcessorList, chooser: Chooser) -> None:
    """Have the pass over `processors` that this thread is in end with `chooser`.

    The list is the user's own and outlives the text, so an entry is added for one pass, and takes itself out again.
    """
    with _lock:
        # Threads share one entry: if each took out its own, another's place in the list would shift.
        ending = next((entry for entry in processors if isinstance(entry, _Ending) and entry.ends(processors)), None)
        if ending is None:
            ending = _Ending(processors)
            processors.append(ending)
        ending.expect(chooser)


class _Ending(LogitsProcessor):
    def __init__(self, processors: LogitsProcessorList) -> None:
        self._processors = processors
        self._choosers: dict[int, Chooser] = {}

    def ends(self, processors: LogitsProcessorList | None) -> bool:
        """A copy of the list holds this entry too, if it was made during a pass or after one that failed."""
        return processors is self._processors

    def expect(self, chooser: Chooser) -> None:
        self._choosers[threading.get_ident()] = chooser

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if not self.ends(callers.calling_list(self)[0]):
            return scores
        with _lock:
            chooser = self._choosers.pop(threading.get_ident(), None)
            if chooser is not None and not self._choosers:
                self._processors.remove(self)
        return scores if chooser is None else chooser(input_ids, scores)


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
                "withheld. Leave that processor out, or let it leave a choice. To mark nearly greedy text, pass "
                "do_sample=False in its place. To allow unmarked greedy text, use attach(model, greedy='unmarked')."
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

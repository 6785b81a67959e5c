"""Gathers a padded batch for the marking step, in one call of `generate()` or in a loop of the user's own."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers import LogitsProcessor, StoppingCriteria

from hf_watermark._util.tensors import Array, to_device, uncompiled, with_float64
from hf_watermark.formats.base import Key
from hf_watermark.generation import choice_log, pacing
from hf_watermark.generation.batch import PaddedBatch, Plan, fresh_nonce
from hf_watermark.generation.greedy import Narrowing
from hf_watermark.generation.mark import Mark, mark_of
from hf_watermark.generation.step import (
    Choice,
    Contexts,
    check_maxima,
    check_shapes,
    choose_among,
    choose_tokens,
    find_contexts,
)
from hf_watermark.generation.truncation import NO_TRUNCATION, Truncation
from hf_watermark.settings import WatermarkOptions

_ALL_ROWS = slice(None)


class RowGroup(NamedTuple):
    """Rows whose marks differ only in their keys, and one `mark` with all those keys."""

    mark: Mark
    rows: slice | Array


@dataclass(frozen=True)
class RowMarks:
    """A mark, or None, for each prompt of a batch."""

    marks: tuple[Mark | None, ...]
    _groups: dict[int, list[RowGroup]] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of(cls, watermarks: Sequence[object]) -> "RowMarks":
        if not watermarks:
            raise ValueError("The list of watermarks is empty. Give one entry for each prompt: a Watermark, or None.")
        return cls(tuple(None if watermark is None else mark_of(watermark) for watermark in watermarks))

    def groups(self, num_rows: int, samples: int) -> list[RowGroup]:
        """Group the rows of a batch that has this many `samples` of each prompt."""
        if num_rows != len(self.marks) * samples:
            raise ValueError(
                f"WatermarkProcessor has {len(self.marks)} entries, and this batch has {num_rows // samples} prompts. "
                "Give one entry for each prompt: a Watermark, or None to leave it unmarked."
            )
        if samples not in self._groups:
            by_options: dict[WatermarkOptions, dict[int, Key]] = defaultdict(dict)
            for row in range(num_rows):
                if (mark := self.marks[row // samples]) is not None:
                    by_options[mark.options][row] = mark.key
            self._groups[samples] = [
                RowGroup(Mark(options, tuple(keys.values())), _ALL_ROWS if len(keys) == num_rows else np.array([*keys]))
                for options, keys in by_options.items()
            ]
        return self._groups[samples]


def row_groups(marks: Mark | RowMarks, num_rows: int, samples: int) -> list[RowGroup]:
    return [RowGroup(marks, _ALL_ROWS)] if isinstance(marks, Mark) else marks.groups(num_rows, samples)


class LogitsCheck(StoppingCriteria):
    """Reports logits that give no distribution, without making a step wait for its device.

    It looks at the rows' largest logits once their token is taken, where `generate()` waits for the device anyway.
    Where it waits only for the step before, so does this, until the text has the length `deferred_until`.
    """

    def __init__(self, deferred_until: int | None = None) -> None:
        self._deferred_until = deferred_until or 0
        self._pending: list[tuple[Tensor, Any]] = []

    def watch(self, top: Tensor) -> None:
        arrived = None
        if top.is_cuda:
            on_host = torch.empty_like(top, device="cpu", pin_memory=True).copy_(top, non_blocking=True)
            top, arrived = on_host, torch.cuda.current_stream(top.device).record_event()
        self._pending.append((top, arrived))

    def check(self, *, but_last: bool = False) -> None:
        while len(self._pending) > but_last:
            top, arrived = self._pending.pop(0)
            if arrived is not None:
                arrived.synchronize()
            check_maxima(top.numpy())

    def __call__(self, input_ids: Tensor, scores: Any, **kwargs: Any) -> Any:
        self.check(but_last=input_ids.shape[1] < self._deferred_until)
        return torch.zeros(len(input_ids), dtype=torch.bool, device=input_ids.device)


class _Decided(Tensor):
    """Scores that allow one token a row. They are written out only if someone looks at them.

    `generate()` only takes their softmax and draws from it, or takes their argmax. For a large vocabulary that costs
    more than our whole step, and we know the result. Any other operation gets the real scores.
    """

    tokens: Tensor
    written: Callable[[], Tensor]
    is_untouched: bool
    is_softmax: bool

    @classmethod
    def of(cls, tokens: Tensor, write: Callable[[], Tensor], *, is_softmax: bool = False) -> "_Decided":
        decided = tokens[:0].as_subclass(cls)
        vars(decided).update(tokens=tokens, written=cache(write), is_untouched=True, is_softmax=is_softmax)
        return decided

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = {name: value for name, value in (kwargs or {}).items() if value is not None and name != "_stacklevel"}
        if len(args) == 1 and isinstance(given := args[0], cls) and given.is_untouched:
            if func is torch.argmax and options == {"dim": -1}:
                return given.tokens
            if func is torch.nn.functional.softmax and options == {"dim": -1} and not given.is_softmax:
                return cls.of(given.tokens, lambda: given.written().softmax(-1), is_softmax=True)
            if func is torch.multinomial and options == {"num_samples": 1} and given.is_softmax:
                return given.tokens[:, None]
        return func(*cls._real(args), **{name: cls._real(value) for name, value in (kwargs or {}).items()})

    @classmethod
    def _real(cls, value: Any) -> Any:
        if isinstance(value, cls):
            value.is_untouched = False
            return value.written()
        return type(value)(map(cls._real, value)) if type(value) in (list, tuple) else value


class Chooser(LogitsProcessor):
    """Picks a token from final scores, and forbids all others so that any later sampling must take it.

    Args:
        prompt_length: the number of ids before the first new token, or None where that is unknown.
        padding: `(batch, prompt_length)`, true at the prompt's padding.
        samples: the number of rows that each prompt has.
        nonce: seeds the fresh noise. By default it comes from torch's generator, so `torch.manual_seed` repeats a run.
        logits_check: reports faulty logits later. Without one, each step checks its own, and so waits for its device.
        leaves_unmarked: pass all scores on as they are.
        narrowing: of the call's settings. The scores of the rows that it has paced must come without temperature and
            truncation. None stands for a warm call.
        warpers: those that have been kept off the paced rows, apart from the `truncation`.
        end_tokens: the ids that end an answer.
        max_new_tokens: of the call, if it is known.
        truncation: that of the warpers which this replaces. Give one only if all rows are marked, and the scores go
            straight to `generate()`'s draw. None says that they may go elsewhere.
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
        narrowing: Narrowing | None = None,
        warpers: Sequence[Any] = (),
        end_tokens: Collection[int] = (),
        max_new_tokens: int | None = None,
        truncation: Truncation | None = None,
    ) -> None:
        self.marks = marks
        self._prompt_length = prompt_length
        self._padding = padding
        self._samples = samples
        self._nonce = fresh_nonce() if nonce is None else nonce
        self._nonces: Tensor | None = None
        self._logits_check = logits_check
        self._leaves_unmarked = leaves_unmarked
        self._narrowing = narrowing
        self._warpers, self._end_tokens = warpers, end_tokens
        self._plans: dict[tuple[WatermarkOptions, torch.device], Plan | None] = {}
        self._max_new_tokens = max_new_tokens
        self._truncation = truncation
        # The scores that each position was chosen from, kept only while someone will ask for them.
        self.real_scores: dict[int, Tensor] | None = None
        self.is_probed = False

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            # Compiled code needs real scores, and any view of `_Decided` ones is that.
            return uncompiled(lambda: self(input_ids, scores)[:])
        if self.is_probed:
            self.is_probed = False
            return scores
        check_shapes(scores, input_ids)
        groups = [] if self._leaves_unmarked else row_groups(self.marks, len(scores), self._samples)
        tokens, forced = self.choose_all(groups, input_ids, scores)

        # Outside `generate()` each step has a chooser of its own, and all of them write one text.
        for log in choice_log.open_logs():
            log.note_step(None if self._prompt_length is None else self, input_ids, tokens)
        if self.real_scores is not None:
            self.real_scores[input_ids.shape[1]] = scores.clone()
        return forced

    def next_token(self, ids: Tensor, tokens: Array, logits: Array) -> int:
        """Return the choice for one row, among the `tokens` `(n,)` that an engine has left, with their `logits`."""
        (group,) = row_groups(self.marks, 1, 1)
        contexts = self.contexts_of(group, 1, ids)
        narrowed = self.narrowed(contexts.plan, ids, torch.from_numpy(logits.copy()[None])) if self._warpers else None
        return choose_among(group.mark, tokens, logits, contexts, None if narrowed is None else narrowed.numpy()[0])

    def choose_all(self, groups: list[RowGroup], ids: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tokens and the new scores. A row in no group keeps its scores."""
        if len(groups) == 1 and groups[0].rows is _ALL_ROWS:
            choice = self._choose(groups[0], len(scores), ids, scores)
            write = partial(choice.forced_scores, scores)
            return choice.tokens, write() if self._truncation is None else _Decided.of(choice.tokens, write)
        device = scores.device
        tokens, forced = torch.full((len(scores),), choice_log.ANY_TOKEN, device=device), scores.clone()
        for group in groups:
            index = to_device(group.rows, device)
            logits = scores[index]
            choice = self._choose(group, len(scores), ids.to(device)[index], logits)
            tokens[index], forced[index] = choice.tokens, choice.forced_scores(logits)
        return tokens, forced

    def contexts_of(self, group: RowGroup, batch_size: int, ids: Tensor) -> Contexts:
        """Return the contexts of a group's rows, from their `ids` `(rows, length)`."""
        options, padding = group.mark.options, self._padding
        if self._prompt_length is None:
            # Where the answer's start is unknown there is no warm-up, and the default variety goes with that.
            step, warmup, variety = ids.shape[1], 0, options.variety or 0.0
        else:
            step = ids.shape[1] - self._prompt_length
            warmup, variety = options.warmup_for(self._max_new_tokens), options.effective_variety
        if padding is not None and group.rows is not _ALL_ROWS:
            padding = padding[to_device(group.rows, padding.device)]
        if self._nonces is None or len(self._nonces) != batch_size:
            self._nonces = self._nonce + torch.arange(batch_size, device="cpu")[:, None]
        nonces = self._nonces if group.rows is _ALL_ROWS else self._nonces[group.rows]
        if (plan := self.plan_for(options, ids.device)) is not None and plan.is_greedy:
            nonces = torch.zeros_like(nonces)
        return find_contexts(group.mark, PaddedBatch(ids, step, warmup, variety, nonces, padding, plan))

    def plan_for(self, options: WatermarkOptions, device: torch.device) -> Plan | None:
        """Return how the rows of a mark with these `options` are paced, or None if they are not."""
        if (options, device) not in self._plans:
            plan = None
            if self._narrowing is not None and (near_ties := self._narrowing.near_ties(options)):
                plan = pacing.plan_of(
                    options,
                    near_ties,
                    is_greedy=self._narrowing.is_greedy,
                    answer_start=self._prompt_length or 0,
                    max_new_tokens=self._max_new_tokens,
                    end_tokens=self._end_tokens,
                )
                plan = plan._replace(grace_tokens=0) if self._prompt_length is None else plan
            self._plans[options, device] = plan and plan.to(with_float64(torch.empty(0, device=device)).device)
        return self._plans[options, device]

    def narrowed(self, plan: Plan | None, ids: Tensor, logits: Tensor) -> Tensor | None:
        """Return the logits that paced rows ask to sample from, if warpers have been kept off them."""
        if plan is None or plan.is_greedy or not self._warpers:
            return None
        for warper in self._warpers:
            logits = warper(ids, logits)
        return logits

    def _choose(self, group: RowGroup, batch_size: int, ids: Tensor, logits: Tensor) -> Choice:
        if not logits.is_cpu:  # A sharded model's logits may come from another device than its ids.
            ids = ids.to(logits.device)
        contexts = self.contexts_of(group, batch_size, ids)
        is_greedy = contexts.plan is not None and contexts.plan.is_greedy
        truncation = NO_TRUNCATION if is_greedy or self._truncation is None else self._truncation
        narrowed = self.narrowed(contexts.plan, ids, logits)
        choice = choose_tokens(group.mark.options, logits, contexts, truncation, narrowed)
        if self._logits_check is None or choice.top.is_cpu:
            check_maxima(choice.top.cpu().numpy())
        else:  # The largest logits are still on their device.
            self._logits_check.watch(choice.top)
        return choice

"""A manager's own processors, followed by the choice of the token.

The host hashes each request's context, and hands the seeds over in further rows of the processors' int32 arguments.
The last row says which requests have failed, so that an error stops no other: transformers would stop them all.
"""

import logging
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import with_float64
from hf_watermark.generation.continuous.choice import SEED_MASK, choose
from hf_watermark.generation.continuous.histories import Histories
from hf_watermark.marking.mark import Mark, mark_of

logger = logging.getLogger(__name__)

_OPTION = "watermarking_config"
_FAILED = 1 << 32


class MarkedProcessors:
    """Stands in for a manager's `ContinuousBatchingLogitsProcessorList`, and passes on to it what is not ours."""

    do_processing = True

    def __init__(self, processors: Any, mark: Mark, nonce: int, *, leaves_unmarked: bool = False) -> None:
        self.mark = mark
        self.leaves_unmarked = leaves_unmarked
        # Lets a caller see that the manager really runs us.
        self.num_prepared = 0
        self._processors = processors
        self._histories = Histories()
        self._generator = np.random.default_rng(nonce)
        example = mark.seeds(torch.zeros(1, mark.width, dtype=torch.int64, device="cpu"))
        self._first_row: int = processors.tensors_required
        self._prepared: tuple[list[Any], Tensor] = [], example
        # Two rows for each word of the seed, two for the seed of the fresh noise, one for opting out, one for failure.
        self._num_words = example.shape[-1] + 2
        self.tensors_required = self._first_row + 2 * self._num_words

    @property
    def ignored_keys(self) -> set[str]:
        return set(self._processors.ignored_keys)

    @property
    def supported_keys(self) -> dict[str, type]:
        """The options that a request may have, with their types."""
        return {**self._processors.supported_keys, _OPTION: object}

    def __repr__(self) -> str:
        return f"MarkedProcessors({self._processors!r})"

    def check_kwargs(self, kwargs: dict[str, Any]) -> None:
        """transformers fails the request, and no other, if this raises."""
        own = self._mark_for(kwargs)
        if own is not None and _on_device(own) != _on_device(self.mark):
            raise ValueError(
                "A request's watermark may differ from its manager's in its key, context width and warm-up. Scheme, "
                "format and variety are compiled into the manager's step."
            )
        self._processors.check_kwargs({name: value for name, value in kwargs.items() if name != _OPTION})

    def _mark_for(self, kwargs: dict[str, Any]) -> Mark | None:
        if _OPTION not in kwargs:
            return None if self.leaves_unmarked else self.mark
        return None if kwargs[_OPTION] is None else mark_of(kwargs[_OPTION])

    def fill_defaults(self, int32_tensor: Tensor) -> None:
        self._processors.fill_defaults(int32_tensor)
        int32_tensor[self._first_row :] = 0

    def prepare_tensor_args(self, requests_in_batch: list[Any], arg_storage: Tensor) -> Tensor:
        self._processors.prepare_tensor_args(requests_in_batch, arg_storage)
        states = [request.state for request in requests_in_batch if request.has_new_token]
        self._prepared = states, arg_storage
        if states:
            halves = self._words_or_failures(states).view(torch.int32)
            arg_storage[self._first_row : self.tensors_required, : len(states)] = halves.T.to(arg_storage.device)
            self.num_prepared += len(states)
        return arg_storage

    def failed_states(self) -> list[Any]:
        """After a step, return the states of the requests whose tokens must be dropped."""
        states, arguments = self._prepared
        flags = arguments[self.tensors_required - 1, : len(states)].cpu().numpy() if states else ()
        return [states[row] for row in np.flatnonzero(flags)]

    def __call__(self, input_ids: Tensor, scores: Tensor, logits_processor_args: Tensor) -> Tensor:
        """Return scores `(rows, vocabulary)` that are 0 for each row's token, and `-inf` elsewhere."""
        scores = self._processors(input_ids, scores, logits_processor_args)
        logits = with_float64(scores)
        halves = logits_processor_args[self._first_row : self.tensors_required, : len(scores)].T
        halves = halves.to(logits.device)
        words = (halves[:, 1::2].long() << 32) | (halves[:, ::2].long() & 0xFFFFFFFF)
        seeds, fresh = words[:, None, :-2], words[:, -2:-1]
        tokens, top = choose(self.mark, logits, seeds, fresh)
        is_sound = top.isfinite().to(scores.device)
        logits_processor_args[self.tensors_required - 1, : len(scores)] |= ~is_sound[:, 0]
        is_left_alone = (words[:, -1:] == 1).to(scores.device) & is_sound
        places = tokens[:, None].to(scores.device)
        chosen = torch.where(is_left_alone, scores.gather(1, places), 0.0)
        return torch.where(is_left_alone, scores, -torch.inf).scatter_(1, places, chosen)

    def _words_or_failures(self, states: list[Any]) -> Tensor:
        try:
            return self._words(states)
        except Exception:
            if len(states) > 1:
                return torch.cat([self._words_or_failures([state]) for state in states])
            logger.exception("The watermark could not prepare a step, so a request is stopped.")
            return torch.full((1, self._num_words), _FAILED, device="cpu")

    def _words(self, states: list[Any]) -> Tensor:
        """Return as int64 `(requests, words)` each one's seed, that of its fresh noise, and 1 if it has opted out."""
        words = torch.ones(len(states), self._num_words, dtype=torch.int64, device="cpu")
        words[:, -2] = torch.from_numpy(self._generator.integers(2**63, size=len(states)))
        by_width: dict[int, dict[int, Mark]] = defaultdict(dict)
        for row, state in enumerate(states):
            if (mark := self._mark_for(state.logit_processor_kwargs)) is not None:
                by_width[mark.width][row] = mark
        for width, marks in by_width.items():
            known = [self._histories.window(mark, states[row]) for row, mark in marks.items()]
            # A random context gives fresh noise through the same code as a real one.
            windows = self._generator.integers(2**32, size=(len(marks), width))
            is_keyed = [window is not None for window in known]
            windows[is_keyed] = np.frombuffer(b"".join(filter(None, known)), np.int64).reshape(-1, width)
            is_usual = all(mark is self.mark for mark in marks.values())
            keyed = self.mark if is_usual else self.mark.with_keys([mark.format for mark in marks.values()])
            seeds = keyed.seeds(torch.from_numpy(windows), torch.from_numpy(self._generator.random(len(marks))))
            words[list(marks), :-2], words[list(marks), -1] = seeds[:, 0].long() ^ SEED_MASK, 0
        return words


def _on_device(mark: Mark) -> tuple[Any, ...]:
    return mark.scheme.name, mark.format.name, mark.format.second_seed_chance(mark.options), mark.variety

"""Notes what our step chose during a call, and checks the call's output against it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from hf_watermark.generation.continuous import MarkedProcessors

# Stands in the log for the token of a row that the caller left unmarked.
ANY_TOKEN = -2


@dataclass
class Decoded:
    """One decoding: the ids before its first step, and the tokens `(rows,)` last chosen at each position.

    For beam search, those are the tokens `(rows, n)` that each beam may go on with.
    """

    prompt: Tensor
    tokens: dict[int, Tensor] = field(default_factory=dict)


class ChoiceLog:
    """The log of a call on an attached `model`, with what that attachment does with `greedy` calls."""

    def __init__(self, model: Any, greedy: str) -> None:
        self.model, self.greedy = model, greedy
        self._decodings: dict[object, Decoded] = {}
        self._fillers: set[int] = set()
        self._batchings: list[tuple[MarkedProcessors, int]] = []

    def note_step(self, decoding: object, input_ids: Tensor, tokens: Tensor) -> None:
        self._decodings.setdefault(decoding, Decoded(input_ids)).tokens[input_ids.shape[1]] = tokens

    def note_config(self, config: Any) -> None:
        """Learn the ids with which rows that have ended are filled up."""
        for name in ("pad_token_id", "eos_token_id"):
            if (ids := getattr(config, name, None)) is not None:
                self._fillers.update(torch.as_tensor(ids).flatten().tolist())

    def note_batching(self, processors: "MarkedProcessors") -> None:
        self._batchings.append((processors, processors.num_prepared))

    def why_unmarked(self, output: Any) -> str | None:
        """Return why the output cannot be taken as marked, if it cannot."""
        if any(processors.num_prepared > before for processors, before in self._batchings):
            return None
        if not self._decodings:
            return "it never ran the watermark's step"
        sequences = output[0] if isinstance(output, tuple) else output
        sequences = sequences.get("sequences") if isinstance(sequences, Mapping) else sequences
        sequences = getattr(sequences, "sequences", sequences)
        if isinstance(sequences, Tensor) and not sequences.is_floating_point() and not self._explains(sequences):
            return "it returned other tokens than the watermark chose"
        return None

    def _explains(self, sequences: Tensor) -> bool:
        decodings = list(self._decodings.values())
        fillers = sequences.new_tensor(sorted(self._fillers))
        prompt, tokens = decodings[0].prompt.to(sequences.device), decodings[0].tokens
        start = prompt.shape[1]
        has_beams = any(chosen.ndim > 1 for chosen in tokens.values())
        if len(decodings) == 1 and not has_beams and sequences.ndim == 2 and sequences[:, :start].equal(prompt):
            unchosen = torch.full((len(prompt),), -1, device=decodings[0].prompt.device)
            columns = [tokens.get(position, unchosen) for position in range(start, sequences.shape[1])]
            new = sequences[:, start:]
            has_ended = torch.isin(new, fillers, invert=True).flip(1).cumsum(1).flip(1) == 0
            chosen = torch.stack(columns, 1).to(new.device) if columns else new
            return bool(((new == chosen) | (chosen == ANY_TOKEN) | has_ended).all())
        # The model has cut or joined what it decoded, as Whisper and beams do. Each token must come from somewhere.
        parts = [part.flatten() for decoded in decodings for part in (decoded.prompt, *decoded.tokens.values())]
        known = torch.cat([fillers, torch.cat(parts).to(fillers.device)])
        return ANY_TOKEN in known or bool(torch.isin(sequences, known).all())


_open_logs: ContextVar[tuple[ChoiceLog, ...]] = ContextVar("choice_logs", default=())


@contextmanager
def logging_choices(model: Any, greedy: str) -> Iterator[ChoiceLog]:
    """Yield a log of what this thread decodes meanwhile."""
    log = ChoiceLog(model, greedy)
    token = _open_logs.set((*_open_logs.get(), log))
    try:
        yield log
    finally:
        _open_logs.reset(token)


def open_logs() -> tuple[ChoiceLog, ...]:
    """Return the logs of the calls that this thread is inside."""
    return _open_logs.get()


def is_inside_call(model: Any) -> bool:
    """Say whether this thread is inside a call on an attached model that holds this one."""
    return any(part is model for log in open_logs() for part in log.model.modules())


def greedy_policy() -> str:
    """Return what to do with a greedy call. Of the attachments around the running model, the outermost decides."""
    logs = open_logs()
    return next((log.greedy for log in logs if any(part is logs[-1].model for part in log.model.modules())), "sample")

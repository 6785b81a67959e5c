"""The answers that a study examines, whether they came from an endpoint, from logs or from a local model."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hf_watermark.chat.conversation import ChatLog, Conversation, Prompt
from hf_watermark.readers.corpus import Corpus

logger = logging.getLogger(__name__)

NO_TEXT = "The answer holds no text."


class Answer(NamedTuple):
    """One answer, with what is known of its request.

    Attributes:
        prompt: names the request. Answers that share it are not independent.
        key: the number of the detector that is to test it, where a study has several.
    """

    text: str
    prompt: str
    kind: str | None = None
    temperature: float | None = None
    key: int = 0


class Failure(NamedTuple):
    """A request or a record that gave no answer. It says nothing about the mark."""

    reason: str
    is_refusal: bool = False
    temperature: float | None = None


@dataclass(frozen=True)
class Sample:
    """Answers, and the failures beside them. `temperatures` are those that were asked for, or None if not known."""

    answers: Sequence[Answer]
    failures: Sequence[Failure] = ()
    temperatures: Sequence[float | None] = field(default=(None,))


def read_sample(corpus: Corpus) -> Sample:
    """Take each record for an answer. A record with no prompt is independent of all others but its copies."""
    answers, failures = [], []
    for record in corpus:
        for note in record.notes:
            logger.info("Note: %s: %s", record.label, note)
        if record.error is not None:
            logger.warning("%s: %s", record.place, record.error)
            failures.append(Failure(record.error))
        elif not record.text.strip():
            failures.append(Failure(NO_TEXT))
        else:
            kind = None if record.group is None else str(record.group)
            answers.append(Answer(record.text, said_by_user(record.prompt) or record.text, kind))
    return Sample(answers, failures)


def said_by_user(prompt: Prompt) -> str:
    request = prompt.conversation if isinstance(prompt, ChatLog) else prompt
    return request.said_by_user() if isinstance(request, Conversation) else request or ""

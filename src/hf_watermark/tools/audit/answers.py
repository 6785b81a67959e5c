"""The answers that a study examines, wherever they came from, and the prompts to use if the user gives none."""

import itertools
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import NamedTuple

from hf_watermark.detection.conversation import ChatLog, Conversation, Prompt
from hf_watermark.tools.readers.corpus import Corpus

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


_TEXT = (resources.files("hf_watermark.tools.audit") / "prompts.txt").read_text(encoding="utf-8")
_BY_KIND = {kind: lines.splitlines() for kind, lines in re.findall(r"^\[(.+)\]\n((?:.+\n)+)", _TEXT, re.M)}

# Openings for a model to continue, and requests to a chat model.
DEFAULT_PROMPTS = tuple(_BY_KIND["opening"])
REQUESTS_BY_KIND = {kind: requests for kind, requests in _BY_KIND.items() if kind != "opening"}
# The kinds take turns, so that the first few requests are as varied as all.
CHAT_REQUESTS = [request for turn in itertools.zip_longest(*REQUESTS_BY_KIND.values()) for request in turn if request]
KIND_OF_REQUEST = {request: kind for kind, requests in REQUESTS_BY_KIND.items() for request in requests}
# English that was written before any key existed, and so is unmarked under every key.
UNMARKED_TEXT = " ".join(line for kind in ("essay", "mail", "list", "fact", "story") for line in _BY_KIND[kind])

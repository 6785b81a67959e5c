"""Requests and replies as plain data, the secrets that must be in neither, and the journal that keeps the replies."""

import json
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path
from typing import Any, NamedTuple

from hf_watermark._util.redaction import redacted
from hf_watermark._util.storing import naming
from hf_watermark.detection.conversation import Conversation, strings_in
from hf_watermark.tools.audit.answers import Answer, Failure, Sample

# A shorter credential, such as the API key "none", may be an ordinary word or number of a text.
_SHORTEST_IN_TEXT, _SHORTEST_IN_ERROR = 10, 4


class Request(NamedTuple):
    """The `body` lacks only the model's name."""

    route: str
    body: dict[str, Any]

    @classmethod
    def chat(cls, prompt: str | Conversation, **fields: Any) -> "Request":
        conversation = Conversation.asking(prompt)
        tools = {"tools": conversation.tools} if conversation.tools else {}
        return cls("/chat/completions", {"messages": list(map(_as_sent, conversation.messages)), **tools, **fields})


class Reply(NamedTuple):
    """The `texts` of a reply's choices and the `model` that it names, or else the `error` in words."""

    texts: list[str]
    model: str = ""
    error: str | None = None
    is_refusal: bool = False

    @property
    def text(self) -> str:
        return self.texts[0] if self.texts else ""


Send = Callable[[Sequence[Request]], list[Reply]]


class Secrets:
    """The watermark's keys, which no request may hold, and credentials, which no file or message may hold either."""

    def __init__(self, credentials: Sequence[str] = ()) -> None:
        self._credentials = sorted(set(credentials), key=len, reverse=True)

    def refuse_key_in(self, value: Any, what: str) -> None:
        if any(redacted(text) != text for text in strings_in(value)):
            raise ValueError(f"{what} holds the watermark's key, which must not leave this machine.")

    def hidden(self, text: str, *, in_error: bool = False) -> str:
        for credential in self._credentials:
            if len(credential) >= (_SHORTEST_IN_ERROR if in_error else _SHORTEST_IN_TEXT):
                text = text.replace(credential, "<secret>")
        return redacted(text)

    def hidden_in(self, sample: Sample) -> Sample:
        """Logs hold whatever users have pasted, and a folder may hold the key's own file."""
        answers = [
            Answer(self.hidden(answer.text), self.hidden(answer.prompt), answer.kind and self.hidden(answer.kind))
            for answer in sample.answers
        ]
        return Sample(answers, [Failure(self.hidden(failure.reason, in_error=True)) for failure in sample.failures])


def _as_sent(message: dict[str, Any]) -> dict[str, Any]:
    """The API takes a tool call's arguments only as a string of JSON."""
    calls = []
    for call in message.get("tool_calls", ()):
        arguments = call["function"]["arguments"]
        written = arguments if isinstance(arguments, str) else json.dumps(arguments or {}, default=str)
        calls.append(call | {"function": call["function"] | {"arguments": written}})
    return message | {"tool_calls": calls} if calls else message


def now() -> str:
    return datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


class Journal:
    """A file of JSON Lines, each with a request's digest, the time and the reply. Threads may share it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._entries: dict[str, tuple[str, Any]] = {}
        self._times_used: list[str] = []
        for line in path.read_bytes().splitlines() if path.exists() else ():
            # A line may have been cut off. Its request is then sent again.
            with suppress(ValueError, TypeError):
                name, time, reply = json.loads(line)
                self._entries[name] = str(time), reply

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    @property
    def first_time(self) -> str | None:
        """When the oldest of the replies that this run has used arrived."""
        return min(self._times_used, default=None)

    def get(self, name: str) -> Any:
        time, reply = self._entries[name]
        self._times_used.append(time)
        return reply

    def create(self) -> None:
        """Fail now, and not after the first answer, if the file cannot be written."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        os.close(os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o600))

    def add(self, name: str, reply: Any) -> None:
        with self._lock, naming(self.path), self.path.open("a", encoding="ascii") as file:
            self._times_used.append(time := now())
            # The line break comes first, so that a line that was cut off spoils no other.
            file.write("\n" + json.dumps([name, time, reply]))
            file.flush()
            os.fsync(file.fileno())

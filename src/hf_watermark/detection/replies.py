"""The replies of models' APIs. Each protocol is one class, which reads its whole replies and joins its streams."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Any, ClassVar, NamedTuple

from hf_watermark._util.decoding import Note
from hf_watermark.detection.conversation import Conversation, is_message, other_text_fields, written_by_assistant

Chunk = dict[str, Any]

_CUT_OFF = Note("The stream has no end, so it was cut off or a part is missing. What it has is checked.")
_MIXED = Note("Chunks of several answers are mixed, and do not name their answer. That may hide a mark.")
# A log may keep each chunk under one of the first names, and name its request under one of the second.
_WRAPPERS = ("chunk", "data", "event")
_REQUEST_IDS = ("request_id", "requestId", "stream_id", "trace_id", "correlation_id", "custom_id")
_ASSISTANT: Chunk = {"role": "assistant"}
# Each chunk may repeat these strings whole. Any other string in a delta goes on from the chunk before.
_LABELS = {"role", "id", "type", "name", "format", "signature", "thoughtSignature"}


class Answers(NamedTuple):
    """The assistant's `messages` in a reply. `description` says in words how it was read.

    The `unread` fields stand beside the messages, and hold a text that may be an answer.
    """

    messages: list[Chunk]
    description: str
    id: Any = None
    unread: Sequence[str] = ()
    notes: Sequence[Note] = ()

    @classmethod
    def of(cls, reply: Chunk, messages: list[Chunk], api: str, *read: str) -> "Answers":
        name = reply.get("id") or reply.get("responseId")
        return cls(messages, f"a response of {api}", name, other_text_fields(reply, *read))


class _Pieces(list[str]):
    """The pieces of a string. They are joined only at the end, so that time stays linear."""


class _Indexed(dict[Any, Any]):
    """The items of a list, such as tool calls, by the index that their chunks give."""


def _merge(whole: dict[str, Any], delta: dict[str, Any]) -> None:
    for name, value in delta.items():
        if isinstance(value, str) and name not in _LABELS:
            _slot(whole, name, _Pieces).append(value)
        elif isinstance(value, dict):
            _merge(_slot(whole, name, dict), value)
        elif isinstance(value, list):
            items = _slot(whole, name, _Indexed)
            for item in value:
                part = item if isinstance(item, dict) else {"text": item}
                _merge(items.setdefault(repr(part.get("index", ("next", len(items)))), {}), part)
        elif value not in (None, ""):
            whole[name] = value


def _slot(whole: dict[str, Any], name: str, kind: type) -> Any:
    if type(whole.get(name)) is not kind:
        whole[name] = kind()
    return whole[name]


def _joined(value: Any) -> Any:
    if isinstance(value, _Pieces):
        return "".join(value)
    if isinstance(value, _Indexed):
        return list(map(_joined, value.values()))
    return {name: _joined(inner) for name, inner in value.items()} if isinstance(value, dict) else value


def _objects(value: Any) -> list[Chunk]:
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def _object(value: Any) -> Chunk:
    return value if isinstance(value, dict) else {}


def _all_have(items: Any, *fields: str) -> bool:
    """Say whether it is a list of objects that each have one of the fields."""
    is_list = isinstance(items, list) and bool(items)
    return is_list and all(type(item) is dict and item.keys() & fields for item in items)


def are_messages(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(is_message, value))


class Stream(ABC):
    """The chunks of one answer so far. `first` is the row that held the first, with any wrapper around it."""

    # Whether a chunk that names no known answer belongs to one that is under way.
    has_nameless_chunks: ClassVar[bool] = False
    # The fields of a chunk that hold a piece of the answer.
    text_fields: ClassVar[tuple[str, ...]]

    def __init__(self, first: Chunk) -> None:
        self.first, self.num_chunks = first, 0
        self.has_ended = self.is_mixed = False
        self._fields: Chunk = {}
        self._parts: dict[str, Chunk] = {}

    @staticmethod
    @abstractmethod
    def answers_in(reply: Chunk) -> Answers | None:
        """Read a whole reply, if it is of this protocol."""

    @staticmethod
    @abstractmethod
    def has(chunk: Chunk) -> bool:
        """Say whether a chunk is of this protocol."""

    @staticmethod
    @abstractmethod
    def name_in(chunk: Chunk) -> Any:
        """Return what tells a chunk's answer from others, or None."""

    @staticmethod
    def opens(chunk: Chunk) -> bool:
        return False

    @staticmethod
    def is_filler(chunk: Chunk) -> bool:
        """Say whether a chunk only keeps the connection open or counts tokens, and so makes no answer."""
        return False

    def takes(self, chunk: Chunk) -> bool:
        """Say whether a chunk of this name goes on with this answer. Some servers give all answers one name."""
        return not self.has_ended

    def expects(self, chunk: Chunk) -> bool:
        """Say whether a chunk has the number that comes next."""
        return False

    def add(self, chunk: Chunk) -> None:
        self.num_chunks += 1
        self._add(chunk)

    @abstractmethod
    def _add(self, chunk: Chunk) -> None: ...

    @abstractmethod
    def _reply(self) -> Chunk: ...

    @property
    def is_whole_reply(self) -> bool:
        """Some APIs give a whole reply in the form of a last chunk."""
        return False

    def reply(self) -> Chunk:
        """Return the reply, with the fields that a log has put beside its first chunk."""
        wrapper = _wrapper_in(self.first)
        beside = {name: value for name, value in self.first.items() if name != wrapper} if wrapper else {}
        reply = beside | self._reply()
        return reply | ({"id": name} if (name := reply.get("id") or _request_in(self.first)) else {})

    @property
    def notes(self) -> list[Note]:
        return [_CUT_OFF] * (not self.has_ended) + [_MIXED] * self.is_mixed


class _WithChoices(Stream):
    """A protocol whose chunks list several answers to one request, each of which ends by itself."""

    field: ClassVar[str]
    reason: ClassVar[str]

    def takes(self, chunk: Chunk) -> bool:
        choices = _objects(chunk[self.field])
        return not any(self._choice(choice).get(self.reason) and not self._is_empty(choice) for choice in choices)

    def _choice(self, choice: Chunk) -> Chunk:
        return self._parts.get(repr(choice.get("index") or 0), {})

    def _add(self, chunk: Chunk) -> None:
        self._fields |= {name: value for name, value in chunk.items() if value}
        for choice in _objects(chunk[self.field]):
            whole = self._parts.setdefault(repr(choice.get("index") or 0), {})
            self._add_choice(whole, choice)
            whole[self.reason] = choice.get(self.reason) or whole.get(self.reason)
        self.has_ended = bool(self._parts) and all(whole[self.reason] for whole in self._parts.values())

    @abstractmethod
    def _add_choice(self, whole: Chunk, choice: Chunk) -> None: ...

    @staticmethod
    @abstractmethod
    def _is_empty(choice: Chunk) -> bool: ...

    def _choices(self) -> list[Chunk]:
        return [_joined(self._parts[index]) for index in sorted(self._parts, key=lambda index: index.zfill(9))]


class _Completions(_WithChoices):
    """OpenAI's Chat Completions, and the older Completions, whose choices have a `text`."""

    field, reason = "choices", "finish_reason"
    text_fields = ("content", "text", "reasoning", "reasoning_content")

    @staticmethod
    def answers_in(reply: Chunk) -> Answers | None:
        if not _all_have(reply.get("choices"), "message", "text"):
            return None
        messages = (choice.get("message") or {"content": choice.get("text")} for choice in reply["choices"])
        return Answers.of(reply, [_ASSISTANT | message for message in messages], "the Chat Completions API", "choices")

    @staticmethod
    def has(chunk: Chunk) -> bool:
        choices = _objects(chunk.get("choices"))
        if any(_object(choice.get("message")) and not choice.get("delta") for choice in choices):
            return False
        is_piece = any("delta" in choice or choice.keys() >= {"text", "finish_reason"} for choice in choices)
        return is_piece or (_Completions.is_filler(chunk) and bool(chunk.keys() & {"usage", "object"}))

    @staticmethod
    def name_in(chunk: Chunk) -> Any:
        return chunk.get("id")

    @staticmethod
    def is_filler(chunk: Chunk) -> bool:
        return bool(chunk.get("choices") == [] and chunk.get("object") != "chat.completion")

    @staticmethod
    def _is_empty(choice: Chunk) -> bool:
        delta = _object(choice.get("delta"))
        return not (choice.get("text") or any(value for name, value in delta.items() if name != "role"))

    def _add_choice(self, whole: Chunk, choice: Chunk) -> None:
        _merge(whole, {"message": choice["delta"]} if choice.get("delta") else {"text": choice.get("text")})
        if isinstance(choice.get("token_ids"), list):  # vLLM sends these on request.
            whole.setdefault("token_ids", []).extend(choice["token_ids"])

    @property
    def is_whole_reply(self) -> bool:
        choices = _objects(self.first.get("choices"))
        return self.num_chunks == 1 and self.has_ended and any("delta" not in choice for choice in choices)

    def _reply(self) -> Chunk:
        # `--field` may name the delta, as the user sees it in the file.
        choices = [
            choice | ({"delta": choice["message"]} if "message" in choice else {"text": choice.get("text", "")})
            for choice in self._choices()
        ]
        return self._fields | {"choices": choices}


class _Gemini(_WithChoices):
    field, reason = "candidates", "finishReason"
    # A chunk this long that starts an answer, and has no name, is a whole reply whose other fields were not kept.
    _WHOLE_CHARACTERS = 200
    text_fields = ("text",)

    @staticmethod
    def answers_in(reply: Chunk) -> Answers | None:
        if not _all_have(reply.get("candidates"), "content", "finishReason"):
            return None
        contents = (candidate.get("content") for candidate in reply["candidates"])
        parts = (content.get("parts") if isinstance(content, dict) else content for content in contents)
        return Answers.of(reply, [_ASSISTANT | {"parts": of_one} for of_one in parts], "the Gemini API", "candidates")

    @staticmethod
    def has(chunk: Chunk) -> bool:
        candidates = _objects(chunk.get("candidates"))
        is_piece = any(_object(item.get("content")) or "finishReason" in item for item in candidates)
        return is_piece or _Gemini.is_filler(chunk)

    @staticmethod
    def is_filler(chunk: Chunk) -> bool:
        return "usageMetadata" in chunk and not (chunk.get("candidates") or chunk.get("promptFeedback"))

    @staticmethod
    def name_in(chunk: Chunk) -> Any:
        return chunk.get("responseId") or chunk.get("response_id") or chunk.get("id")

    @staticmethod
    def _is_empty(choice: Chunk) -> bool:
        return not any(any(part.values()) for part in _objects(_object(choice.get("content")).get("parts")))

    def _add(self, chunk: Chunk) -> None:
        # Google's Python client writes its names with underscores.
        candidates = [{self.reason: item.get("finish_reason")} | item for item in _objects(chunk[self.field])]
        if self.num_chunks == 1 and not self.name_in(chunk):
            parts = (part for item in candidates for part in _objects(_object(item.get("content")).get("parts")))
            if sum(len(str(part.get("text"))) for part in parts) >= self._WHOLE_CHARACTERS:
                candidates = [item | {self.reason: item[self.reason] or "STOP"} for item in candidates]
        super()._add(chunk | {self.field: candidates})

    def _add_choice(self, whole: Chunk, choice: Chunk) -> None:
        parts = _slot(whole.setdefault("content", {"role": "model"}), "parts", _Indexed)
        for part in _objects(_object(choice.get("content")).get("parts")):
            last = parts.get(len(parts) - 1, {})
            goes_on = "text" in last and part.get("text") is not None and last.get("thought") == part.get("thought")
            if goes_on:
                _merge(last, part)
            elif isinstance(part.get("text"), str):
                _merge(parts.setdefault(len(parts), {}), part)
            else:
                parts[len(parts)] = part

    @property
    def is_whole_reply(self) -> bool:
        return self.num_chunks == 1 and self.has_ended and "candidates" in self.first

    def _reply(self) -> Chunk:
        return self._fields | {"candidates": self._choices()}


class _Ollama(Stream):
    _ESSENTIAL = frozenset(("response", "message", "thinking", "done", "done_reason"))
    text_fields = ("content", "response", "thinking")

    @staticmethod
    def answers_in(reply: Chunk) -> Answers | None:
        message, is_ollama = reply.get("message"), "done" in reply
        if isinstance(message, dict) and (is_ollama or message.get("role") == "assistant"):
            answers = Answers.of(reply, [_ASSISTANT | message], "Ollama", "message")
            return answers if is_ollama else answers._replace(description="one message")
        if not (is_ollama and isinstance(reply.get("response"), str)):
            return None
        message = _ASSISTANT | {"content": reply["response"], "thinking": reply.get("thinking")}
        return Answers.of(reply, [message], "Ollama", "response", "thinking")

    @staticmethod
    def has(chunk: Chunk) -> bool:
        has_text = isinstance(chunk.get("response"), str) or isinstance(chunk.get("message"), dict)
        # A list of tasks may have these fields too.
        is_of_model = chunk.keys() & {"model", "created_at", "eval_count"} or chunk.keys() <= _Ollama._ESSENTIAL
        return isinstance(chunk.get("done"), bool) and has_text and bool(is_of_model)

    @staticmethod
    def name_in(chunk: Chunk) -> Any:
        return chunk.get("model"), chunk.get("id"), "message" in chunk

    def _add(self, chunk: Chunk) -> None:
        self._fields |= chunk
        _merge(self._parts.setdefault("", {}), {name: chunk.get(name) for name in ("message", "response", "thinking")})
        self.has_ended = chunk["done"]
        # The last chunk counts the answer's tokens, and every other chunk has at least one.
        self.is_mixed = isinstance(count := chunk.get("eval_count"), int) and self.num_chunks > 1.2 * count + 5

    @property
    def is_whole_reply(self) -> bool:
        return self.num_chunks == 1 and self.has_ended and "done" in self.first

    def _reply(self) -> Chunk:
        return self._fields | dict(_joined(self._parts[""]))


class _Messages(Stream):
    """Anthropic's Messages. Only the first event names its answer."""

    has_nameless_chunks = True
    _EVENTS = ("message_start", "message_delta", "message_stop", "content_block_", "ping")
    text_fields = ("text", "thinking")

    @staticmethod
    def answers_in(reply: Chunk) -> Answers | None:
        is_answer = reply.get("role") == "assistant" and "content" in reply
        return Answers.of(reply, [reply], "the Messages API", *reply) if is_answer else None

    @staticmethod
    def has(chunk: Chunk) -> bool:
        return str(chunk.get("type")).startswith(_Messages._EVENTS)

    @staticmethod
    def name_in(chunk: Chunk) -> Any:
        return _object(chunk.get("message")).get("id") or chunk.get("message_id")

    @staticmethod
    def opens(chunk: Chunk) -> bool:
        return bool(chunk["type"] == "message_start")

    @staticmethod
    def is_filler(chunk: Chunk) -> bool:
        return bool(chunk["type"] == "ping")

    def _add(self, chunk: Chunk) -> None:
        self._fields |= _object(chunk.get("message"))
        self.has_ended = chunk["type"] == "message_stop"
        if chunk["type"] in ("content_block_start", "content_block_delta"):
            block = self._parts.setdefault(repr(chunk.get("index")), {})
            delta = {name: value for name, value in _object(chunk.get("delta")).items() if name != "type"}
            start = _object(chunk.get("content_block"))
            self.is_mixed |= bool(start and block)
            _merge(block, start | delta)

    def _reply(self) -> Chunk:
        blocks = [_joined(block) for block in self._parts.values()]
        for block in blocks:
            # A stream whose start is missing does not state the types of its blocks.
            block.setdefault("type", "thinking" if "thinking" in block else "text" if "text" in block else "tool_use")
            block["input"] = block.pop("partial_json", None) or block.get("input")
        return self._fields | {"role": "assistant", "content": blocks}


class _Responses(Stream):
    """OpenAI's Responses. Most events name only an item of the answer, and the last one repeats all of it."""

    has_nameless_chunks = True
    _ENDS = ("response.completed", "response.incomplete", "response.failed", "response.done")
    text_fields = ("delta",)

    @staticmethod
    def answers_in(reply: Chunk) -> Answers | None:
        output = reply.get("output")
        if not (isinstance(output, list) and (reply.get("object") == "response" or are_messages(output))):
            return None
        messages = [item if is_message(item) else _ASSISTANT | {"content": [item]} for item in output]
        return Answers.of(reply, messages, "the Responses API", "output", "output_text", "instructions")

    @staticmethod
    def has(chunk: Chunk) -> bool:
        return str(chunk.get("type")).startswith("response.")

    @staticmethod
    def name_in(chunk: Chunk) -> Any:
        name = _object(chunk.get("response")).get("id") or chunk.get("response_id")
        return name or chunk.get("item_id") or _object(chunk.get("item")).get("id")

    @staticmethod
    def opens(chunk: Chunk) -> bool:
        return bool(chunk["type"] == "response.created")

    def expects(self, chunk: Chunk) -> bool:
        last = self._fields.get("sequence_number")
        return isinstance(last, int) and chunk.get("sequence_number") == last + 1

    def _add(self, chunk: Chunk) -> None:
        kind = chunk["type"]
        self._fields |= _object(chunk.get("response")) | {"sequence_number": chunk.get("sequence_number")}
        self.has_ended = kind in self._ENDS
        if isinstance(chunk.get("delta"), str) and not kind.endswith("audio.delta"):
            place = repr([kind, *map(chunk.get, ("item_id", "output_index", "content_index", "summary_index"))])
            item_type = "reasoning" if "reasoning" in kind else "function_call" if "call" in kind else "output_text"
            field = "arguments" if item_type == "function_call" else "text"
            _merge(self._parts.setdefault(place, {"type": item_type}), {field: chunk["delta"]})

    @property
    def _is_repeated(self) -> bool:
        return self.has_ended and bool(self._fields.get("output"))

    @property
    def notes(self) -> list[Note]:
        return [] if self._is_repeated else super().notes

    def _reply(self) -> Chunk:
        output = self._fields["output"] if self._is_repeated else list(map(_joined, self._parts.values()))
        return self._fields | {"object": "response", "output": output}


_PROTOCOLS = (_Completions, _Gemini, _Ollama, _Messages, _Responses)
TEXT_FIELDS = sorted({name for protocol in _PROTOCOLS for name in protocol.text_fields})


def answers_in(reply: Chunk) -> Answers | None:
    """Read a whole reply. A row of a log may have the fields of several protocols, of which Ollama's say the least."""
    protocols = _Completions, _Responses, _Messages, _Gemini, _Ollama
    return next(filter(None, (protocol.answers_in(reply) for protocol in protocols)), None)


def texts_in(reply: Chunk) -> list[str]:
    """Return each choice's text with its reasoning and tool calls, as `detect` would read the saved reply.

    Raises:
        ValueError: if it is of no protocol that we know.
    """
    texts = []
    for part in [reply | {"choices": [choice]} for choice in reply.get("choices") or ()] or [reply]:
        if (answers := answers_in(part)) is None:
            raise ValueError("It holds no answer.")
        text, _ = written_by_assistant(Conversation.of(answers.messages))
        texts.append(text.encode(errors="replace").decode())
    return texts


def _protocol_of(chunk: Any) -> type[Stream] | None:
    protocol = next((known for known in _PROTOCOLS if known.has(chunk)), None) if isinstance(chunk, dict) else None
    # Fillers are dropped, so a row that only looks like one must not be.
    is_lookalike = protocol and protocol.is_filler(chunk) and ("text" in chunk or other_text_fields(chunk))
    return None if is_lookalike else protocol


def _wrapper_in(row: Chunk) -> str | None:
    return next((name for name in _WRAPPERS if name in row and _protocol_of(row[name])), None)


def _request_in(row: Chunk) -> Any:
    return next(filter(None, map(row.get, _REQUEST_IDS)), None)


def is_chunk(row: Chunk) -> bool:
    # Most rows of a corpus are none, and this is quick to see.
    may_be = not row.keys().isdisjoint(("choices", "candidates", "usageMetadata", "done", "type", *_WRAPPERS))
    return may_be and bool(_wrapper_in(row) or _protocol_of(row))


class Joiner:
    """Sorts chunks by the answer that they belong to."""

    def __init__(self) -> None:
        self._named: dict[Hashable, Stream] = {}
        self._names: dict[Stream, list[Hashable]] = {}
        # By protocol and request. The answer that has waited longest for a chunk comes first.
        self._under_way: dict[Hashable, dict[Stream, None]] = {}

    def add(self, row: Chunk) -> Stream | None:
        """Add a row that `is_chunk`. If it begins an answer, return that answer's stream.

        Raises:
            ValueError: if the chunk is nested too deeply.
        """
        chunk = row[wrapper] if (wrapper := _wrapper_in(row)) else row
        protocol = _protocol_of(chunk)
        if protocol is None or protocol.is_filler(chunk):
            return None
        request, given = (protocol, repr(_request_in(row))), protocol.name_in(chunk)
        name = None if given is None and protocol.has_nameless_chunks else (request, repr(given))
        stream = None if protocol.opens(chunk) else self._stream_for(chunk, name, request)
        new = None
        if stream is None:
            stream = new = protocol(row)
            self._names[stream] = [request]
        if name is not None and self._named.get(name) is not stream:
            self._named[name] = stream
            self._names[stream].append(name)
        try:
            stream.add(chunk)
        except RecursionError:
            raise ValueError("it is a chunk of a stream, but is nested too deeply.") from None
        if protocol.has_nameless_chunks:
            under_way = self._under_way.setdefault(request, {})
            under_way.pop(stream, None)
            under_way.update({} if stream.has_ended else {stream: None})
        return new

    def _stream_for(self, chunk: Chunk, name: Hashable, request: Hashable) -> Stream | None:
        if (named := self._named.get(name)) is not None and named.takes(chunk):
            return named
        under_way = self._under_way.get(request, {})
        numbered = [stream for stream in under_way if stream.expects(chunk)] if name is not None else []
        stream = numbered[0] if numbered else next(reversed(under_way), None)
        if stream is not None and len(numbered) != 1:
            # If a later answer has begun, this one was not cut off, and either may have got the other's chunks.
            for other in reversed(self._names):
                if other is stream:
                    break
                if self._names[other][0] == request:
                    other.is_mixed = stream.is_mixed = True
        return stream

    def close(self, stream: Stream) -> None:
        """Forget an answer, so that memory stays level. Any later chunk of it begins another."""
        request, *names = self._names.pop(stream)
        for name in names:
            if self._named.get(name) is stream:
                del self._named[name]
        with suppress(KeyError):
            self._under_way[request].pop(stream, None)
            if not self._under_way[request]:
                del self._under_way[request]


def streams_of(chunks: Iterable[Any]) -> list[Stream]:
    """Return the answers among some chunks, in the order in which they begin. Anything else is left out."""
    joiner = Joiner()
    return [new for row in chunks if isinstance(row, dict) and is_chunk(row) and (new := joiner.add(row))]

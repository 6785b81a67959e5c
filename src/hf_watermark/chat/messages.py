"""Brings chat messages into the form that transformers' templates take, from those of OpenAI, Anthropic and others."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

Message = dict[str, Any]

_ROLES = {
    **dict.fromkeys(("assistant", "model", "gpt", "ai", "function_call", "bot", "chatbot", "llm"), "assistant"),
    **dict.fromkeys(("chatgpt", "claude", "gemini", "bard", "bing", "copilot"), "assistant"),
    **dict.fromkeys(("tool", "function", "observation", "ipython"), "tool"),
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("system", "developer"), "system"),
}
KNOWN_ROLES = frozenset(_ROLES.values())
_TEXTS = ("text", "output_text", "input_text", "reasoning_text", "summary_text", "refusal", None)
_TEXT_FIELDS = ("text", "refusal", "transcript", "value")
_THOUGHTS = ("thinking", "reasoning", "reasoning.text", "reasoning.summary")
_CALLS = ("tool_use", "server_tool_use", "mcp_tool_use", "function_call", "tool_call", "tool-call", "custom_tool_call")
_RESULTS = ("tool_result", "function_call_output", "custom_tool_call_output")
# Gemini, Bedrock and OpenAI's calls name a part's kind by its only field.
_WRAPPED_CALLS = ("function", "custom", "functionCall", "function_call", "toolUse")
# A message's fields that hold parts, and those that hold a thought.
_PART_FIELDS = ("refusal", "audio", "tool_calls", "function_call", "thinking_blocks", "reasoning_details")
_THOUGHT_FIELDS = ("reasoning_content", "reasoning", "thinking")
# In a field that we do not know, a shorter string is taken for an id or a setting.
SHORTEST_TEXT, _SHORTEST_PHRASE = 200, 40
# Addresses, pictures, signatures and encrypted thoughts are long too.
_ENCODED = re.compile(r"(?:data:|https?://)\S*|[\w+/=.:-]*", re.ASCII)


def is_message(value: object) -> bool:
    """The Responses API lists thoughts, calls and their results beside the messages, with no role."""
    if not isinstance(value, Mapping):
        return False
    return "role" in value or "from" in value or value.get("type") in ("reasoning", *_CALLS, *_RESULTS)


@dataclass
class Parts:
    """The parts of one message by kind, and the types of those that were `left_out` for holding no known text."""

    texts: list[str] = field(default_factory=list)
    thoughts: list[str] = field(default_factory=list)
    calls: list[dict[str, Any]] = field(default_factory=list)
    results: list[Message] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)

    def add(self, content: object) -> "Parts":
        for part in content if isinstance(content, list | tuple) else [content]:
            if isinstance(part, str):
                self.texts.append(part)
            elif isinstance(part, Mapping):
                self._add_part({name: value for name, value in part.items() if value is not None})
        return self

    def add_thoughts(self, contents: Iterable[object]) -> None:
        """Gateways repeat a thought under several names."""
        for thought in map(_text_of, filter(None, contents)):
            if not any(thought in earlier for earlier in self.thoughts):
                self.thoughts.append(thought)

    def _add_part(self, part: dict[str, Any]) -> None:
        part_type, wrapped = part.get("type"), _first(part, *_WRAPPED_CALLS)
        if (
            part_type in _CALLS
            or isinstance(wrapped, Mapping)
            or (part_type is None and part.keys() & {"arguments", "args"})
        ):
            call = wrapped if isinstance(wrapped, Mapping) else part
            function = {"name": str(call.get("name", "")), "arguments": _first(call, "arguments", "input", "args")}
            self.calls.append({"type": "function", "function": function, **_named(id=_first(part, "call_id", "id"))})
        elif part_type in _THOUGHTS or part.get("thought") is True:
            self.add_thoughts(map(part.get, ("thinking", "text", "content", "summary")))
        elif part_type in _RESULTS:
            number = _named(tool_call_id=_first(part, "tool_use_id", "call_id"))
            self.results.append({"role": "tool", "content": _text_of(_first(part, "content", "output")), **number})
        elif part_type in _TEXTS and part.keys() & _TEXT_FIELDS:
            self.add(_first(part, *_TEXT_FIELDS))
        elif part:
            self.left_out.append(str(part_type or next(iter(part)))[:40])


def standard_messages(given: Mapping[str, Any], left_out: dict[str, set[str]]) -> Iterator[Message]:
    """Yield the message, after any results of tools that it holds. Note by role which types of part are `left_out`."""
    if role := str(given.get("role") or given.get("from") or "").strip().lower():
        parts = _parts_of(given)
    else:
        parts = Parts().add(given)
    role = _ROLES.get(role, role or "assistant")
    left_out.setdefault(role, set()).update(parts.left_out)
    yield from parts.results
    text, thought = _joined(parts.texts), "\n\n".join(filter(None, parts.thoughts))
    if text or thought or parts.calls or not parts.results:
        names = {name: given.get(name) for name in ("name", "tool_call_id") if given.get("role")}
        yield {"role": role, "content": text, **_named(reasoning_content=thought, tool_calls=parts.calls, **names)}


def strings_in(value: Any) -> Iterator[str]:
    """JSON may be nested too deeply to recurse."""
    pending = [value]
    while pending:
        if isinstance(value := pending.pop(), str):
            yield value
        elif isinstance(value, dict | list):
            pending += reversed(value.values() if isinstance(value, dict) else value)


def other_text_fields(fields: Mapping[str, Any], *known: str, read: str = "") -> list[str]:
    """Return the names of the fields that are not `known`, and hold a text, however deep, other than that `read`."""

    def length_of(value: Any) -> int:
        """A text may be in pieces, such as the turns of a chat."""
        phrases = (string for string in strings_in(value) if len(string) >= _SHORTEST_PHRASE and string != read)
        return sum(len(phrase) for phrase in phrases if not _ENCODED.fullmatch(phrase))

    return [str(name)[:40] for name in fields if name not in known and length_of(fields[name]) >= SHORTEST_TEXT]


def _parts_of(message: Mapping[str, Any]) -> Parts:
    parts, main = (
        Parts(),
        next((name for name in ("content", "value", "parts", "text") if message.get(name)), "content"),
    )
    parts.add_thoughts(map(message.get, _THOUGHT_FIELDS))
    for name in (main, *_PART_FIELDS):
        parts.add(message.get(name))
    parts.left_out += other_text_fields(message, main, *_PART_FIELDS, *_THOUGHT_FIELDS)
    return parts


def _first(values: Mapping[str, Any], *names: str) -> Any:
    return next((values[name] for name in names if values.get(name)), None)


def _named(**values: Any) -> dict[str, Any]:
    """Templates ask whether a field is defined, so an empty one is left out."""
    return {name: value for name, value in values.items() if value}


def _text_of(content: object) -> str:
    return _joined(Parts().add(content).texts)


def _joined(texts: list[str]) -> str:
    """Parts may be the pieces of one stream, or paragraphs."""
    joined = ""
    for text in filter(None, texts):
        joined += "\n\n" * bool(joined and joined[-1] in ".!?:" and text[0].isupper()) + text
    return joined

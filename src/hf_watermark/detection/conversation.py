"""A conversation as a prompt, and as a log whose assistant's turns are tested.

Messages are brought into the form that transformers' templates take, from those of OpenAI, Anthropic and others.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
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


# More than a helper model's window holds.
_CHARACTERS_OF_HISTORY = 20_000
_PROBE: Message = {"role": "user", "content": "Is this text in the prompt?"}


@dataclass(frozen=True)
class Conversation:
    """`messages` and `tools` as templates take them. `left_out` has, by role, the types of part that held no text."""

    messages: Sequence[Message]
    tools: Sequence[Any] | None = None
    left_out: Mapping[str, set[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, messages: Sequence[Mapping[str, Any]], tools: Sequence[Any] | None = None) -> "Conversation":
        left_out: dict[str, set[str]] = {}
        standard = [message for given in messages for message in standard_messages(given, left_out)]
        return cls(standard, tools or None, left_out)

    @classmethod
    def asking(cls, request: "str | Conversation") -> "Conversation":
        """Take a text for a user's message."""
        return cls([{"role": "user", "content": request}]) if isinstance(request, str) else request

    def with_system(self, text: str | None) -> "Conversation":
        """Put a system message first, unless there is one."""
        if text is None or any(message["role"] == "system" for message in self.messages):
            return self
        return replace(self, messages=[{"role": "system", "content": text}, *self.messages])

    def unanswered(self) -> "Conversation":
        """Drop the assistant's last turns, so that it is its turn."""
        end = max((n + 1 for n, message in enumerate(self.messages) if message["role"] != "assistant"), default=0)
        return self if end == len(self.messages) else replace(self, messages=self.messages[:end])

    def said_by_user(self) -> str:
        contents = (message["content"] for message in self.messages if message["role"] == "user")
        return "\n\n".join(filter(None, contents))

    def as_prompt(self, tokenizer: Any) -> str:
        """Apply the tokenizer's chat template, and open the assistant's turn."""
        if not tokenizer.chat_template:
            raise ValueError("This tokenizer has no chat template. Leave out --chat, or use a chat model.")
        messages = list(map(_with_parsed_calls, self.messages))
        if _takes_only_parts(tokenizer):
            messages = list(map(_with_parts, messages))
        return str(self._templated(tokenizer, messages, tokenize=False))

    def as_ids(self, tokenizer: Any) -> list[int]:
        """The same as token ids."""
        if has_built_in_chats(tokenizer):
            return list(self._templated(tokenizer, list(self.messages), return_dict=True)["input_ids"])
        return list(tokenizer(self.as_prompt(tokenizer), add_special_tokens=False, verbose=False)["input_ids"])

    def _templated(self, tokenizer: Any, messages: list[Message], **options: bool) -> Any:
        tools = {"tools": self.tools} if self.tools else {}
        try:
            return tokenizer.apply_chat_template(messages, add_generation_prompt=True, **options, **tools)
        except Exception as error:  # A template is a program, and fails in any way.
            raise ValueError(f"The chat template refuses this conversation: {error}") from None


def has_built_in_chats(tokenizer: Any) -> bool:
    """Mistral's tokenizers have no template. They encode a chat themselves, with tokens that no text can spell."""
    return any(base.__name__ == "MistralCommonBackend" for base in type(tokenizer).__mro__)


def _takes_only_parts(tokenizer: Any) -> bool:
    """Some templates of vision models want a message's content as a list of parts, and drop a plain text in silence."""

    def shows(message: Message) -> bool:
        with suppress(Exception):
            return _PROBE["content"] in tokenizer.apply_chat_template([message], tokenize=False)
        return False

    return not shows(_PROBE) and shows(_with_parts(_PROBE))


def _with_parts(message: Message) -> Message:
    return message | {"content": [{"type": "text", "text": message["content"]}]}


@dataclass(frozen=True)
class ChatLog:
    """The turns that an assistant wrote in a conversation: their `numbers` there, and their `starts` in a text."""

    conversation: Conversation
    numbers: Sequence[int]
    starts: Sequence[int]

    def after(self, history: Conversation) -> "ChatLog":
        messages = self.conversation.messages
        skipped = int(messages[0]["role"] == "system")
        joined = replace(history, messages=[*history.messages, *messages[skipped:]])
        return ChatLog(joined, [len(history.messages) + number - skipped for number in self.numbers], self.starts)

    def prompts(self) -> Iterator[Conversation]:
        """Yield what came before each turn. A long history keeps its system message and its latest exchanges."""
        messages = self.conversation.messages
        opening = [message for message in messages[:1] if message["role"] == "system"]
        for number in self.numbers:
            first, size = number, 0
            while first > len(opening) and (size < _CHARACTERS_OF_HISTORY or messages[first]["role"] != "user"):
                first -= 1
                size += len(messages[first]["content"]) + 20
            yield replace(self.conversation, messages=[*opening, *messages[first:number]])


Prompt = str | Conversation | ChatLog | None


def has_logs(prompts: Sequence[Prompt]) -> bool:
    return ChatLog in map(type, prompts)


def written_by_assistant(conversation: Conversation) -> tuple[str, ChatLog]:
    """Return all that the assistant wrote, with blank lines between the pieces, and where each turn starts in that."""
    answers = {n: message for n, message in enumerate(conversation.messages) if message["role"] == "assistant"}
    turns = {n: "\n\n".join(_pieces(message)) for n, message in answers.items()}
    turns = {number: text for number, text in turns.items() if text}
    starts = [0]
    for text in turns.values():
        starts.append(starts[-1] + len(text) + 2)
    return "\n\n".join(turns.values()), ChatLog(conversation, list(turns), starts[:-1])


def _pieces(message: Message) -> Iterator[str]:
    yield from filter(None, (message.get("reasoning_content"), message["content"]))
    for call in message.get("tool_calls", ()):
        if arguments := call["function"]["arguments"]:
            # Some models write a call as JSON, and others write its strings as they are. The log does not say which.
            yield arguments if isinstance(arguments, str) else json.dumps(arguments, ensure_ascii=False, default=str)
            parsed, is_ascii = _parsed(arguments), isinstance(arguments, str) and "\\u" in arguments
            if is_ascii and parsed is not arguments:  # The server may have escaped letters that the model wrote out.
                yield json.dumps(parsed, ensure_ascii=False).encode(errors="replace").decode()
            strings = () if parsed is arguments and isinstance(parsed, str) else strings_in(parsed)
            yield from (string for string in strings if json.dumps(string, ensure_ascii=False) != f'"{string}"')


def _parsed(arguments: Any) -> Any:
    with suppress(ValueError, TypeError, RecursionError):
        return json.loads(arguments)
    return arguments or {}


def _with_parsed_calls(message: Message) -> Message:
    """APIs hold a call's arguments as JSON, which a template would encode a second time."""
    calls = [
        call | {"function": call["function"] | {"arguments": _parsed(call["function"]["arguments"])}}
        for call in message.get("tool_calls", ())
    ]
    return message | {"tool_calls": calls} if calls else message

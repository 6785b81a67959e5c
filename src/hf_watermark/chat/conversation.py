"""A conversation as a prompt, and as a log whose assistant's turns are tested."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from hf_watermark.chat.messages import Message, standard_messages, strings_in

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

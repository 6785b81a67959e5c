"""What a row holds for a job, in which of its fields: a text to test with its prompt, or a prompt to answer."""

import json
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from hf_watermark._util.decoding import Note
from hf_watermark.detection.conversation import KNOWN_ROLES, Conversation, Prompt, is_message, written_by_assistant
from hf_watermark.tools.readers import rows
from hf_watermark.tools.readers.rows import FieldError

_ONLY_THE_USER = Note("The model gets only the user's turns of a chat.", "Pass --chat to give it all of them.")
_ANSWERED = Note("A chat ends with the assistant's turn, which is left out and written anew.")
_AS_IDS = Note("The field is read as token ids, which are scored as they are.")
_IDS = re.compile(r"\[\[?\s*-?\d{1,12}(?:[,\s]+-?\d{1,12}){7,}\s*\]\]?")
_SHORTENED_IDS = re.compile(r"\[[\[\d,\s]+\.\.\.[\d,\s]+\]\]?")

# From token ids to their text.
Decode = Callable[[list[int]], str]
# What requests hold beside their messages.
OF_REQUEST = ("tools", "system")


class Content(NamedTuple):
    """A text that `is_extracted` was put together from the turns of a chat."""

    text: str
    prompt: Prompt
    is_extracted: bool
    notes: list[Note]


def text_to_test(
    fields: dict[str, Any], field: str, prompt_field: str | None, *, chat: bool, decode: Decode | None = None
) -> Content:
    """With `chat`, each turn of a log has the turns before it for its prompt. With `decode`, ids are a text too."""
    ids = decode and _token_ids(_value_at(fields, field))
    content = checked_text(decode(ids), field) if decode and ids else content_in(fields, field)
    prompt = None if prompt_field is None else content_in(fields, prompt_field, as_chat=chat, option="--prompt-field")
    prompt = prompt.unanswered() if isinstance(prompt, Conversation) else prompt
    if isinstance(content, str):
        return Content(content, prompt, bool(ids), [_AS_IDS] * bool(ids))
    text, log = written_by_assistant(content)
    # A reply that is stored apart from its request has no turn of the user's.
    if isinstance(prompt, Conversation) and not content.said_by_user():
        log = log.after(prompt)
    notes = _left_out(content, "assistant") + _unknown_roles(content)
    if not text:
        said = [f"the chat in its field {field!r} has no text from the assistant.", *(note.text for note in notes)]
        raise ValueError(" ".join(said))
    return Content(checked_text(text, field), log if chat else prompt, True, notes)


def _token_ids(value: Any) -> list[int] | None:
    """A table's cell holds them as JSON, or as NumPy prints them. `generate()` gives a batch of one."""
    if isinstance(value, str) and _SHORTENED_IDS.fullmatch(value):
        raise ValueError("it holds token ids whose middle was left out when they were printed. Save them as JSON.")
    if isinstance(value, str) and _IDS.fullmatch(value):
        return list(map(int, re.findall(r"-?\d+", value)))
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    return value if isinstance(value, list) and all(type(item) is int for item in value) else None


def _unknown_roles(conversation: Conversation) -> list[Note]:
    roles = {message["role"][:40] for message in conversation.messages} - KNOWN_ROLES
    listed = ", ".join(map(repr, sorted(roles)[:10]))
    return [Note(f"Turns of these unknown roles are not read: {listed}.", "Call the model's role assistant.")] * bool(
        roles
    )


def prompt_to_answer(fields: dict[str, Any], field: str, *, chat: bool) -> Content:
    """The text is what the user wrote. With `chat`, the prompt is the whole conversation."""
    content = content_in(fields, field, as_chat=chat)
    if isinstance(content, str):
        return Content(content, None, False, [])
    text, prompt = checked_text(content.said_by_user(), field), content.unanswered()
    if not (text or (chat and any(message["role"] == "user" for message in prompt.messages))):
        raise ValueError(f"the chat in its field {field!r} has no text from the user.")
    if not chat:
        has_other_turns = any(message["role"] != "user" for message in prompt.messages)
        return Content(text, None, True, [_ONLY_THE_USER] * has_other_turns)
    checked_text("".join(message["content"] for message in prompt.messages), field)
    return Content(text, prompt, True, [_ANSWERED] * (prompt is not content) + _left_out(content, *content.left_out))


def _left_out(conversation: Conversation, *roles: str) -> list[Note]:
    part_types = sorted({part_type for role in roles for part_type in conversation.left_out.get(role, ())})
    return [Note(f"Parts of a chat's messages are not read: {', '.join(part_types[:10])}.")] if part_types else []


def content_in(
    fields: dict[str, Any], wanted: str, *, as_chat: bool = False, option: str = "--field"
) -> str | Conversation:
    """Return the field's text, or its chat with the request's tools. `as_chat` takes a text for a user's message."""
    value = _value_at(fields, wanted, option)
    if (messages := _messages(value)) is None:
        if value is None:
            raise ValueError(f"its field {wanted!r} holds null, not text.")
        if not isinstance(value, str):
            inner = next(iter(value), None) if type(value) is dict else None
            inside = "" if inner is None else f" Name a field inside it, such as {wanted}.{inner}."
            raise FieldError(f"its field {wanted!r} holds {type(value).__name__}, not text.{inside}")
        if not as_chat:
            return checked_text(value, wanted)
        messages = [{"role": "user", "content": checked_text(value, wanted)}]
    tools, system = (_beside(fields, wanted, name) for name in OF_REQUEST)
    if system and not any(message.get("role") == "system" for message in messages):
        messages = [{"role": "system", "content": system}, *messages]
    tools = from_json(tools)
    try:
        return Conversation.of(messages, tools if isinstance(tools, list) else None)
    except RecursionError:
        raise ValueError(f"the chat in its field {wanted!r} is nested too deeply.") from None


def checked_text(text: str, wanted: str) -> str:
    if len(text) > rows.MAX_RECORD_CHARACTERS:
        raise ValueError(rows.TOO_LARGE)
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError(f"its field {wanted!r} is not valid Unicode: it holds half of a surrogate pair.") from None
    return text


def group_in(fields: dict[str, Any], wanted: str) -> str | int:
    value = _value_at(fields, wanted, "--group-by")
    if type(value) is int:
        return value
    if isinstance(value, dict | list) or value is None or value != value or not str(value).strip():
        raise ValueError(f"its field {wanted!r} names no group.")
    if isinstance(value, float) and value.is_integer():
        return int(value)
    # Names that look the same are one group, however their accents are encoded.
    return unicodedata.normalize("NFC", checked_text(str(value).strip(), wanted))


def name_in(fields: dict[str, Any], wanted: str) -> str:
    """A customer's number is a name too. Lists of names are read without the white space around them, so this is."""
    value = _value_at(fields, wanted, "--derive-field")
    name = str(value) if type(value) is int else value
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise ValueError(f"its field {wanted!r} holds no name to derive a key for.")
    return name.strip()


def _value_at(value: Any, path: str, option: str = "--field") -> Any:
    """A name with dots in it is taken whole before it is taken for a path. `option` is the one that named it."""
    rest = path
    while rest:
        value = from_json(value)
        step, _, after = rest.partition(".")
        if isinstance(value, dict):
            if rest in value:
                return value[rest]
            names = [str(name) for name in value]
            if (column := rows.column_of(names, rest)) is None:
                raise rows.no_such_column([path.removesuffix(rest) + name for name in names], path, option)
            value, rest = value[column], "" if rows.column_named(names, rest) else after
        elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value, rest = value[int(step)], after
        else:
            raise FieldError(f"it has no field {path!r}: {path.removesuffix(rest)[:-1]!r} has no part {step!r}.")
    return value


def _beside(fields: dict[str, Any], wanted: str, name: str) -> Any:
    parent = "" if wanted in fields else wanted.rpartition(".")[0]
    with suppress(ValueError):
        holder = from_json(_value_at(fields, parent))
        return holder.get(name) if isinstance(holder, dict) and wanted != name else None
    return None


def from_json(value: Any) -> Any:
    """Tables hold nested values as JSON."""
    if isinstance(value, str):
        with suppress(ValueError, RecursionError):
            return json.loads(value)
    return value


def _messages(value: Any) -> list[dict[str, Any]] | None:
    if isinstance(value, str) and value.startswith(('[{"role"', '[{"content"')):
        value = from_json(value)
    messages = [value] if isinstance(value, dict) else value
    return messages if isinstance(messages, list) and messages and all(map(is_message, messages)) else None

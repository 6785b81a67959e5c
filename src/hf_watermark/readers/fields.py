"""Takes the text out of a row: from a plain or nested field, or from the chat messages in one."""

import json
from contextlib import suppress
from typing import Any

from hf_watermark.readers.inputs import rows
from hf_watermark.readers.inputs.rows import FieldError

# ShareGPT and Gemini have names of their own.
_ROLES = {"assistant": ("assistant", "model", "gpt"), "user": ("user", "human")}
_TEXT_PARTS = ("text", "output_text", "input_text", None)


def text_in(fields: dict[str, Any], wanted: str, role: str) -> tuple[str, bool]:
    """Return the text, and whether it was put together from the turns of this `role` in a chat."""
    value = _value_at(fields, wanted)
    messages = _messages(value)
    text = value if messages is None else _turns(messages, wanted, role)
    if text is None:
        raise ValueError(f"its field {wanted!r} holds null, not text.")
    if not isinstance(text, str):
        inside = f" Name a field inside it, such as {wanted}.{next(iter(text))}." if text and type(text) is dict else ""
        raise FieldError(f"its field {wanted!r} holds {type(text).__name__}, not text.{inside}")
    if len(text) > rows.MAX_RECORD_CHARACTERS:
        raise ValueError(rows.TOO_LARGE)
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError(f"its field {wanted!r} is not valid Unicode: it holds half of a surrogate pair.") from None
    return text, messages is not None


def name_in(fields: dict[str, Any], wanted: str) -> str:
    """A customer's number is a name too. Lists of names are read without the white space around them, so this is."""
    value = _value_at(fields, wanted)
    name = str(value) if type(value) is int else value
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise ValueError(f"its field {wanted!r} holds no name to derive a key for.")
    return name.strip()


def _value_at(value: Any, path: str) -> Any:
    """A name with dots in it is taken whole before it is taken for a path."""
    rest = path
    while rest:
        if isinstance(value, str):  # Tables hold nested values as JSON.
            with suppress(ValueError, RecursionError):
                value = json.loads(value)
        step, _, after = rest.partition(".")
        if isinstance(value, dict):
            if rest in value:
                return value[rest]
            names = [str(name) for name in value]
            if (column := rows.column_of(names, rest)) is None:
                raise rows.no_such_column([path.removesuffix(rest) + name for name in names], path)
            value, rest = value[column], "" if rows.column_named(names, rest) else after
        elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value, rest = value[int(step)], after
        else:
            raise FieldError(f"it has no field {path!r}: {path.removesuffix(rest)[:-1]!r} has no part {step!r}.")
    return value


def _messages(value: Any) -> list[dict[str, Any]] | None:
    if isinstance(value, str) and value.startswith(('[{"role"', '[{"content"')):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    messages = [value] if isinstance(value, dict) else value
    if isinstance(messages, list) and messages:
        return messages if all(isinstance(one, dict) and ("role" in one or "from" in one) for one in messages) else None
    return None


def _turns(messages: list[dict[str, Any]], wanted: str, role: str) -> str:
    own = [one for one in messages if str(one.get("role") or one.get("from")).lower() in _ROLES[role]]
    turns = [_content(one.get("content") or one.get("value") or one.get("parts")) for one in own]
    if not any(turns):
        raise ValueError(f"the chat in its field {wanted!r} has no text from the {role}.")
    return "\n\n".join(filter(None, turns))


def _content(content: Any) -> str:
    """Pictures and calls of tools are no text."""
    parts = content if isinstance(content, list) else [content]
    texts = (part.get("text") if isinstance(part, dict) and part.get("type") in _TEXT_PARTS else part for part in parts)
    joined = ""
    for text in texts:
        if isinstance(text, str) and text:
            # Parts may be the pieces of one stream, or paragraphs.
            joined += "\n\n" * bool(joined and joined[-1] in ".!?:" and text[0].isupper()) + text
    return joined

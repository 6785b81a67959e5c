"""Finds the conversation in a row of a log or an export, where the user has named no field."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hf_watermark.chat.messages import is_message, other_text_fields
from hf_watermark.readers.contents import OF_REQUEST

_Row = dict[str, Any]
# The columns that a table of chats may have.
CHAT_COLUMNS = ("messages", "conversations", "conversation")


class Chat(NamedTuple):
    """`request` holds the `messages`, and any tools. `kind` says in words how the row was read.

    The `unread` fields stand beside the messages, and hold a text that may be an answer.
    """

    request: _Row
    description: str
    id: Any = None
    unread: Sequence[str] = ()


def chat_in(row: _Row) -> Chat | None:
    try:
        return _in_batch_result(row) if "custom_id" in row and "messages" not in row else _in_row(row)
    except (AttributeError, TypeError, LookupError, RecursionError):
        raise ValueError("it looks like a chat's log, but its parts are not as they should be.") from None


def _in_row(row: _Row) -> Chat | None:
    if isinstance(row.get("mapping"), dict):
        messages = list(_of_tree(row["mapping"], row.get("current_node")))
        return Chat({"messages": messages}, "a ChatGPT export, with all its branches", row.get("conversation_id"))
    if isinstance(row.get("chat_messages"), list):
        messages = [{"role": message["sender"], "content": _content_of(message)} for message in row["chat_messages"]]
        return Chat({"messages": messages}, "a Claude export", row.get("uuid"))
    asked = next((row[name] for name in CHAT_COLUMNS if _are_messages(row.get(name))), None)
    if (answers := _answers_in(row)) is not None:
        return Chat(row | {"messages": [*(asked or ()), *answers[0]]}, answers[1])
    if asked is None:
        return None
    # A log may keep the last answer beside the messages that asked for it.
    reply = row.get("response")
    if isinstance(reply, dict) and isinstance(reply.get("body"), dict):
        reply = reply["body"]
    answers = _answers_in(reply) if isinstance(reply, dict) else None
    last = [{"role": "assistant", "content": reply}] if isinstance(reply, str) else answers[0] if answers else []
    read = [name for name in CHAT_COLUMNS if row.get(name) is asked] + ["response"] * bool(last)
    unread = other_text_fields(row, *read, *OF_REQUEST)
    return Chat(row | {"messages": [*asked, *last]}, "a list of messages", unread=unread)


def _answers_in(row: _Row) -> tuple[list[_Row], str] | None:
    choices, output = row.get("choices"), row.get("output")
    if (
        isinstance(choices, list)
        and choices
        and all(isinstance(item, dict) and item.keys() & {"message", "text"} for item in choices)
    ):
        messages = [{"role": "assistant"} | (item.get("message") or {"content": item.get("text")}) for item in choices]
        return messages, "a response of the Chat Completions API"
    if isinstance(output, list) and (row.get("object") == "response" or _are_messages(output)):
        messages = [item if is_message(item) else {"role": "assistant", "content": [item]} for item in output]
        return messages, "a response of the Responses API"
    if row.get("role") == "assistant" and "content" in row:
        return [row], "a response of the Messages API"
    return None


def _in_batch_result(row: _Row) -> Chat | None:
    outer = row.get("response") or row.get("result") or {}
    body = (outer.get("body") or outer.get("message") or outer) if isinstance(outer, dict) else {}
    if (chat := _in_row(body)) is not None:
        return Chat(chat.request, "a batch's result")
    if row.get("error") or body.get("error") or body.get("type") in ("errored", "canceled", "expired"):
        raise ValueError("it is a batch's request that failed, and has no answer.")
    return None


def _are_messages(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(is_message, value))


def _content_of(message: _Row) -> Any:
    """Newer exports have parts, and repeat them as `text`."""
    parts = message.get("content") or []
    return parts if any(part.get("text") for part in parts) else [*parts, message.get("text") or ""]


def _of_tree(nodes: dict[str, _Row], current: str | None) -> Iterator[_Row]:
    """Yield the branch that was last shown, and then the others: their answers were written too."""
    shown: dict[str, None] = {}
    while current in nodes and current not in shown:
        shown[current] = None
        current = nodes[current].get("parent")
    for name in dict.fromkeys([*reversed(shown), *nodes]):
        if message := nodes[name].get("message"):
            content = message.get("content") or {}
            thoughts = [{"type": "thinking", "thinking": part.get("content")} for part in content.get("thoughts") or ()]
            parts = [*thoughts, *(content.get("parts") or ()), content.get("text"), content.get("content")]
            yield {"role": message["author"]["role"], "content": parts}

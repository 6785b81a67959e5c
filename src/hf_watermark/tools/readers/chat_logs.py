"""Finds the conversation in a row of a log or an export, where the user has named no field."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hf_watermark._util.decoding import Note
from hf_watermark.detection.conversation import other_text_fields
from hf_watermark.detection.replies import Answers, answers_in, are_messages, streams_of
from hf_watermark.tools.readers.contents import OF_REQUEST, from_json
from hf_watermark.tools.readers.json_records import Events, events_in, is_event_stream

_Row = dict[str, Any]
# The fields that hold a request's messages. Gemini's are the `contents`.
_MESSAGES = ("messages", "conversations", "conversation", "contents")
# Gateways keep a request and its reply side by side, under one of these names each.
_REQUESTS = ("request", "request_body", "requestBody")
_REPLIES = ("response", "response_body", "responseBody", "chunks")
# The columns that a table of chats may have.
CHAT_COLUMNS = (*_MESSAGES, *_REPLIES, "choices", "candidates")


class Chat(NamedTuple):
    """`request` holds the `messages`, and any tools. `description` says in words how the row was read.

    The `unread` fields stand beside the messages, and hold a text that may be an answer.
    """

    request: _Row
    description: str
    id: Any = None
    unread: Sequence[str] = ()
    notes: Sequence[Note] = ()


def chat_in(row: _Row) -> Chat | None:
    try:
        return _in_batch_result(row) if "custom_id" in row and "messages" not in row else _in_row(row)
    except (AttributeError, TypeError, LookupError, RecursionError):
        raise ValueError("it looks like a chat's log, but its parts are not as they should be.") from None


def chat_in_stream(text: str) -> Chat | None:
    """Return the answers in a text that is a saved stream of a protocol that we know."""
    chat = chat_in({"response": text}) if is_event_stream(text) else None
    return chat and chat._replace(description="a stream of events", id=None)


def _in_row(row: _Row) -> Chat | None:
    return _in_export(row) or _in_log(row)


def _in_export(row: _Row) -> Chat | None:
    if isinstance(row.get("mapping"), dict):
        nodes = _in_order(row["mapping"], row.get("current_node"), "parent")
        messages = [_of_chatgpt(node["message"]) for node in nodes if node.get("message")]
        description, read, name = "a ChatGPT export, with all its branches", ["mapping"], row.get("conversation_id")
    elif isinstance(row.get("chat_messages"), list):
        messages = list(map(_of_claude, row["chat_messages"]))
        description, read, name = "a Claude export", ["chat_messages"], row.get("uuid")
    elif (chat := _open_webui_chat(row)) is not None:
        # The history has every branch, and the list of messages only the one that was last shown.
        history = chat.get("history") or {}
        messages = list(_in_order(history.get("messages") or {}, history.get("currentId"), "parentId"))
        messages = messages or chat.get("messages") or []
        description, read, name = "an Open WebUI export, with all its branches", ["chat", "history", "messages"], None
    else:
        return None
    return Chat({"messages": messages}, description, name, other_text_fields(row, *read))


def _open_webui_chat(row: _Row) -> _Row | None:
    if isinstance(chat := row.get("chat"), dict) and chat.keys() & {"history", "messages"}:
        return chat
    return row if isinstance(history := row.get("history"), dict) and "messages" in history else None


def _in_log(row: _Row) -> Chat | None:
    """A row is a reply, or holds one beside the messages or the whole request that asked for it."""
    request_field = next((name for name in _REQUESTS if row.get(name)), None)
    request = body if request_field and isinstance(body := _body_of(row[request_field]), dict) else row
    messages_field = next((name for name in (*_MESSAGES, "input") if are_messages(request.get(name))), None)
    asked = request[messages_field] if messages_field else []
    read = [request_field or "", messages_field or "", *OF_REQUEST]
    if (answers := answers_in(row)) is None:
        reply_field = next((name for name in _REPLIES if row.get(name)), "")
        answers = _answers_in_field(row.get(reply_field), is_asked=bool(asked or request_field))
        if not (asked or answers):
            return None
        description = "a list of messages" if asked and request is row else "a gateway's request and response"
        answers = (answers or Answers([], ""))._replace(description=description)
        unread = [f"{reply_field}.{name}" for name in answers.unread]
        unread += other_text_fields(row, *read, *[reply_field] * bool(answers.messages))
    else:
        unread = [name for name in answers.unread if name not in read]
    messages = [*asked, *answers.messages]
    return Chat(
        request | {"messages": messages}, answers.description, row.get("id") or answers.id, unread, answers.notes
    )


def _body_of(value: Any) -> Any:
    """Logs keep a request or a reply as JSON in a string, or with its status and headers."""
    value = from_json(value)
    return from_json(value["body"]) if isinstance(value, dict) and value.get("body") else value


def _answers_in_field(value: Any, *, is_asked: bool) -> Answers | None:
    """A plain string is an answer only if the row shows that something `is_asked`."""
    reply = _body_of(value)
    if isinstance(reply, dict) and (answers := answers_in(reply)):
        return answers
    if isinstance(reply, str) and is_event_stream(reply):
        return _answers_in_stream(events_in(reply))
    # Ollama streams JSON Lines.
    chunks = reply.split("\n") if isinstance(reply, str) and reply.startswith('{"') else reply
    if isinstance(chunks, list) and (answers := _answers_in_stream(Events(list(map(from_json, chunks)), "", []))):
        return answers
    return Answers([{"role": "assistant", "content": value}], "") if is_asked and isinstance(value, str) else None


def _answers_in_stream(events: Events) -> Answers | None:
    streams = streams_of(events.objects)
    joined = [answers for stream in streams if (answers := answers_in(stream.reply()))]
    if not joined:
        return None
    messages = [message for answers in joined for message in answers.messages]
    messages.append({"role": "assistant", "content": events.other_lines})
    notes = dict.fromkeys([*events.notes, *(note for stream in streams for note in stream.notes)])
    return Answers(messages, "", joined[0].id, notes=list(notes))


def _in_batch_result(row: _Row) -> Chat | None:
    outer = row.get("response") or row.get("result") or {}
    body = (outer.get("body") or outer.get("message") or outer) if isinstance(outer, dict) else {}
    if (chat := _in_row(body)) is not None:
        return chat._replace(description="a batch's result", id=None)
    if row.get("error") or body.get("error") or body.get("type") in ("errored", "canceled", "expired"):
        raise ValueError("it is a batch's request that failed, and has no answer.")
    return (chat := _in_row(row)) and chat._replace(id=None)


def _of_claude(message: _Row) -> _Row:
    """Newer exports have parts, and repeat them as `text`."""
    parts = message.get("content") or []
    content = parts if any(part.get("text") for part in parts) else [*parts, message.get("text") or ""]
    return message | {"role": message["sender"], "content": content, "text": None}


def _of_chatgpt(message: _Row) -> _Row:
    content = message.get("content") or {}
    thoughts = [{"type": "thinking", "thinking": part.get("content")} for part in content.get("thoughts") or ()]
    parts = [*thoughts, *(content.get("parts") or ()), content.get("text"), content.get("content")]
    return {"role": message["author"]["role"], "content": parts}


def _in_order(nodes: dict[str, _Row], current: str | None, parent_field: str) -> Iterator[_Row]:
    """Yield the branch of a tree that was last shown, and then the others: their answers were written too."""
    shown: dict[str, None] = {}
    while current in nodes and current not in shown:
        shown[current] = None
        current = nodes[current].get(parent_field)
    return (nodes[name] for name in dict.fromkeys([*reversed(shown), *nodes]))

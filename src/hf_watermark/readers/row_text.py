"""Decides which text of a row is meant, and notes any other text that the row holds."""

from collections.abc import Sequence
from typing import Any

from hf_watermark._util.notes import Note
from hf_watermark.chat.messages import other_text_fields
from hf_watermark.readers.chat_logs import Chat, chat_in, chat_in_stream
from hf_watermark.readers.contents import Content, prompt_to_answer, text_to_test
from hf_watermark.readers.inputs.rows import FieldError, column_named
from hf_watermark.readers.records import Layout


def content_of(fields: dict[str, Any], layout: Layout, *, is_row: bool) -> tuple[Content, Any]:
    """Return the content, and any id that its kind of log gives it. Unless it `is_row`, the text is the only field."""
    if layout.of_prompts:
        return prompt_to_answer(fields, layout.text_field, chat=layout.chat), None
    text_field = column_named(list(map(str, fields)), "text") if layout.finds_chats and is_row else None
    text = fields.get(text_field or "text")
    # Many logs have a field of that name which is null or empty.
    is_blank = text is None or (isinstance(text, str) and not text.strip())
    if layout.finds_chats and is_blank and (chat := chat_in(fields)) is not None:
        return _of_chat(chat, fields, layout), chat.id
    try:
        decode = layout.decode if layout.field and is_row else None
        content = text_to_test(fields, layout.text_field, layout.prompt_field, chat=layout.chat, decode=decode)
    except FieldError:
        if not layout.finds_chats or (chat := chat_in(fields)) is None:
            raise
        return _of_chat(chat, fields, layout), chat.id
    if layout.input_format not in ("text", "lines") and (chat := chat_in_stream(content.text)) is not None:
        content = _of_chat(chat, fields, layout)
    elif text_field and content.is_extracted:
        content = content._replace(notes=[_read_as("a list of messages"), *content.notes])
    if text_field and len(fields) > 1:
        unread = other_text_fields(fields, text_field, "prompt", layout.prompt_field or "", read=content.text)
        content = content._replace(notes=content.notes + _not_read(unread))
    return content, None


def _of_chat(chat: Chat, fields: dict[str, Any], layout: Layout) -> Content:
    if not chat.request["messages"]:
        raise ValueError(f"it is {chat.description}, but has no messages.")
    content = text_to_test(fields | chat.request, "messages", layout.prompt_field, chat=layout.chat)
    unread = [name for name in chat.unread if name != layout.prompt_field]
    return content._replace(notes=[_read_as(chat.description), *chat.notes, *content.notes, *_not_read(unread)])


def _read_as(description: str) -> Note:
    return Note(f"The row is read as {description}, of which the assistant's text is checked.")


def _not_read(names: Sequence[str]) -> list[Note]:
    return [Note(f"Its other fields are not read: {', '.join(names[:10])}.", "Name one with --field.")] * bool(names)

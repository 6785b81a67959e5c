"""What a row holds for a job: a text to test with its prompt, or a prompt to answer."""

from typing import Any, NamedTuple

from hf_watermark.chat.conversation import Conversation, Prompt, written_by_assistant
from hf_watermark.readers.fields import checked_text, content_in
from hf_watermark.readers.notes import Note

_ONLY_THE_USER = Note("Of a chat, the model gets only the user's turns.", "Pass --chat to give it all of them.")
_ANSWERED = Note("A chat ends with the assistant's turn, which is left out and written anew.")


class Content(NamedTuple):
    """A text that `is_extracted` was put together from the turns of a chat."""

    text: str
    prompt: Prompt
    is_extracted: bool
    notes: list[Note]


def text_to_test(fields: dict[str, Any], field: str, prompt_field: str | None, *, chat: bool) -> Content:
    """With `chat`, each turn of a log has the turns before it for its prompt."""
    content = content_in(fields, field)
    prompt = None if prompt_field is None else content_in(fields, prompt_field, as_chat=chat, option="--prompt-field")
    prompt = prompt.unanswered() if isinstance(prompt, Conversation) else prompt
    if isinstance(content, str):
        return Content(content, prompt, False, [])
    text, log = written_by_assistant(content)
    # A reply that is stored apart from its request has no turn of the user's.
    if isinstance(prompt, Conversation) and not content.said_by_user():
        log = log.after(prompt)
    if not text:
        raise ValueError(f"the chat in its field {field!r} has no text from the assistant.")
    return Content(checked_text(text, field), log if chat else prompt, True, _left_out(content, "assistant"))


def prompt_to_answer(fields: dict[str, Any], field: str, *, chat: bool) -> Content:
    """The text is what the user wrote. With `chat`, the prompt is the whole conversation."""
    content = content_in(fields, field, as_chat=chat)
    if isinstance(content, str):
        return Content(content, None, False, [])
    text, prompt = checked_text(content.said_by_user(), field), content.unanswered()
    if not (text or (chat and any(one["role"] == "user" for one in prompt.messages))):
        raise ValueError(f"the chat in its field {field!r} has no text from the user.")
    if not chat:
        return Content(text, None, True, [_ONLY_THE_USER] * any(one["role"] != "user" for one in prompt.messages))
    checked_text("".join(one["content"] for one in prompt.messages), field)
    return Content(text, prompt, True, [_ANSWERED] * (prompt is not content) + _left_out(content, *content.left_out))


def _left_out(conversation: Conversation, *roles: str) -> list[Note]:
    kinds = sorted({kind for role in roles for kind in conversation.left_out.get(role, ())})
    return [Note(f"Parts of a chat's messages are not read: {', '.join(kinds[:10])}.")] if kinds else []

"""Sorts the files inside a document into those that we read, and those that get a note."""

import io
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from hf_watermark.readers.decoding import open_text
from hf_watermark.readers.inputs.isolation import Document
from hf_watermark.readers.inputs.rows import Source
from hf_watermark.readers.notes import Note


def with_attachments(text: str, notes: list[Note], files: Iterable[tuple[str, bytes]]) -> Document:
    read, unread, seen = [], [], Counter[str]()
    for given, content in files:
        seen[given] += 1
        name = given if seen[given] == 1 else f"{seen[given]}/{given}"
        if _is_readable(name, content):
            read.append((name, content))
        elif content:
            unread.append(Note(f"The attachment {name!r} is not read: it is a picture, or of an unknown kind."))
    return Document(text, notes + unread, read)


def pictures_note(count: int) -> list[Note]:
    return [Note(f"Any text in its pictures or embedded objects ({count}) is not read.")] if count else []


def _is_readable(name: str, content: bytes) -> bool:
    from hf_watermark.readers.recognition import format_of  # That module imports every format.

    source = Source(name, partial(io.BytesIO, content), "text", (), None)
    with suppress(ValueError):
        if format_of(source, "text", has_field=False)[0] == "text":
            # Any code page will do here, since this only tells text from other things.
            open_text(io.BytesIO(source.head()), "latin-1" if b"\0" not in content[:99] else None)
        return bool(content)
    return False

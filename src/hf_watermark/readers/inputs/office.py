"""OpenDocument texts and slides, RTF, old Word files, PowerPoint and EPUB, through anydoc.

Only its `to_document` is called, which is compiled code that cannot reach its makers' OCR service.
"""

import io
import re
from collections.abc import Iterable, Iterator
from typing import Any

from hf_watermark.readers.inputs import open_document
from hf_watermark.readers.inputs.attachments import pictures_note
from hf_watermark.readers.inputs.rows import library
from hf_watermark.readers.inputs.unpacking import open_zip
from hf_watermark.readers.notes import Note, NotedText

_ASIDES = Note("Any comments, headers and footers in it are not read.", "Save it as .docx to have them read.")
_COMMENTS = Note("The comments on its slides are not read.")
_RTF_ASIDE = re.compile(rb"\\(annotation|header[lrf]?|footer[lrf]?)\b")


def extract(content: bytes, encoding: str | None) -> NotedText:
    anydoc = library("anydoc", "documents", "office files")
    content = open_document.prepared(content)
    kind = anydoc.format_from_bytes(content)
    try:
        document = anydoc.to_document(content)
    except anydoc.EncryptedError:
        raise ValueError("it is encrypted with a password. Save it again without one.") from None
    except anydoc.ResourceLimitError:
        raise ValueError("it unpacks to more than the limit for a document.") from None
    except anydoc.ConvertError:
        raise ValueError("it is damaged or encrypted, or is a kind of office file that cannot be read.") from None
    notes = pictures_note(len(document.assets))
    if kind in ("doc", "ppt") or (kind == "rtf" and _RTF_ASIDE.search(content)):
        notes.append(_ASIDES)
    if kind == "pptx" and any("/comments/" in name for name in open_zip(io.BytesIO(content)).namelist()):
        notes.append(_COMMENTS)
    return NotedText(_joined([*document.blocks, *(block for note in document.notes for block in note.blocks)]), notes)


def _joined(blocks: Iterable[Any], separator: str = "\n\n") -> str:
    return separator.join(text for text in map(_text_of, blocks) if text.strip())


def _text_of(block: Any) -> str:
    if block.list is not None:
        return "\n".join(_items(block.list))
    if block.table is not None:
        cells = ([_joined(slot.cell.blocks) for slot in row if slot.cell is not None] for row in block.table.grid)
        return "\n".join(" ".join(row) for row in cells)
    return _joined(block.blocks) if block.blocks is not None else block.text or _inline(block.content or ())


def _items(listed: Any) -> Iterator[str]:
    """A model writes its lists' numbers, so they are part of the marked text."""
    for number, item in enumerate(listed.items, listed.start):
        yield (f"{number}. " if listed.marker == "decimal" else "") + _joined(item.blocks, "\n")


def _inline(parts: Iterable[Any]) -> str:
    return "".join("\n" if part.kind == "line_break" else part.text or _inline(part.content or ()) for part in parts)

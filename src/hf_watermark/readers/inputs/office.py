"""OpenDocument texts and slides, RTF, old Word files, PowerPoint and EPUB, through anydoc.

Only its `to_document` is called, which is compiled code that cannot reach its makers' OCR service.
"""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from hf_watermark._util.notes import Note, NotedText, pictures_note
from hf_watermark.readers.inputs.rows import library
from hf_watermark.readers.inputs.unpacking import MIB, check_zip, open_zip

_ASIDES = Note("Any comments, headers and footers in it are not read.", "Save it as .docx to have them read.")
_COMMENTS = Note("The comments on its slides are not read.")
_RTF_ASIDE = re.compile(rb"\\(annotation|header[lrf]?|footer[lrf]?)\b")

FLAT_START = rb"(\xef\xbb\xbf)?<\?xml[^>]*>\s*<office:document\s"
_MEDIA_TYPE = b"application/vnd.oasis.opendocument."
_ASIDE_TAGS = re.compile(r"annotation|(header|footer)(-left|-first)?")


def extract(content: bytes, encoding: str | None) -> NotedText:
    anydoc = library("anydoc", "documents", "office files")
    content = _prepared(content)
    file_format = anydoc.format_from_bytes(content)
    try:
        document = anydoc.to_document(content)
    except anydoc.EncryptedError:
        raise ValueError("it is encrypted with a password. Save it again without one.") from None
    except anydoc.ResourceLimitError:
        raise ValueError("it unpacks to more than the limit for a document.") from None
    except anydoc.ConvertError:
        raise ValueError("it is damaged or encrypted, or is a kind of office file that cannot be read.") from None
    notes = pictures_note(len(document.assets))
    if file_format in ("doc", "ppt") or (file_format == "rtf" and _RTF_ASIDE.search(content)):
        notes.append(_ASIDES)
    if file_format == "pptx" and any("/comments/" in name for name in open_zip(io.BytesIO(content)).namelist()):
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


def _prepared(content: bytes) -> bytes:
    """Return an OpenDocument package whose comments, headers and footers follow its text; any other file as it is.

    anydoc knows no flat OpenDocument files, and would put a comment inside its sentence.
    """
    if re.match(FLAT_START, content):
        root = _parsed(content)
        media_type = next(value for name, value in root.attrib.items() if name.endswith("}mimetype"))
        root.tag += "-content"
        parts, roots = {"mimetype": media_type.encode()}, [root]
    elif content.startswith(b"PK"):
        check_zip(file := io.BytesIO(content), free=256 * MIB, ratio=2)
        package = open_zip(file)
        if "mimetype" not in package.namelist() or not package.read("mimetype").startswith(_MEDIA_TYPE):
            return content
        parts = {name: package.read(name) for name in package.namelist()}
        if "encrypted-package" in parts or b"encryption-data" in parts.get("META-INF/manifest.xml", b""):
            raise ValueError("it is encrypted with a password. Save it again without one.")
        roots = [_parsed(parts[name]) for name in ("content.xml", "styles.xml") if name in parts]
    else:
        return content
    _move_asides(roots)
    parts["content.xml"] = library("lxml.etree", "documents", "office files").tostring(roots[0])
    with zipfile.ZipFile(result := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return result.getvalue()


def _parsed(content: bytes) -> Any:
    etree = library("lxml.etree", "documents", "office files")
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_comments=True, huge_tree=True)
    return etree.fromstring(content, parser)


def _move_asides(roots: list[Any]) -> None:
    """Slides keep their text in boxes, so there the last box takes them."""
    text = roots[0].find("{*}body/{*}text")
    end = next(reversed(roots[0].findall("{*}body//{*}text-box")), None) if text is None else text
    for element in [descendant for root in roots for descendant in root.iter()]:
        if end is not None and _ASIDE_TAGS.fullmatch(str(element.tag).rpartition("}")[2]):
            end.extend(element.findall("{*}p") + element.findall("{*}list") + element.findall("{*}table"))
            element.clear(keep_tail=True)

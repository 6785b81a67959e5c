"""Word documents, as they read with all revisions accepted: the body with its tables, then notes and comments."""

import io
from collections.abc import Callable, Iterator
from typing import Any

from hf_watermark._util.decoding import decode
from hf_watermark._util.notes import NotedText, pictures_note
from hf_watermark.readers.inputs import mail, office, web_page
from hf_watermark.readers.inputs.rows import library
from hf_watermark.readers.inputs.unpacking import MIB, check_zip

_PARTS = ("footnotes", "endnotes", "header", "footer", "comments", "diagramData")
_UNREAD = ("image", "oleObject", "package", "chart")
# `Fallback` repeats a text box for old programs, and `rt` is a reading aid above a word.
_LEFT_OUT = {"del", "moveFrom", "Fallback", "pPr", "rt"}
_CHARACTERS = {"tab": "\t", "br": "\n", "cr": "\n", "noBreakHyphen": "-"}


def check_not_encrypted(content: bytes) -> None:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is encrypted with a password, or is damaged. Save it again without one.")


def extract_word(content: bytes, encoding: str | None) -> NotedText:
    package, xml = (library(f"docx.opc.{module}", "documents", "Word files") for module in ("package", "oxml"))
    check_not_encrypted(content)
    file = io.BytesIO(content)
    check_zip(file, free=32 * MIB, ratio=2)
    # Strict Open XML names its links and elements alike, but in other namespaces.
    main, *_ = *_linked(package.OpcPackage.open(file), "officeDocument"), None
    if main is None or "word" not in main.content_type:
        raise ValueError("it is not a Word document, but another kind of Office file. Export its text first.")
    notes = pictures_note(len(_linked(main, *_UNREAD)))

    def text_of(part: Any) -> str:
        def chunk_text(link: str) -> str:
            text, of_chunk = _chunk(part.rels[link].target_part)
            notes.extend(of_chunk)
            return text

        return _joined_paragraphs(list(_paragraphs(xml.parse_xml(part.blob), chunk_text)))

    texts = map(text_of, [main, *_linked(main, *_PARTS)])
    return NotedText("\n\n".join(dict.fromkeys(filter(None, texts))), notes)


def _linked(part: Any, *relations: str) -> list[Any]:
    inner = [link for link in part.rels.values() if not link.is_external]
    return [link.target_part for relation in relations for link in inner if link.reltype.endswith(f"/{relation}")]


def _chunk(part: Any) -> NotedText:
    """Read an `altChunk`: a file that Word converts only when it opens the document."""
    content, description = part.blob, f"{part.content_type} {part.partname}".lower()
    if content.startswith(b"PK"):
        return extract_word(content, None)
    if content.startswith(b"{\\rtf"):
        return office.extract(content, None)
    if "rfc822" in description or ".mht" in description:
        return NotedText(*mail.extract(content, None)[:2])
    return NotedText(*web_page.extract(content, None)[:2]) if "htm" in description else decode(content, None)


def _joined_paragraphs(paragraphs: list[tuple[str, str | None]]) -> str:
    """Pasted text keeps its blank lines as empty paragraphs. Typed text has none, and spacing in their place."""
    texts = "\n".join(text for text, _ in paragraphs).strip("\n")
    has_blanks = sum(not text for text, _ in paragraphs[1:-1]) >= max(len(paragraphs) / 5, 1)
    usual = "\n" if has_blanks and "\n\n" in texts else "\n\n"
    kept = paragraphs if usual == "\n" else [paragraph for paragraph in paragraphs if paragraph[0]]
    return "".join(text + (usual if ending is None else ending) for text, ending in kept).strip("\n")


def _paragraphs(element: Any, chunk_text: Callable[[str], str]) -> Iterator[tuple[str, str | None]]:
    """Yield each paragraph's text, and its ending if that is not the usual one."""
    for child in element:
        if _name(child) == "p":
            boxes: list[Any] = []
            text = "".join(_texts(child, boxes))
            is_merged = child.find("{*}pPr/{*}rPr/{*}del") is not None
            frames = (frame.attrib.items() for frame in child.iterfind("{*}pPr/{*}framePr"))
            is_merged |= any(name.endswith("dropCap") and value != "none" for frame in frames for name, value in frame)
            yield text, "" if is_merged else "\n" if child.find("{*}pPr/{*}numPr") is not None else None
            for box in boxes:
                yield from _paragraphs(box, chunk_text)
        elif _name(child) == "altChunk":
            yield from ((chunk_text(link), None) for name, link in child.attrib.items() if name.endswith("}id"))
        elif _name(child) not in _LEFT_OUT:
            yield from _paragraphs(child, chunk_text)


def _texts(element: Any, boxes: list[Any]) -> Iterator[str]:
    for child in element:
        name = _name(child)
        if name == "t":
            yield child.text or ""
        elif name in _CHARACTERS:
            yield _CHARACTERS[name]
        elif name == "txbxContent":
            boxes.append(child)
        elif name not in _LEFT_OUT and not _is_hidden(child):
            yield from _texts(child, boxes)


def _is_hidden(run: Any) -> bool:
    vanish = run.find("{*}rPr/{*}vanish")
    return vanish is not None and not {"0", "false", "off"} & set(vanish.values())


def _name(element: Any) -> str:
    return str(element.tag).rpartition("}")[2]

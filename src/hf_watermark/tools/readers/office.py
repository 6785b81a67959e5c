"""Office documents. Word's are read as they stand with all revisions accepted: the body, then notes and comments.

OpenDocument texts and slides, RTF, old Word files, PowerPoint and EPUB go through anydoc. Only its `to_document` is
called, which is compiled code that cannot reach its makers' OCR service.
"""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from hf_watermark._util.decoding import Note, NotedText, decode, pictures_note
from hf_watermark.tools.readers import mail, web_page
from hf_watermark.tools.readers.rows import MIB, check_zip, library, open_zip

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
        return extract(content, None)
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

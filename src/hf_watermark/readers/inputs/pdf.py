"""PDF: its pages' text, then its footnotes, and what was typed into its forms and annotations."""

import ctypes
import math
import re
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from hf_watermark._util.notes import Note, pictures_note
from hf_watermark.readers.inputs.isolation import Document
from hf_watermark.readers.inputs.pdf_layout import Line, paragraphs
from hf_watermark.readers.inputs.rows import library

# PDFium puts this for a hyphen at the end of a line, and no line feed.
_HYPHEN_MARKS = "\x02\ufffe"
_LINE = re.compile(f"[^\r\n{_HYPHEN_MARKS}]+[{_HYPHEN_MARKS}]?")
_NOTE_MARK = re.compile(r"[\d*†‡]+")
_NOTE_OPENING = re.compile(r"[\d*†‡]+(?![\d.)])")
# A page is taken for a scan if pictures cover this much of it, and it has no more text than a stamp.
_SCANNED_SHARE, _STAMP_CHARACTERS = 0.4, 150
# A smaller picture, such as a logo, has no room for a paragraph.
_LEGIBLE_SHARE = 0.05
_XFA = Note("It is a dynamic form, whose XFA fields are not read.")


def extract(content: bytes, encoding: str | None) -> Document:
    pdfium = library("pypdfium2", "documents", "PDF")
    try:
        document = pdfium.PdfDocument(content)
    except pdfium.PdfiumError as error:
        is_locked = error.err_code in (pdfium.raw.FPDF_ERR_PASSWORD, pdfium.raw.FPDF_ERR_SECURITY)
        cause = "an encrypted PDF. Save it again without its password" if is_locked else "a damaged PDF, or none at all"
        raise ValueError(f"it is {cause}.") from None
    document.init_forms()
    pages, typed, scans, pictures = [], [], [], 0
    for number, page in enumerate(document, 1):
        pages.append(list(_lines(page, number)))
        typed += (typed_here := list(_typed(page, document)))
        if _is_scan(page, sum(len(line.text) for line in pages[-1]), has_typed=bool(typed_here)):
            scans.append(number)
        else:
            pictures += sum(share > _LEGIBLE_SHARE for share in _picture_shares(page))
        page.close()
    attached, notes = [], []
    for attachment in map(document.get_attachment, range(document.count_attachments())):
        try:
            attached.append((attachment.get_name(), bytes(attachment.get_data())))
        except pdfium.PdfiumError:
            notes.append(Note(f"The attachment {attachment.get_name()!r} is not read: it is empty or damaged."))
    if not (typed or attached or {line.page for lines in pages for line in lines} - set(scans)):
        raise ValueError(
            "it is a PDF with no text but perhaps a stamp, such as a scan. Recognise its text with OCR first."
        )
    notes += [Note(f"These pages may be scans, and need OCR to be read: {_ranges(scans)}.")] * bool(scans)
    notes += [_XFA] * (document.get_formtype() in (_raw().FORMTYPE_XFA_FULL, _raw().FORMTYPE_XFA_FOREGROUND))
    stored = ["\n".join(line.text for line in lines) for lines in pages]
    text = "\n\n".join([*paragraphs(pages), *dict.fromkeys(typed)])
    return Document(text, notes + pictures_note(pictures), attached, stored)


@cache
def _raw() -> Any:
    return library("pypdfium2.raw", "documents", "PDF")


def _lines(page: Any, number: int) -> Iterator[Line]:
    layer = _UprightText(page)
    for indices in layer.lines():
        words = "".join(layer.text[index] for index in indices)
        letter = re.search(r"[^\W\d]", words)
        first, usual, last = map(layer.box, (indices[0], indices[letter.start() if letter else 0], indices[-1]))
        # A footnote's mark is raised, and would split the sentence's tokens.
        marks = [word for word in _NOTE_MARK.finditer(words) if layer.box(indices[word.start()]).is_raised_above(usual)]
        opening = _NOTE_OPENING.match(words)
        for mark in reversed(marks):
            words = words[: mark.start()] + words[mark.end() :]
        words = words.strip().encode("utf-16", "surrogatepass").decode("utf-16", "replace").replace("\0", "")
        words = re.sub(f"[{_HYPHEN_MARKS}\xad]$", "-", words) or " "
        sizes = usual.bottom, usual.height, abs(last.right - first.left)
        inner_marks = tuple(word[0] for word in marks if word.start())
        yield Line(words, number, *sizes, inner_marks, opening[0] if opening else "")


class _Box(NamedTuple):
    left: float
    bottom: float
    right: float
    top: float

    @property
    def height(self) -> float:
        return self.top - self.bottom

    def is_raised_above(self, other: "_Box") -> bool:
        return self.bottom > other.bottom + other.height / 5

    def follows(self, other: "_Box") -> bool:
        height = max(self.height, other.height)
        return abs(self.bottom - other.bottom) < 0.7 * height and -height / 2 < self.left - other.right < 1.5 * height


class _UprightText:
    """A page's characters, as if the page were turned so that most of them stand upright."""

    def __init__(self, page: Any) -> None:
        layer, raw = page.get_textpage(), _raw()
        sampled = range(0, layer.count_chars(), max(layer.count_chars() // 50, 1))
        angles = Counter(round(raw.FPDFText_GetCharAngle(layer.raw, index) / (math.pi / 2)) % 4 for index in sampled)
        self._turns = max(angles, key=angles.__getitem__, default=0)
        if page.get_rotation() != (rotation := -self._turns % 4 * 90):
            page.set_rotation(rotation)  # PDFium orders the text as it is shown.
            layer = page.get_textpage()
        self._layer = layer
        # Asked for one by one, since only then do the characters' numbers match their boxes.
        self.text = "".join(chr(raw.FPDFText_GetUnicode(layer.raw, index)) for index in range(layer.count_chars()))

    def box(self, index: int) -> _Box:
        left, bottom, right, top = self._layer.get_charbox(index, loose=True)
        for _ in range(self._turns):
            left, bottom, right, top = -top, left, -bottom, right
        return _Box(left, bottom, right, top)

    def lines(self) -> list[list[int]]:
        """Return the numbers of each line's characters. PDFium also breaks a line where its type shifts a little."""
        lines: list[list[int]] = []
        for match in _LINE.finditer(self.text):
            if words := match[0].strip():
                start = match.start() + match[0].index(words)
                if lines and self.box(start).follows(self.box(end := lines[-1][-1])):
                    lines[-1] += [index for index in range(end + 1, start) if self.text[index] == " "][:1]
                else:
                    lines.append([])
                lines[-1] += range(start, start + len(words))
        return lines


def _typed(page: Any, document: Any) -> Iterator[str]:
    """Yield the values of its text fields, and the text of its annotations."""
    raw = _raw()
    for index in range(raw.FPDFPage_GetAnnotCount(page.raw)):
        annotation = raw.FPDFPage_GetAnnot(page.raw, index)
        subtype = raw.FPDFAnnot_GetSubtype(annotation)
        if subtype != raw.FPDF_ANNOT_WIDGET:
            is_repeat = subtype in (raw.FPDF_ANNOT_LINK, raw.FPDF_ANNOT_POPUP)
            text = "" if is_repeat else _string(raw.FPDFAnnot_GetStringValue, annotation, b"Contents")
        elif document.formenv is None:
            text = _string(raw.FPDFAnnot_GetStringValue, annotation, b"V")
        elif raw.FPDFAnnot_GetFormFieldType(document.formenv.raw, annotation) == raw.FPDF_FORMFIELD_TEXTFIELD:
            text = _string(raw.FPDFAnnot_GetFormFieldValue, document.formenv.raw, annotation)
        else:
            text = ""
        raw.FPDFPage_CloseAnnot(annotation)
        if text.strip():
            yield re.sub(r"\r\n?", "\n", text).strip()


def _string(get: Any, *arguments: Any) -> str:
    buffer = ctypes.create_string_buffer(size := get(*arguments, None, 0))
    get(*arguments, ctypes.cast(buffer, ctypes.POINTER(ctypes.c_ushort)), size)
    return buffer.raw[:-2].decode("utf-16-le", "replace")


def _is_scan(page: Any, characters: int, *, has_typed: bool) -> bool:
    """A page with drawings and no text may show its letters as outlines."""
    if characters > _STAMP_CHARACTERS:
        return False
    if not (characters or has_typed):
        return next(page.get_objects(), None) is not None
    return sum(_picture_shares(page)) > _SCANNED_SHARE


def _picture_shares(page: Any) -> list[float]:
    """Return the share of the page that each picture covers."""
    bounds = (picture.get_bounds() for picture in page.get_objects([_raw().FPDF_PAGEOBJ_IMAGE]))
    area = max(math.prod(page.get_size()), 1)
    return [(right - left) * (top - bottom) / area for left, bottom, right, top in bounds]


def _ranges(numbers: list[int]) -> str:
    known = set(numbers)
    firsts, lasts = ([number for number in numbers if number + step not in known] for step in (-1, 1))
    return ", ".join(
        str(first) if first == last else f"{first}–{last}" for first, last in zip(firsts, lasts, strict=True)
    )

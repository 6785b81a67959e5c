"""PDF: its pages' text, then its footnotes, and what was typed into its forms and annotations.

Lines are joined into paragraphs, across pages too, without running heads and page numbers.
"""

import ctypes
import itertools
import math
import re
import statistics
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import regex

from hf_watermark._util.decoding import Note, pictures_note
from hf_watermark.tools.readers.isolation import Document
from hf_watermark.tools.readers.rows import library

_PAGE_NUMBER = re.compile(r"(?i)\W*(page\s*)?(\d+|[ivx]+)(\s*(of|/)\s*\d+)?\W*")
# A browser prints the time and the title above a page, and the address and the page's number below it.
_OF_BROWSER = re.compile(r"\d{1,4}[./-]\d\d?[./-]\d{1,4},? \d\d?[:.]\d\d\b.*|(https?|file|about|blob|data):\S+( .*\d)?")
_ITEM = re.compile(r"(\d\d?[.)]|[•*-]) ")
_ENDS_SENTENCE = re.compile(r"[.!?:…。][\"'”’)\]]*$")
_NO_SPACES = regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Line_Break=SA}，。、]")
_WORD = regex.compile(r"\p{L}+(?:-\p{L}+)*")


class Line(NamedTuple):
    text: str
    page: int
    bottom: float
    height: float
    width: float
    # The raised marks that were taken out of it, and any number or sign that it began with.
    marks: tuple[str, ...]
    opening: str


def paragraphs(pages: list[list[Line]]) -> list[str]:
    """Return the main text and then the footnotes, which would otherwise cut a sentence at each page's end."""
    lines = _without_margins(pages)
    main: list[Line] = []
    notes: list[Line] = []
    for _, on_page in itertools.groupby(lines, lambda line: line.page):
        page_lines = list(on_page)
        start = _first_footnote(page_lines)
        main += page_lines[:start]
        notes += page_lines[start:]
    return [_joined(part) for part in (main, notes) if part]


def _first_footnote(page: list[Line]) -> int:
    """Footnotes are a page's last lines. The first is set off, and opens with a mark from the text above it."""
    marks: set[str] = set()
    for number, (above, line) in enumerate(itertools.pairwise(page), 1):
        marks.update(above.marks)
        if line.opening in marks and above.bottom - line.bottom > 1.4 * line.height:
            return number
    return len(page)


def _without_margins(pages: list[list[Line]]) -> list[Line]:
    def pattern(line: Line) -> tuple[str, int]:
        return re.sub(r"\d+", "", line.text), round(line.bottom / 3)

    def outermost(page: list[Line]) -> set[Line]:
        ordered = sorted(page, key=lambda line: line.bottom)
        return {*ordered[:2], *ordered[-2:]}

    def is_of_browser(line: Line, page: list[Line]) -> bool:
        """It draws them last, so a date at the top of a letter stays."""
        return line in page[-2:] and all(_OF_BROWSER.fullmatch(last.text) for last in page[-2:])

    repeats = Counter(key for page in pages for key in set(map(pattern, outermost(page))))
    margins = {
        line
        for page in pages
        for line in outermost(page)
        if _PAGE_NUMBER.fullmatch(line.text)
        or is_of_browser(line, page)
        or repeats[pattern(line)] >= max(2, len(pages) / 3)
    }
    lines = [line for page in pages for line in page]
    body = [line for line in lines if line not in margins]
    # Pages that are all alike have no margins to tell from their text.
    return body or [line for line in lines if not _PAGE_NUMBER.fullmatch(line.text)]


def _joined(lines: list[Line]) -> str:
    pairs = list(itertools.pairwise(lines))
    drops = [a.bottom - b.bottom for a, b in pairs if a.page == b.page and a.bottom - b.bottom > a.height / 2]
    pitch = statistics.quantiles(drops, n=4)[0] if len(drops) > 3 else min(drops, default=0)
    full = sorted(line.width for line in lines)[int(0.85 * len(lines))]
    has_spacing = any(drop > 1.25 * pitch for drop in drops)
    words = {word.lower() for line in lines for word in _WORD.findall(line.text)}
    hyphenates = sum(a.text.endswith("-") for a, _ in pairs) > max(1, len(pairs) / 25)

    parts = []
    for line, following in pairs:
        drop = line.bottom - following.bottom
        is_below = line.page == following.page and drop > 0
        next_word = following.width * (len(following.text.partition(" ")[0]) + 1) / len(following.text)
        # Between pages no spacing shows where a paragraph ends, so less room at the end of a line must do.
        room = (0.15 if is_below else 0.01) if _ENDS_SENTENCE.search(line.text) else 0.5
        is_short = line.width + next_word < (1 - room) * full
        if is_below and drop > 1.25 * pitch > 0:
            parts.append(line.text + "\n\n")
        elif is_below and _ITEM.match(following.text) and (_ITEM.match(line.text) or _ENDS_SENTENCE.search(line.text)):
            parts.append(line.text + "\n")
        elif is_short:
            parts.append(line.text + ("\n" if is_below and has_spacing else "\n\n"))
        else:
            parts.append(_run_on(line.text, following.text, words, hyphenates))
    return "".join(parts) + lines[-1].text


def _run_on(line: str, following: str, words: set[str], hyphenates: bool) -> str:
    """Return a line with the ending that joins it to the next. The document's own words tell exam-ple from re-form."""
    if not (line.endswith("-") and line[-2:-1].isalnum()):
        return line if _NO_SPACES.match(line[-1]) and _NO_SPACES.match(following) else line + " "
    head, tail = "".join(_WORD.findall(line)[-1:]).lower(), _WORD.match(following)
    if not (tail and following[0].islower() and line[-2].isalpha()) or f"{head}-{tail[0]}" in words:
        return line
    return line[:-1] if hyphenates or head + tail[0] in words else line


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

"""PDF, with its lines joined into paragraphs, across pages too, and without running heads and page numbers."""

import itertools
import re
import statistics
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import regex

from hf_watermark.readers.inputs.rows import library
from hf_watermark.readers.notes import Note, NotedText

# PDFium puts this for a hyphen at the end of a line, and no line feed.
_HYPHEN_MARKS = "\x02\ufffe"
_LINE = re.compile(f"[^\r\n{_HYPHEN_MARKS}]+[{_HYPHEN_MARKS}]?")
_PAGE_NUMBER = re.compile(r"(?i)\W*(page\s*)?(\d+|[ivx]+)(\s*(of|/)\s*\d+)?\W*")
_ENDS_SENTENCE = re.compile(r"[.!?:…。][\"'”’)\]]*$")
_NO_SPACES = regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Line_Break=SA}，。、]")
_WORD = regex.compile(r"\p{L}+(?:-\p{L}+)*")


class _Line(NamedTuple):
    text: str
    page: int
    bottom: float
    height: float
    width: float


def extract(content: bytes, encoding: str | None) -> NotedText:
    pdfium = library("pypdfium2", "documents", "PDF")
    try:
        document = pdfium.PdfDocument(content)
    except pdfium.PdfiumError as error:
        is_locked = error.err_code in (pdfium.raw.FPDF_ERR_PASSWORD, pdfium.raw.FPDF_ERR_SECURITY)
        cause = "an encrypted PDF. Save it again without its password" if is_locked else "a damaged PDF, or none at all"
        raise ValueError(f"it is {cause}.") from None
    pages = [list(_lines(page, number)) for number, page in enumerate(document)]
    lines = _without_margins(pages)
    if not lines:
        raise ValueError("it is a PDF with no text, such as a scan. Recognise its text with OCR first.")
    blank = sum(not page for page in pages)
    note = Note(f"{blank} of the {len(pages)} pages have no text. They may be scans.")
    return NotedText(_joined(lines), [note] if blank else [])


def _lines(page: Any, number: int) -> Iterator[_Line]:
    layer = page.get_textpage()
    # Asked for one by one, since only then do the characters' numbers match their boxes.
    point = library("pypdfium2.raw", "documents", "PDF").FPDFText_GetUnicode
    text = "".join(chr(point(layer.raw, index)) for index in range(layer.count_chars()))
    for match in _LINE.finditer(text):
        if words := match[0].strip():
            start = match.start() + match[0].index(words)
            first, last = (layer.get_charbox(index, loose=True) for index in (start, start + len(words) - 1))
            words = words.encode("utf-16", "surrogatepass").decode("utf-16", "replace").replace("\0", "")
            words = re.sub(f"[{_HYPHEN_MARKS}\xad]$", "-", words)
            yield _Line(words or " ", number, first[1], first[3] - first[1], abs(last[2] - first[0]))
    page.close()


def _without_margins(pages: list[list[_Line]]) -> list[_Line]:
    def pattern(line: _Line) -> tuple[str, int]:
        return re.sub(r"\d+", "", line.text), round(line.bottom / 3)

    def outermost(page: list[_Line]) -> set[_Line]:
        ordered = sorted(page, key=lambda line: line.bottom)
        return {*ordered[:2], *ordered[-2:]}

    repeats = Counter(key for page in pages for key in set(map(pattern, outermost(page))))
    margins = {
        line
        for page in pages
        for line in outermost(page)
        if _PAGE_NUMBER.fullmatch(line.text) or repeats[pattern(line)] >= max(2, len(pages) / 3)
    }
    lines = [line for page in pages for line in page]
    body = [line for line in lines if line not in margins]
    # Pages that are all alike have no margins to tell from their text.
    return body or [line for line in lines if not _PAGE_NUMBER.fullmatch(line.text)]


def _joined(lines: list[_Line]) -> str:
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

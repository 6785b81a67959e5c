"""Joins a PDF's lines into paragraphs, across pages too, without running heads and page numbers."""

import itertools
import re
import statistics
from collections import Counter
from typing import NamedTuple

import regex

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

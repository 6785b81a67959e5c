"""Damage to the layout: quoted mail, indented and wrapped lines, doubled spaces, gutters and subtitles."""

import heapq
import itertools
import re
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import regex

from hf_watermark.detection.text.characters import MANY_SPACES
from hf_watermark.detection.text.rewriting import Change, CountTokens, Damage, InspectedText, replacing

_QUOTING = re.compile(r"(?m)^>(?:[ >]*>)? ?")
_LINE = re.compile(r"[^\n]+")


def quoting(inspected: InspectedText) -> Damage | None:
    text = inspected.text
    quoted = text.count("\n>") + text.startswith(">")
    if not quoted:
        return None
    # Markdown quotes a line or two, and mail all of them.
    return Damage(replacing(_QUOTING, text, lambda _: ""), 2 * quoted <= sum(1 for _ in _LINE.finditer(text)))


def indentation(inspected: InspectedText) -> Damage | None:
    """Code is indented too, but not evenly. The first line may have the space that a completion begins with."""
    text = inspected.text
    if not text.startswith(("  ", "\t")):
        return None
    depths = [len(match[0]) - len(match[0].lstrip(" \t")) for match in _LINE.finditer(text) if match[0].strip()]
    if len(depths) < 3 or not 0 < min(depths) >= max(depths) - 1:
        return None
    return Damage(replacing(re.compile(f"(?m)^[ \t]{{1,{min(depths)}}}"), text, lambda _: ""))


class _Break(NamedTuple):
    """A single line feed `at` this place. The white space around it runs from `start` to `end`."""

    at: int
    start: int
    end: int
    # The length of the line before it, and what that would be with the next word.
    length: int
    reach: int
    # The end of the word before it, and the start of the word after it.
    before: str
    after: str

    @property
    def is_mid_sentence(self) -> bool:
        last, first = self.before[-1], self.after[0]
        return (last.isalnum() or last in _HYPHENS or last == ",") and not first.isupper()

    @property
    def is_hyphenated(self) -> bool:
        return len(self.before) > 1 and self.before[-1] in _HYPHENS and self.before[-2].isalnum()


MAY_BE_WRAPPED = re.compile(r"\n(?<=[^\n.!?:]\n)[^\nA-Z]")
_HYPHENS = "-\u2010"
_LONGEST_WORD = 60
_NARROWEST = 15
_LIST_MARKER = re.compile(r"[*•|]|#+|[0-9]{1,2}[.)]|-")
_NO_SPACES = regex.compile(r"[\p{ea=W}\p{ea=F}\p{Line_Break=SA}--[\p{Hangul}\p{Emoji}]]", regex.V1)
_LAST_LETTERS, _FIRST_LETTERS = regex.compile(r"(?r)\p{L}*"), regex.compile(r"\p{L}*")


def wrapping(inspected: InspectedText) -> Damage | None:
    text = inspected.text
    breaks = list(_breaks(text)) if MAY_BE_WRAPPED.search(text) else []
    if not breaks:
        return None
    # Lists, headings and code have short lines, which a proportional font alone would not give.
    usual = statistics.median(line_break.length for line_break in breaks)
    long = [line_break for line_break in breaks if line_break.reach >= max(0.75 * usual, _NARROWEST)]
    full = [line_break for line_break in long if not _LIST_MARKER.fullmatch(line_break.after)]
    mid_sentence = sum(line_break.is_mid_sentence for line_break in full)
    if mid_sentence < min(len(breaks) / 3, 5):
        return None

    width = max(line_break.length for line_break in breaks)
    # A program breaks a line only when the next word does not fit, and a poet whenever they like.
    are_filled = sum(line_break.reach >= width for line_break in breaks) >= 0.75 * len(breaks)
    is_sure = are_filled and mid_sentence >= len(breaks) / 3 and width * len(breaks) > 120
    if _is_cut_at_a_column(text, breaks, width):
        changes = ((line_break.at, line_break.at + 1, "") for line_break in breaks if line_break.length == width)
        return Damage(changes, not is_sure)
    return Damage(_joins(full, inspected.count_tokens), not is_sure)


def _breaks(text: str) -> Iterator[_Break]:
    for first, second in itertools.pairwise(_LINE.finditer(text)):
        above, below = first[0].rstrip(), second[0].lstrip()
        if above and below and second.start() == first.end() + 1:
            before, after = above[-_LONGEST_WORD:].split()[-1], below[:_LONGEST_WORD].split()[0]
            start, end = first.start() + len(above), second.end() - len(below)
            yield _Break(first.end(), start, end, len(first[0]), len(first[0]) + 1 + len(after), before, after)


def _is_cut_at_a_column(text: str, breaks: list[_Break], width: int) -> bool:
    """Terminals and `fold` cut anywhere, and keep the spaces. Justified lines are equal too, but drop them."""
    are_equal = len(breaks) > 2 and sum(line_break.length == width for line_break in breaks) >= 0.8 * len(breaks)
    has_hyphens = sum(line_break.is_hyphenated for line_break in breaks) >= len(breaks) / 4
    keeps_spaces = any(line_break.end - line_break.start > 1 for line_break in breaks)
    return are_equal and not has_hyphens and (keeps_spaces or "  " not in text)


def _joins(breaks: list[_Break], count_tokens: CountTokens) -> Iterator[Change]:
    inside_words = _inside_words(breaks, count_tokens)
    for line_break in breaks:
        if line_break.at in inside_words:
            yield line_break.start - 1, line_break.end, ""
        else:
            is_dash = len(line_break.before) > 2 and line_break.before.endswith(("—", "--"))
            has_no_spaces = _NO_SPACES.match(line_break.before[-1]) and _NO_SPACES.match(line_break.after[0])
            yield line_break.start, line_break.end, "" if line_break.is_hyphenated or is_dash or has_no_spaces else " "


def _inside_words(breaks: list[_Break], count_tokens: CountTokens) -> set[int]:
    """Tell exam-ple from well-known: the vocabulary knows the first as one word, and the second as two."""
    halves = {
        line_break.at: (_LAST_LETTERS.findall(line_break.before[:-1])[0], _FIRST_LETTERS.findall(line_break.after)[0])
        for line_break in breaks
        if line_break.is_hyphenated and line_break.after[0].isalpha() and line_break.before[-2].isalpha()
    }
    is_habit = len(halves) >= max(0.15 * len(breaks), 2)
    counts = iter(count_tokens([form for a, b in halves.values() for form in (f" {a}{b}", f" {a}", b, f" {b}")]))
    inside = set()
    for at, (first, second) in halves.items():
        whole, head, tail, tail_as_word = itertools.islice(counts, 4)
        is_compound = head == tail_as_word == 1 and min(len(first), len(second)) > 3
        if (first.isupper() or not second[0].isupper()) and (whole < head + tail or (is_habit and not is_compound)):
            inside.add(at)
    return inside


_GAP = re.compile(r"[ \t]{2,}|\t| (?=\n)|(?<=\n) ")
_INNER_GAP = re.compile(r"(?<=\S)(?:[ \t]{2,}|\t)(?=\S)")
_AT_THE_MARGIN = re.compile(r"\n\S")


def doubled_spaces(inspected: InspectedText) -> Damage | None:
    text = inspected.text
    if not ("  " in text or "\t" in inspected.odd):
        return None
    inner = sum(1 for _ in _INNER_GAP.finditer(text))
    # Code is indented too, but not on every line.
    if not inner and _AT_THE_MARGIN.search(text):
        return None
    changes = (
        (start, end, "" if "\n" in text[max(start - 1, 0) : end + 1] else " ")
        for start, end in map(re.Match.span, _GAP.finditer(text))
    )
    return Damage(changes, inner < MANY_SPACES * (text.count(" ") - text.count("  ")))


_BARS = "│┃║┆┊╎▏▎▍▌┇┋"
_TIME = r"(?:\d{1,2}:)?\d{1,2}:\d\d(?:[.,]\d{1,9})?"
_GUTTER = re.compile(
    rf"""[ \t]*(?:
        (?P<sign>--?(?!-)|[+|!{_BARS}]|\*(?!\*)|\#+|//[/!]?|;+|%+)
      | (?P<time>\[?(?:\d{{4}}-\d\d-\d\d[T ])?{_TIME}Z?\]?)
      | (?P<number>\d{{1,7}})(?:[ \t]*[:|{_BARS}→]|[.)](?!\S)|(?!\S))
    )""",
    re.VERBOSE,
)
MAY_HAVE_GUTTER = re.compile(r"\n[ \t]?[-+|!*#/;%\d\[].*\n+[ \t]?[-+|!*#/;%\d\[]")
_ANY_LINE = re.compile(r"(?m)^.*$")
_FEWEST_LINES = 3
_LIST_ITEM = re.compile(r"(?:\d{1,2}\.|[-*]) ")
# The top and the bottom of a box, with any title.
_BORDER = re.compile(r"(?m)^[ \t]*[╭┌┏╔╰└┗╚][─━═].*\n?")
# A text is sure to have a gutter if this share of it lies beside one, and it is prose: models write diffs too.
_NEARLY_ALL, _LETTERS_IN_PROSE = 0.8, 0.85


class _Line(NamedTuple):
    """A line that begins at `start` with a gutter of this `kind`, of which `number` is a line's number."""

    start: int
    gutter: str
    rest: str
    kind: str
    number: int | None

    def follows(self, other: "_Line") -> bool:
        return self.kind == other.kind and (self.number is None or self.number - 1 == other.number)

    @property
    def is_unusual(self) -> bool:
        """No list in Markdown begins like this."""
        is_set_off = self.gutter.startswith(("  ", "0")) or self.rest.startswith("\t")
        is_numbered = is_set_off and self.kind == "number" and self.gutter[-1] not in ".)"
        return is_numbered or self.gutter[-1] in f"{_BARS}→" or (self.gutter == "+" and not self.rest.startswith(" "))


def gutters(inspected: InspectedText) -> Damage | None:
    text = inspected.text
    blocks = [block for block in _blocks(text) if len(block) >= _FEWEST_LINES and _is_gutter(block)]
    if not blocks:
        return None
    inside = "".join("".join(line.rest.split()) for block in blocks for line in block)
    borders = [(*border.span(), "") for border in _BORDER.finditer(text)]
    covered = sum(len(line.gutter) + len(line.rest) + 1 for block in blocks for line in block)
    covered += sum(end - start for start, end, _ in borders)
    is_sure = covered >= _NEARLY_ALL * len(text) and sum(map(str.isalpha, inside)) >= _LETTERS_IN_PROSE * len(inside)
    return Damage(
        heapq.merge(borders, itertools.chain.from_iterable(map(_without_gutter, blocks))), doubtful=not is_sure
    )


def _blocks(text: str) -> Iterator[list[_Line]]:
    """Yield each run of lines with one kind of gutter. Some programs leave blank lines bare."""
    block: list[_Line] = []
    for match in (match for match in _ANY_LINE.finditer(text) if match[0].strip()):
        line = None
        if gutter := _GUTTER.match(match[0]):
            kind, number = gutter["sign"] or gutter.lastgroup, int(gutter["number"]) if gutter["number"] else None
            line = _Line(match.start(), gutter[0], match[0][gutter.end() :], str(kind), number)
        if block and not (line and line.follows(block[-1])):
            yield block
            block = []
        block += [line] if line else []
    yield block


def _is_gutter(block: list[_Line]) -> bool:
    """Unlike a list or a table, a gutter also stands beside blank lines and lists, or in the middle of sentences."""
    texts = [line.rest.strip(f" \t|{_BARS}") for line in block]
    if block[0].kind == "|" and any("|" in text for text in texts):
        return False
    pairs = [(above, below) for above, below in itertools.pairwise(texts) if above and below]
    going_on = sum(above.count(" ") > 3 and above[-1] not in ".!?:;" and below[0].islower() for above, below in pairs)
    has_blank = any(texts) and "" in texts[:-1]
    has_list = sum(bool(_LIST_ITEM.match(text)) for text in texts) >= _FEWEST_LINES
    return has_blank or has_list or going_on >= max(len(pairs) / 4, 2) or all(line.is_unusual for line in block)


def _without_gutter(block: list[_Line]) -> Iterator[Change]:
    """The spaces that all lines have after the gutter go with it, and so does a border on the right."""
    is_boxed = block[0].kind in f"|{_BARS}" and all(line.rest.rstrip().endswith(line.kind) for line in block)
    rests = [line.rest.rstrip()[:-1].rstrip() if is_boxed else line.rest for line in block]
    indent = min((len(rest) - len(rest.lstrip(" \t")) for rest in rests if rest.strip()), default=0)
    for line, rest in zip(block, rests, strict=True):
        start, end = line.start + len(line.gutter), line.start + len(line.gutter) + len(line.rest)
        yield line.start, start + indent if rest.strip() else end, ""
        if rest.strip() and is_boxed:
            yield start + len(rest), end, ""


# SubRip and WebVTT put a cue's number and times on lines of their own. Speech recognisers put the times before it.
_CUE = re.compile(rf"(?m)^(?:\[{_TIME} --> {_TIME}\]|(?:(?<![^\n]\n)[\w-]{{1,40}}[ \t]*\n)?{_TIME} --> {_TIME}.*)")
_IN_CUE = re.compile(r"</?[ibucv](?:[ .][^<>\n]{0,80})?>|(?P<line_break>[ \t]{0,9}\n[ \t]*)")


def subtitles(inspected: InspectedText) -> Damage | None:
    """Cues cut a text anywhere, so their lines are joined with spaces. Only a list's items get their lines back."""
    text = inspected.text
    cues = list(_CUE.finditer(text)) if " --> " in text else []
    if len(cues) < 2:
        return None

    ends = [*(cue.start() for cue in cues[1:]), len(text)]
    starts = [end - len(text[cue.end() : end].lstrip()) for cue, end in zip(cues, ends, strict=True)]
    items = [start for start in starts if _LIST_ITEM.match(text, start)]
    # Models put a blank line between long items, which fill several cues, and none between short ones.
    is_loose = bool(items) and starts.index(items[-1]) - starts.index(items[0]) >= 1.8 * (len(items) - 1)

    def changes() -> Iterator[Change]:
        done = 0 if text.startswith("WEBVTT") else cues[0].start()
        for start, end in zip(starts, ends, strict=True):
            gap = " " if not _LIST_ITEM.match(text, start) else "\n\n" if is_loose or start == items[0] else "\n"
            yield done, start, gap * (starts[0] < start < end)
            done = start + len(text[start:end].rstrip())
            yield from ((*mark.span(), " " * bool(mark["line_break"])) for mark in _IN_CUE.finditer(text, start, done))

    return Damage(changes())

"""What programs put beside each line of a text: borders, comment signs, line numbers and the times of subtitles."""

import heapq
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from hf_watermark.detection.text.repairs.findings import Damage, InspectedText
from hf_watermark.detection.text.rewriting import Change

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

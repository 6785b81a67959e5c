"""Guesses at the Markdown that a text lost when it was shown and then copied: list markers, bold lead-ins, headings.

Nothing in the text says which marks it had, so each of the styles that models use is one guess.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from hf_watermark.detection.text.rewriting import Change

# A lead-in is the short phrase before a colon, with which an item of a list often begins.
_LINE = re.compile(
    r"(?m)^(?P<indent>[ \t]{0,12})(?P<marker>(?:(?P<number>\d{1,2})[.)]|[-*•◦▪●○])[ \t]{1,4})?"
    r"(?=\S)(?:(?P<lead>[^\n:.!?]{2,70}):(?= |$))?(?P<rest>.*)"
)
MAY_HAVE_LISTS = re.compile(r":(?: |\n\n)")
_LONGEST_HEADING, _FEWEST_ITEMS = 70, 3


class _Style(NamedTuple):
    """A `marker` of "1." numbers the items that have none, and any other is their bullet. `lead` has a field."""

    marker: str
    lead: str = "{}:"
    heading: str = "{}"


_COLON_OUTSIDE, _COLON_INSIDE = ("**{}**:", "### {}"), ("**{}:**", "**{}**")
# Each style's share of the weight. The rest stays with the text as it stands, which a model may have written too.
_WITH_MARKERS = {_Style("-", *_COLON_OUTSIDE): 0.14, _Style("-", *_COLON_INSIDE): 0.06}
_WITH_OTHER_MARKERS = {
    _Style("-"): 0.3,
    _Style("*"): 0.1,
    _Style("-", *_COLON_OUTSIDE): 0.25,
    _Style("*", *_COLON_INSIDE): 0.15,
}
_WITH_BARE_LEADS = {
    _Style("1."): 0.2,
    _Style("1.", *_COLON_OUTSIDE): 0.2,
    _Style("1.", *_COLON_INSIDE): 0.04,
    _Style("-", *_COLON_OUTSIDE): 0.03,
    _Style("*", *_COLON_INSIDE): 0.03,
}
_WITH_BARE_ITEMS = {_Style("1."): 0.15, _Style("-"): 0.05}


def guesses(text: str) -> list[tuple[Iterator[Change], float]]:
    """Return the changes of each guess, with its share of the weight."""
    if "**" in text or "```" in text:
        return []
    lines = list(_LINE.finditer(text))
    if len(items := [line for line in lines if line["marker"]]) >= 2:
        is_foreign = any("\t" in item["marker"] or not item["marker"].isascii() for item in items)
        has_leads = sum(bool(item["lead"]) for item in items) >= 2
        styles = _WITH_OTHER_MARKERS if is_foreign else _WITH_MARKERS if has_leads else {}
    else:
        items = [line for line in lines if line["lead"] and line["rest"] and line["lead"][0].isupper()]
        # In a dialogue, the same names come back.
        if len({item["lead"] for item in items}) >= max(_FEWEST_ITEMS, 0.7 * len(items)):
            styles = _WITH_BARE_LEADS
        else:
            items = list(itertools.dropwhile(lambda line: not line[0].endswith(":"), lines))[1:]
            is_prose = all(item[0][0].isalpha() for item in items)
            styles = _WITH_BARE_ITEMS if len(items) > _FEWEST_ITEMS and is_prose else {}
    return [(_changes(lines, set(items), style), share) for style, share in styles.items()]


def _changes(lines: list[re.Match[str]], items: set[re.Match[str]], style: _Style) -> Iterator[Change]:
    count = 0
    for line in lines:
        if line in items:
            count += 1
            marker = f"{count}." if style.marker == "1." else style.marker
            if line["marker"] and line["marker"][0].isascii():
                marker = line["marker"].rstrip()
            yield line.end("indent"), max(line.end("indent"), line.end("marker")), f"{marker} "
            if line["lead"]:
                yield from _around(line.start("lead"), line.end("lead"), 1, style.lead)
        elif len(line[0]) <= _LONGEST_HEADING and line[0][0].isupper() and line[0][-1].isalnum():
            count = 0
            yield from _around(*line.span(), 0, style.heading)


def _around(start: int, end: int, num_replaced: int, pattern: str) -> Iterator[Change]:
    before, after = pattern.split("{}")
    yield start, start, before
    yield end, end + num_replaced, after

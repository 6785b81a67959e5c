"""Guesses at the Markdown that a text lost when it was shown and then copied: list markers, bold lead-ins, headings.

Nothing in the text says which marks it had, so each of the styles that models use is one guess.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from hf_watermark.detection.text.rewriting import Change

# A lead-in is the short phrase before a colon, with which an item of a list often begins.
_LINE = re.compile(
    r"(?m)^(?P<indent>[ \t]{0,12})(?P<marker>(?:(?P<number>\d{1,2})[.)]|[-*•◦▪●○])[ \t]{1,4})?"
    r"(?=\S)(?:(?P<lead>[^\n:.!?]{2,70}):(?= |$))?(?P<rest>.*)"
)
# Verse has commas at the ends of its lines, and a dialogue has names at their starts.
_ITEM = re.compile(r"(?!\w+: )[^\W_a-z].*[^,;:\s]\s*")
_CLOSE_LINES = re.compile(r"\n.{1,160}\n.{1,160}\n.")
_LONGEST_HEADING, _LONGEST_ITEM, _FEWEST_ITEMS, _MOST_LINES = 70, 160, 3, 40
# Each guess costs time and evidence, which does not pay where the list is a small part of the text.
_LEAST_SHARE = 0.25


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
_WITH_BARE_ITEMS = {_Style("1."): 0.13, _Style("-"): 0.05, _Style("*"): 0.02}


def may_have_lists(text: str) -> bool:
    """A shortcut for prose, in which `guesses` would find no list."""
    return "\n" in text and (": " in text or ":\n" in text or bool(_CLOSE_LINES.search(text)))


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
        items = [line for line in lines if line["lead"] and line["rest"].strip() and line["lead"][0].isupper()]
        # In a dialogue, the same names come back.
        has_leads = len({item["lead"] for item in items}) >= max(_FEWEST_ITEMS, 0.7 * len(items))
        items, styles = (items, _WITH_BARE_LEADS) if has_leads else (_bare_items(lines), _WITH_BARE_ITEMS)
    if sum(len(item[0]) for item in items) <= _LEAST_SHARE * len(text):
        return []
    chosen = set(items)
    return [(_changes(lines, chosen, style), share) for style, share in styles.items()]


def _bare_items(lines: list[re.Match[str]]) -> list[re.Match[str]]:
    """Return the lines after an opening that ends with a colon, or else short lines that stand close together."""
    opening = next((number for number, line in enumerate(lines[:2]) if line[0].rstrip().endswith(":")), None)
    runs: list[list[re.Match[str]]] = [[]]
    for number, line in enumerate(lines):
        is_announced = opening is not None and number > opening and len(lines) <= _MOST_LINES
        is_item = _ITEM.fullmatch(line[0]) and len(line[0]) <= _LONGEST_ITEM * (1 + is_announced)
        if runs[-1] and not (is_item and (is_announced or runs[-1][-1].end() + 1 == line.start())):
            runs.append([])
        runs[-1] += [line] if is_item else []
    return [item for run in runs if len(run) > _FEWEST_ITEMS for item in run]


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
        elif line[0].rstrip().endswith(":"):
            count = 0
        elif len(line[0]) <= _LONGEST_HEADING and line[0][0].isupper() and line[0][-1].isalnum():
            count = 0
            yield from _around(*line.span(), 0, style.heading)


def _around(start: int, end: int, num_replaced: int, pattern: str) -> Iterator[Change]:
    before, after = pattern.split("{}")
    yield start, start, before
    yield end, end + num_replaced, after

"""Text that was copied out of a JSON string, with its line breaks, quotes and accents still written as escapes."""

import json
import re

import regex

from hf_watermark.detection.text.repairs.findings import Finding, InspectedText
from hf_watermark.detection.text.rewriting import Change

_ESCAPE = re.compile(r'\\(?:["\\/nrt]|u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w|u(?![dD][89a-fA-F])\w{4})', re.ASCII)
# The inside of a JSON string has no bare quote, and no backslash that escapes nothing.
_INSIDE = r'(?P<inside>(?:[^"\\\n]++|\\["\\/nrt]|\\u[0-9a-fA-F]{4})++)'
_WHOLE_TEXT = regex.compile(rf'\s*+(?:(?:"\w+":\s*+)?")?{_INSIDE}(?:",?)?\s*+')
_LINE = regex.compile(rf"(?m)^{_INSIDE}$")
# Code and Markdown have escapes of their own, inside single quotes or backticks.
_LITERAL = regex.compile(r"(?<![\w`])[rbfu]?(['`])[^'`]++\1(?![\w`])")
_TELLING = re.compile(r'(?<!\\)(?:\\\\)*\\["nu]')
# Among other lines, one that was copied is a whole paragraph.
_SHORTEST_LINE = 120


def find(inspected: InspectedText) -> Finding | None:
    """JSON and code have bare quotes or several lines, and get no second reading, which would cost them evidence."""
    text = inspected.text
    if "\\" not in text:
        return None
    whole = _WHOLE_TEXT.fullmatch(text)
    strings = [whole] if whole else [line for line in _LINE.finditer(text) if len(line[0]) >= _SHORTEST_LINE]
    counts = {string.span("inside"): len(_TELLING.findall(_LITERAL.sub("", string["inside"]))) for string in strings}
    # One escape alone may be part of a path, and costs few tokens.
    copied = [span for span, count in counts.items() if count > (not whole)]
    changes = (_undone(escape) for start, end in copied for escape in _ESCAPE.finditer(text, start, end))
    return Finding(changes, doubtful=sum(counts.values()) == 1) if copied else None


def _undone(escape: re.Match[str]) -> Change:
    return escape.start(), escape.end(), json.loads(f'"{escape[0]}"')

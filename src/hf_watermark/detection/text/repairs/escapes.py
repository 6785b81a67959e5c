"""Text that was copied out of JSON, a stream of events or a program's output, with its escapes written out."""

import json
import re
from collections.abc import Iterator

import regex

from hf_watermark.detection.text.repairs.findings import Damage, InspectedText
from hf_watermark.detection.text.rewriting import Change

_ESCAPE = re.compile(r'\\(?:["\\/nrt]|u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w|u(?![dD][89a-fA-F])\w{4})', re.ASCII)
# The inside of a JSON string has no bare quote, and no backslash that escapes nothing.
_INSIDE = r'(?P<inside>(?:[^"\\\n]++|\\["\\/nrt]|\\u[0-9a-fA-F]{4})++)'
_WHOLE_TEXT = regex.compile(rf'\s*+(?:(?:"\w+":\s*+)?")?{_INSIDE}(?:",?)?\s*+')
_ESCAPED_LINE = regex.compile(rf"(?m)^{_INSIDE}$")
# Code and Markdown have escapes of their own, inside single quotes or backticks.
_LITERAL = regex.compile(r"(?<![\w`])[rbfu]?(['`])[^'`]++\1(?![\w`])")
_TELLING = re.compile(r'(?<!\\)(?:\\\\)*\\["nu]')
# Among other lines, one that was copied is a whole paragraph.
_SHORTEST_LINE = 120

_LINE_WITH_ESCAPE = re.compile(r"(?m)^[^\\\n]*\\.*")
_ESCAPED_LETTER = re.compile(r"\\(?:u(?!00[0-7]|2)[0-9a-fA-F]{4}|x[89a-fA-F][0-9a-fA-F])")
# Python prints these too. The bytes of UTF-8 come out as mojibake, which is then repaired in turn.
_ANY_ESCAPE = re.compile(
    r"""\\(?:["'\\/nrt]|x@{2}|U000(?!0)@{5}|u[dD][89abAB]@@\\u[dD][c-fC-F]@@|u(?![dD][89a-fA-F])@{4})""".replace(
        "@", "[0-9a-fA-F]"
    )
)
_EVENT = re.compile(r'(?m)^(?:data: ?\{"|\{".*"(?:delta|done)": ?[{"f]).*')
_PIECE = regex.compile(
    r'"(?:content|text|delta|response|reasoning(?:_content)?|thinking)": ?"(?P<inside>(?:[^"\\\n]++|\\.)++)"'
)
_NO_EVENT = re.compile(r"(?m)^(?!data:|event:|id:|[:{]).+\n")
_FEWEST_PIECES = 20
_ASSISTANT = re.compile(r"""role["']?\s?[:=]\s?["'](?:assistant|model)["']""")
# The share of a line that such escapes fill. French reaches it. Typographic marks are no letters.
_MANY_LETTERS = 0.08


def json_escapes(inspected: InspectedText) -> Damage | None:
    """Find text that was copied out of a JSON string, with its line breaks, quotes and accents still as escapes.

    JSON and code have bare quotes or several lines, and get no second variant, which would cost them evidence.
    """
    text = inspected.text
    if "\\" not in text:
        return None
    whole = _WHOLE_TEXT.fullmatch(text)
    strings = [whole] if whole else [line for line in _ESCAPED_LINE.finditer(text) if len(line[0]) >= _SHORTEST_LINE]
    counts = {string.span("inside"): len(_TELLING.findall(_LITERAL.sub("", string["inside"]))) for string in strings}
    # One escape alone may be part of a path, and costs few tokens.
    copied = [span for span, count in counts.items() if count > (not whole)]
    changes = (_undone(escape) for start, end in copied for escape in _ESCAPE.finditer(text, start, end))
    return Damage(changes, doubtful=sum(counts.values()) == 1) if copied else None


def stream_events(inspected: InspectedText) -> Damage | None:
    """Find the events of a streamed answer, and keep only the pieces of text in them."""
    text = inspected.text
    pieces = [piece for line in _EVENT.finditer(text) for piece in _PIECE.finditer(text, *line.span())]
    if len(pieces) < _FEWEST_PIECES:
        return None

    def changes() -> Iterator[Change]:
        done = text.rfind("\n", 0, pieces[0].start()) + 1
        for piece in pieces:
            # Other text may stand between two streams.
            gaps = (other.span() for other in _NO_EVENT.finditer(text, done, piece.start()))
            for start, end in (*gaps, piece.span("inside")):
                yield done, start, ""
                yield from map(_undone, _ANY_ESCAPE.finditer(text, start, end))
                done = end
        yield done, len(text) if (end := text.find("\n", done)) < 0 else end, ""

    return Damage(changes())


def escaped_letters(inspected: InspectedText) -> Damage | None:
    """Find lines of JSON, or of a program's output, that spell out their letters as escapes or are a chat's log."""
    text = inspected.text
    lines = [line for line in _LINE_WITH_ESCAPE.finditer(text) if len(line[0]) > _SHORTEST_LINE] if "\\" in text else []
    spelt = [line for line in lines if 6 * len(_ESCAPED_LETTER.findall(line[0])) > _MANY_LETTERS * len(line[0])]
    chosen = spelt or (lines if _ASSISTANT.search(text) else [])
    escapes = (escape for line in chosen for escape in _ANY_ESCAPE.finditer(text, *line.span()))
    return Damage(map(_undone, escapes), doubtful=not spelt) if chosen else None


def _undone(escape: re.Match[str]) -> Change:
    written = escape[0]
    if written[1] in "xU":
        return escape.start(), escape.end(), chr(int(written[2:], 16))
    return escape.start(), escape.end(), "'" if written[1] == "'" else json.loads(f'"{written}"')

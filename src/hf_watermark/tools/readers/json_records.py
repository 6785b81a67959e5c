"""Rows of JSON: in lines, in a list, one after another, or as server-sent events. A stream's chunks give one row."""

import io
import itertools
import json
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, TextIO

from hf_watermark._util.decoding import Note, checked
from hf_watermark.detection.conversation import SHORTEST_TEXT
from hf_watermark.detection.replies import Joiner, Stream, is_chunk
from hf_watermark.tools.readers.rows import (
    MAX_RECORD_CHARACTERS,
    TOO_LARGE,
    LongLine,
    NotedFields,
    Row,
    Source,
    bounded_lines,
    parsed_lines,
)

# A log may put a time or a container's name in front of each line.
_DATA = re.compile(r"(?:[^\n{\"]{0,200}?\s)??data: ?")
_DATA_LINE = re.compile(rf"(?m)^{_DATA.pattern}\[?\{{.*")
# An event's other fields and its comments, and the progress that curl prints.
_FRAMING = re.compile(r"(?:.{0,200}?\s)??(?:event|id|retry): ?\S{0,200}\s*$|:.{0,80}\s*$|[\d\s.:kM-]*$")
_STATUS, _HEADER = re.compile(r"(?:< )?HTTP/\d"), re.compile(r"(?:< )?[\w-]+: ")
_BROKEN = Note("Some events of the stream are broken, and are not read.")
_OTHER_LINES = Note("These are the file's lines that are no events of its stream.")
# An answer waits for more chunks until this many later rows have begun. One choice may end before another begins.
_WAIT_IF_ENDED, _WAIT = 64, 4096

_Event = tuple[int, dict[str, Any] | NotedFields | ValueError]


def is_event_stream(text: str) -> bool:
    """Say whether most of a text is events with JSON. An explanation of streams may quote a few."""
    if "data:" not in text:
        return False
    lengths = [len(match[0]) for match in _DATA_LINE.finditer(text.replace("\r", "\n"))]
    return len(lengths) >= 20 or 3 * sum(lengths) > len(text)


def read_events(source: Source) -> Iterator[Row]:
    """Each answer's row is the line on which it begins."""
    return joined(source.text_rows(lambda stream: _events(stream, source.field)))


class Events(NamedTuple):
    """The `objects` in a stream that is held as a string, and the `other_lines` around them."""

    objects: list[dict[str, Any]]
    other_lines: str
    notes: list[Note]


def events_in(text: str) -> Events:
    values = [value for _, value in _events(io.StringIO(text, newline=""), "text")]
    return Events(
        [value for value in values if isinstance(value, dict)],
        "".join(value.fields["text"] for value in values if isinstance(value, NotedFields)),
        [_BROKEN] * any(isinstance(value, ValueError) for value in values),
    )


def _events(stream: TextIO, field: str) -> Iterator[_Event]:
    """An event's data may fill several lines. Many logs also drop the blank line that should end it."""
    pending: list[str] = []
    others: list[str] = []
    number = start = num_others = 0
    is_header = False
    for number, line in enumerate(bounded_lines(stream), 1):
        if isinstance(line, LongLine):
            yield number, ValueError(TOO_LARGE)
            continue
        data = line[opening.end() :].rstrip() if (opening := _DATA.match(line)) else None
        is_header = bool((_HEADER if is_header else _STATUS).match(line))  # From `curl -i`.
        is_inner_line = bool(pending and data and data[0] == " ")
        values = _objects_in(data) if data and not is_inner_line else None
        if pending and (data is None or values is not None):
            yield from _rows_of(pending, start)
            pending = []
        if values is not None:
            yield from ((number, value) for value in values)
        elif data is not None:
            start = start if pending else number
            pending.append(data)
        elif line.startswith('{"') and (values := _objects_in(line)):  # An error that came in place of a stream.
            yield number, values[0]
        elif not (is_header or _FRAMING.match(line)):
            num_others += len(line)
            others += [line] * (num_others <= MAX_RECORD_CHARACTERS)
    # A last event that is broken was cut off, and the note on its answer says so.
    yield from ((start, value) for value in _objects_in("\n".join(pending)) or ())
    if num_others > MAX_RECORD_CHARACTERS:
        yield number + 1, ValueError(TOO_LARGE)
    elif num_others >= SHORTEST_TEXT:
        yield number + 1, NotedFields({field: checked("".join(others))}, [_OTHER_LINES])


def _rows_of(lines: list[str], number: int) -> Iterator[_Event]:
    if (values := _objects_in("\n".join(lines))) is not None:
        yield from ((number, value) for value in values)
    elif any(lines):
        yield number, ValueError("it is an event whose data is not valid JSON, so a part of a stream may be missing.")


def _objects_in(data: str) -> list[dict[str, Any]] | None:
    if data == "[DONE]":
        return []
    with suppress(ValueError, RecursionError):
        return [value] if isinstance(value := json.loads(checked(data)), dict) else None
    return None


def joined(rows: Iterable[Row]) -> Iterator[Row]:
    """Put one row for each streamed answer in place of its chunks, where the first of them stood."""
    joiner, waiting = Joiner(), deque[Row | tuple[int, Stream]]()

    def released(*, has_more: bool) -> Iterator[Row]:
        while waiting:
            if isinstance(row := waiting[0], Note) or not isinstance(stream := row[1], Stream):
                yield waiting.popleft()  # type: ignore[misc]
            elif has_more and len(waiting) <= (_WAIT_IF_ENDED if stream.has_ended else _WAIT):
                return
            else:
                waiting.popleft()
                joiner.close(stream)
                yield row[0], _fields_of(stream)

    try:
        for row in rows:
            if isinstance(row, Note) or not (isinstance(fields := row[1], dict) and is_chunk(fields)):
                waiting.append(row)
            elif (new := joiner.add(fields)) is not None:
                waiting.append((row[0], new))
            yield from released(has_more=True)
    except ValueError:  # The answers before the damage are not lost.
        yield from released(has_more=False)
        raise
    yield from released(has_more=False)


def _fields_of(stream: Stream) -> dict[str, Any] | NotedFields:
    return stream.first if stream.is_whole_reply else NotedFields(stream.reply(), stream.notes)


# JSON writes an emoji as two escapes of six characters.
_JSON_SPELLING = 12
_BEYOND_PYTHON = "Too deep, or a number of thousands of digits"

_CHUNK = 2**18
_SPACE = re.compile(r"[\s\ufeff]*")
# More than a number, a keyword or an escape that the end of a chunk has cut.
_CUT = 32


def read_lines(source: Source) -> Iterator[Row]:
    return joined(parsed_lines(source, _parse, _JSON_SPELLING))


def _parse(line: str) -> dict[str, Any]:
    try:
        value = json.loads(line.removeprefix("\ufeff"))  # Files joined with `cat` keep their marks.
    except (ValueError, RecursionError) as error:
        cause = f"{error.msg}, column {error.colno}" if isinstance(error, json.JSONDecodeError) else _BEYOND_PYTHON
        raise ValueError(f"it is not valid JSON ({cause}). JSON Lines has one object on each line.") from None
    if not isinstance(value, dict):
        raise ValueError("it is not a JSON object. JSON Lines has one object on each line.")
    return value


def read_values(source: Source) -> Iterator[Row]:
    """Read JSON in any layout. Rows are the records' numbers."""

    def rows(stream: TextIO) -> Iterator[Row]:
        for number, (value, written) in enumerate(_records(_Cursor(stream)), 1):
            try:
                checked(written)
                if not isinstance(value, dict | str):
                    raise ValueError("it is neither a JSON object nor a text.")
                yield number, value if isinstance(value, dict) else {source.field: value}
            except ValueError as error:
                yield number, error

    return joined(source.text_rows(rows))


class _Cursor:
    """Holds one value's worth of the file at a time."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._decoder = stream, json.JSONDecoder()
        self._text, self._at, self._lines = "", 0, 1

    def peek(self) -> str:
        """Return the next character that is not white space, or nothing at the end."""
        while True:
            self._at += len(next(_SPACE.finditer(self._text, self._at))[0])
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def takes(self, character: str) -> bool:
        is_next = self.peek() == character
        self._at += is_next
        return is_next

    def value(self) -> tuple[Any, str]:
        """Return the next value, and how it was written."""
        self.peek()
        while True:
            try:
                value, end = self._decoder.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                may_be_cut = error.pos >= len(self._text) - _CUT or error.msg.startswith("Unterminated")
                if not (may_be_cut and self._read_more()):
                    raise self.error(error.msg, error.pos) from None
            except (ValueError, RecursionError):
                raise self.error(_BEYOND_PYTHON) from None
            else:
                if end < len(self._text) - _CUT or not self._read_more():
                    start, self._at = self._at, end
                    return value, self._text[start:end]

    def error(self, cause: str, at: int | None = None) -> ValueError:
        line = self._lines + self._text.count("\n", 0, self._at if at is None else at)
        return ValueError(f"it is not valid JSON ({cause}, line {line}), so nothing from there on can be read.")

    def _read_more(self) -> bool:
        held = len(self._text) - self._at
        room = _JSON_SPELLING * MAX_RECORD_CHARACTERS + _CHUNK - held
        if room <= 0:
            raise ValueError(TOO_LARGE)
        if more := self._stream.read(min(max(held, _CHUNK), room)):
            self._lines += self._text.count("\n", 0, self._at)
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)


def _records(cursor: _Cursor) -> Iterator[tuple[Any, str]]:
    while cursor.peek():
        if not cursor.takes("["):
            yield cursor.value()
            continue
        for count in itertools.count():
            if cursor.takes("]"):
                break
            if count and not cursor.takes(","):
                raise cursor.error("Expecting ',' or ']'")
            if cursor.peek() != "]":
                yield cursor.value()

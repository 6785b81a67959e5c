"""JSON Lines, and JSON that holds records in a list or one after another. A stream's chunks give one row."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

from hf_watermark._util.decoding import checked
from hf_watermark.chat.streams import MAY_BE_CHUNK
from hf_watermark.readers.inputs.event_stream import joined
from hf_watermark.readers.inputs.rows import MAX_RECORD_CHARACTERS, TOO_LARGE, Row, Source, parsed_lines

# JSON writes an emoji as two escapes of six characters.
_JSON_SPELLING = 12
_BEYOND_PYTHON = "Too deep, or a number of thousands of digits"

_CHUNK = 2**18
_SPACE = re.compile(r"[\s\ufeff]*")
# More than a number, a keyword or an escape that the end of a chunk has cut.
_CUT = 32


def read_lines(source: Source) -> Iterator[Row]:
    return joined(parsed_lines(source, _parse, _JSON_SPELLING, MAY_BE_CHUNK))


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

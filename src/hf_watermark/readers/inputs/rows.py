"""What the readers share. Each yields (row number, its fields or what is wrong with it), and notes on later rows."""

import dataclasses
import importlib
import io
import itertools
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any, BinaryIO, NamedTuple, TextIO

from hf_watermark._util.decoding import checked, open_text
from hf_watermark._util.notes import AdvisedError, Note
from hf_watermark._util.validation import needing_extra
from hf_watermark.chat.messages import SHORTEST_TEXT
from hf_watermark.readers.inputs.unpacking import MIB, Allowance, Unpacked, opener_for

# Five times the length of the longest novels.
MAX_RECORD_CHARACTERS = 16_000_000
TOO_LARGE = f"it is larger than the limit of {MAX_RECORD_CHARACTERS:,} characters for one record. Split it."
# The most bytes that one process reads in a row. Results are written in order, so the others must hold as much.
MAX_TURN = 32 * MIB

ROWS_BEFORE_HEADER = 30


class Member(NamedTuple):
    """A file inside another. It can be opened only until the next row is asked for. Its format may be known."""

    name: str
    open: Callable[[], IO[bytes]] | ValueError
    input_format: str | None = None


class LongLine(NamedTuple):
    """Stands for a line that was too long to hold."""

    num_quotes: int


class NotedFields(NamedTuple):
    """A row's fields, with notes on that row alone."""

    fields: dict[str, Any]
    notes: list[Note]


class Borrowed(dict[str, Any]):
    """The fields of another process's row. They are parsed here too, since rows of ours may go on from them."""


# None stands for rows up to that number, which another process reads.
Row = tuple[int, dict[str, Any] | NotedFields | Member | ValueError | None] | Note


class FieldError(AdvisedError):
    """The record is sound, but has no text in the field that was asked for."""


@dataclass(frozen=True)
class Source:
    """A file to read. The text is in `field`, and a reader may leave out all but that and the `other_fields`."""

    name: str
    open: Callable[[], BinaryIO]
    field: str
    other_fields: tuple[str, ...]
    encoding: str | None
    # A reader that can skip rows parses only those whose turn, of these in a cycle, is true.
    turns: tuple[bool, ...] = (True,)
    # The time that a document may take.
    seconds: float = 60
    # Shared by an archive and all that is in it.
    allowance: Allowance = dataclasses.field(default_factory=Allowance)
    # Columns that will do if there is none for `field`. There are some only where the user has named no field.
    fallback_fields: tuple[str, ...] = ()

    def head(self) -> bytes:
        """Return its first bytes, unpacked."""
        with self.open() as file:
            return _unpacked(file).read(MIB)

    @contextmanager
    def as_bytes(self) -> Iterator[BinaryIO]:
        with self.open() as file:
            stream = _unpacked(file)
            packed = getattr(stream, "raw", None)
            if isinstance(packed, Unpacked):
                while chunk := stream.read(MIB):  # Meets the limit on growth early, before any row is parsed.
                    self.allowance.take(size=len(chunk))
                stream.seek(0)
            yield stream
            if isinstance(packed, Unpacked) and packed.damage:
                raise ValueError(f"it is cut short or damaged, so its end is missing ({packed.damage}).")

    def text_rows(self, read: Callable[[TextIO], Iterator[Row]]) -> Iterator[Row]:
        """Yield any notes on its encoding, and then what `read` makes of its text."""
        with self.as_bytes() as file:
            stream, notes = open_text(file, self.encoding)
            with stream:
                yield from notes
                yield from read(stream)


def _unpacked(file: BinaryIO) -> BinaryIO:
    opener = opener_for(file.read(10))
    file.seek(0)
    return file if opener is None else io.BufferedReader(Unpacked(file, opener), 2**16)


def library(name: str, extra: str, format: str) -> Any:
    """Import a library that an extra brings."""
    with needing_extra(extra, f"reading {format}"):
        return importlib.import_module(name)


def column_named(names: list[str], wanted: str) -> str | None:
    """Return the column that is `wanted`, or else the only one that differs from it in letter case or spacing."""
    alike = [name for name in names if name.strip().casefold() == wanted.casefold()]
    exact = [name for name in alike if name == wanted]
    if len(exact or alike) > 1:
        raise ValueError(f"it is ambiguous: {len(alike)} columns are called {wanted!r}. Rename all but one.")
    return next(iter(exact or alike), None)


def column_of(names: list[str], field: str) -> str | None:
    """Return the column that is a field, or that holds a nested one such as `response.text`."""
    return column_named(names, field) or column_named(names, field.partition(".")[0])


def no_such_column(names: list[str], wanted: str, option: str = "--field") -> FieldError:
    # No word is cut in two: the file may be a key's, and a part of a key is harder to recognise than the whole.
    listed = ", ".join(repr(name if len(name) <= 40 else textwrap.shorten(name[:200], 40)) for name in names[:12])
    return FieldError(f"it has no field {wanted!r} (found: {listed or 'none'}).", f"Name the right one with {option}.")


def bounded_lines(stream: TextIO, spelling: int = 1) -> Iterator[str | LongLine]:
    """Yield each line. A format may take up to `spelling` characters to write one of the text's."""
    limit = spelling * MAX_RECORD_CHARACTERS + MIB
    while line := stream.readline(limit + 1):
        if len(line) <= limit:
            yield line
            continue
        quotes = line.count('"')
        while line and line[-1] not in "\r\n":
            line = stream.readline(MIB)
            quotes += line.count('"')
        yield LongLine(quotes)


def parsed_lines(
    source: Source, parse: Callable[[str], dict[str, Any]], spelling: int = 1, borrowed: re.Pattern[str] | None = None
) -> Iterator[Row]:
    """Yield a row for each line that is not blank. Every process parses those that the pattern `borrowed` is in."""

    def rows(stream: TextIO) -> Iterator[Row]:
        numbered = enumerate(bounded_lines(stream, spelling), 1)
        lines = ((number, line) for number, line in numbered if isinstance(line, LongLine) or not line.isspace())
        for (number, line), is_own in zip(lines, itertools.cycle(source.turns)):
            try:
                if not is_own:
                    is_needed = borrowed and isinstance(line, str) and borrowed.search(line)
                    yield number, Borrowed(parse(checked(str(line)))) if is_needed else None
                elif isinstance(line, LongLine):
                    raise ValueError(TOO_LARGE)
                else:
                    yield number, parse(checked(line))
            except ValueError as error:
                yield number, error if is_own else None

    return source.text_rows(rows)


def above_header(cells: Iterable[str]) -> list[Note]:
    """Return a note if more than a title stands above a table."""
    is_long = sum(len(cell.strip(" ,;\t|\r\n")) for cell in cells) >= SHORTEST_TEXT
    return [Note("The text above the table's header is not read.")] * is_long


def width(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def is_header(rows: Sequence[list[str]], number: int, field: str) -> bool:
    """Say whether row `number` names the field, and is not a row of data with a cell that happens to."""
    row, above = rows[number], [cells for cells in rows[:number] if width(cells)]
    if not column_of(row, field):
        return False
    if not above:
        return True
    if any(cell.strip().isdigit() for cell in row):
        return False
    is_set_off = not width(rows[number - 1])
    return all(_is_title(cells, row) or (is_set_off and len(above) < 6 and width(row) > 1) for cells in above)


def _is_title(cells: list[str], header: list[str]) -> bool:
    """A title is narrower than its table, or is a phrase, where a column's name is a word."""
    filled = [cell for cell in cells if cell.strip()]
    is_phrase = all(cell.startswith(" ") for cell in cells[1:]) and " " in "".join(filled).strip()
    is_typed_so = any(cell.startswith(" ") for cell in header)
    return len(filled) < width(header) or (is_phrase and not is_typed_so)

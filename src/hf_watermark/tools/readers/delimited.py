"""CSV and its kin, as spreadsheets and people write them."""

import csv
import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn, TextIO

from hf_watermark._util.decoding import Note, checked
from hf_watermark.tools.readers.rows import (
    MAX_RECORD_CHARACTERS,
    ROWS_BEFORE_HEADER,
    TOO_LARGE,
    LongLine,
    Row,
    Source,
    above_header,
    bounded_lines,
    is_header,
    no_such_column,
    width,
)

_DELIMITERS = ",;\t|"
# A quote is written twice.
_SPELLING = 2
_JOINED = Note("Quotes join several lines into one text.", "If the lines are texts, use --input-format lines.")
_QUOTE_AS_TEXT = Note("A quote that opens a cell is read as text, since the lines around it are whole rows.")


@dataclass(frozen=True)
class Header:
    """The columns' `names`, on line `number` of the file."""

    number: int
    names: list[str]
    delimiter: str
    # A space after the delimiter belongs to the text, unless the header shows that the file is typed so.
    is_spaced: bool
    # Whatever put quotes around these names wrote the other cells properly too.
    is_quoted: bool

    def reader(self, lines: Iterable[str], **options: Any) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.is_spaced, **options)

    def unquoted(self, line: str) -> list[str]:
        return next(self.reader([line], quoting=csv.QUOTE_NONE), [])


def read(source: Source) -> Iterator[Row]:
    """Rows are numbered as a spreadsheet shows them."""
    csv.field_size_limit(_SPELLING * MAX_RECORD_CHARACTERS)

    def table(stream: TextIO) -> Iterator[Row]:
        lines = bounded_lines(stream, _SPELLING)
        first = list(itertools.islice(lines, ROWS_BEFORE_HEADER))
        header = find_header(
            [line if isinstance(line, str) else "" for line in first],
            source.field,
            is_tsv=".tsv" in source.name.lower(),
        )
        yield from above_header(line for line in first[: header.number - 1] if isinstance(line, str))
        rows = _Rows(itertools.chain(first[header.number :], lines), header)
        for number in itertools.count(header.number + 1):
            try:
                if (cells := rows.next()) is None:
                    break
                yield from rows.take_notes()
                if any(cell.strip() for cell in cells[len(header.names) :]):
                    raise ValueError(
                        f"it has {len(cells)} cells under {len(header.names)} columns. Put quotes around text that "
                        f"holds {header.delimiter!r}."
                    )
                if checked("".join(cells)).strip():
                    yield number, dict(zip(header.names, cells, strict=False))
            except csv.Error as error:
                yield number, ValueError(TOO_LARGE if "limit" in str(error) else f"its quotes are broken ({error}).")
            except ValueError as error:
                yield number, error

    return source.text_rows(table)


def find_header(lines: list[str], field: str, *, is_tsv: bool = False) -> Header:
    lines = [line[:100_000].replace("\x00", "") for line in lines]
    headers, first_rows = [], []
    for delimiter in "\t" * is_tsv + _DELIMITERS:
        table = [next(csv.reader([line], delimiter=delimiter), []) for line in lines]
        first_rows += [cells for cells in table if width(cells)][:3]
        for number, line in enumerate(lines):
            names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            spaced = f"{delimiter} " in line
            row = [" " * spaced + name for name in names]
            # After an odd number of quotes, a line lies inside a cell.
            if is_header([*table[:number], row], number, field) and not "".join(lines[:number]).count('"') % 2:
                headers.append(Header(number + 1, names, delimiter, spaced, line.startswith('"')))
    widest = max(first_rows, key=len, default=[])
    # A title may be the column's name too, but it stands alone on its line. So may a cell of the last column.
    headers = [header for header in headers if width(header.names) > 1 or header.number == 1 or " " in lines[0].strip()]
    if not headers:
        raise no_such_column(widest, field)
    return max(headers, key=lambda header: (width(header.names) > 1, -header.number, len(header.names)))


class _Rows:
    """Splits lines into rows. A quote that was never meant to open a cell must not swallow the rows after it."""

    def __init__(self, lines: Iterator[str | LongLine], header: Header) -> None:
        self._lines, self._header = lines, header
        self._again: deque[str] = deque()
        # Bounds the lines that are read again, so that time stays linear.
        self._allowance = 1000
        self._notes: list[Note] = []

    def next(self) -> list[str] | None:
        taken: list[str] = []
        try:
            cells = next(self._header.reader(self._feed(taken), strict=True), None)
        except csv.Error as error:
            if "limit" in str(error) and not self._are_rows(taken):
                self._skip_cell(sum(earlier.count('"') for earlier in taken))
            if "limit" not in str(error) and self._header.delimiter == "\t" and self._is_row(taken[0], taken[0]):
                return self._as_it_stands(taken)
            self._put_back(list(itertools.dropwhile(lambda line: not self._is_row(line, taken[0]), taken[1:])))
            raise
        is_in_doubt = len(taken) > 1 and not self._header.is_quoted
        return self._as_it_stands(taken) if is_in_doubt and self._are_rows(taken) else cells

    def _feed(self, taken: list[str]) -> Iterator[str]:
        while not (taken and self._allowance < 0):
            self._allowance += -1 if self._again else 3
            line = self._again.popleft() if self._again else next(self._lines, "")
            if isinstance(line, LongLine):
                self._skip_cell(line.num_quotes + sum(earlier.count('"') for earlier in taken))
            if not line:
                return
            taken.append(line)
            yield line

    def _skip_cell(self, num_quotes: int) -> NoReturn:
        """Pass over the rest of a row that is too large. It ends with the line on which its quotes are all closed."""
        while num_quotes % 2:
            if not (line := self._again.popleft() if self._again else next(self._lines, "")):
                raise ValueError(f"{TOO_LARGE} Its quote is never closed, so the rest of the file is not read.")
            num_quotes += line.num_quotes if isinstance(line, LongLine) else line.count('"')
        raise ValueError(TOO_LARGE)

    def _are_rows(self, lines: list[str]) -> bool:
        """Say whether the lines of what seems one quoted cell look like rows of their own."""
        header, later = self._header, [line for line in lines[1:] if line.strip()]
        rows = sum(self._is_row(line, lines[0]) for line in later)
        if len(header.names) == 1:
            if header.delimiter == "\t":
                self._notes.append(_JOINED)
            return False
        if header.delimiter == "\t":
            return self._is_row(lines[0], lines[0]) and 2 * rows > len(later)
        # Prose is full of commas, so only numbered rows count.
        return header.unquoted(lines[0])[0].isdigit() and rows == len(later) > 0

    def _is_row(self, line: str, like: str) -> bool:
        header = self._header
        cells = line.split("\t") if header.delimiter == "\t" else next(header.reader([line]), [])
        is_numbered = like.partition(header.delimiter)[0].isdigit()
        return len(cells) == len(header.names) and bool(cells[0].isdigit() if is_numbered else cells[0].strip())

    def _as_it_stands(self, lines: list[str]) -> list[str]:
        self._notes.append(_QUOTE_AS_TEXT)
        self._put_back(lines[1:])
        return self._header.unquoted(lines[0])

    def _put_back(self, lines: list[str]) -> None:
        self._again.extendleft(reversed(lines))

    def take_notes(self) -> list[Note]:
        notes, self._notes = self._notes, []
        return notes

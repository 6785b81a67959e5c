"""CSV and its kin, as spreadsheets and people write them."""

import csv
import itertools
from collections.abc import Iterator
from typing import TextIO

from hf_watermark.corpus.decoding import checked
from hf_watermark.corpus.inputs.rows import (
    MAX_RECORD_CHARACTERS,
    TOO_LARGE,
    Row,
    Source,
    bounded_lines,
    column_named,
    no_such_column,
)

_DELIMITERS = ",;\t|"
_LINES_BEFORE_HEADER = 30


def read(source: Source) -> Iterator[Row]:
    with source.as_text() as stream:
        yield from _rows(stream, source.field)


def _rows(stream: TextIO, field: str) -> Iterator[Row]:
    """Rows are numbered as a spreadsheet shows them."""
    csv.field_size_limit(MAX_RECORD_CHARACTERS)
    skipped, delimiter, header = _find_header(stream, field)
    stream.seek(0)
    lines = _whole_lines(itertools.islice(bounded_lines(stream), skipped - 1, None))
    # A space after the delimiter belongs to the text, unless the header shows that the file is typed so.
    is_spaced = f"{delimiter} " in next(lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=is_spaced, strict=True)
    for number in itertools.count(skipped + 1):
        try:
            cells = next(reader, None)
            if cells is None:
                return
            if not checked("".join(cells)).strip():
                continue
            if any(cell.strip() for cell in cells[len(header) :]):
                raise ValueError(
                    f"it has {len(cells)} cells under {len(header)} columns. Put quotes around text that holds "
                    f"{delimiter!r}."
                )
            yield number, dict(zip(header, cells, strict=False))
        except csv.Error as error:
            yield number, ValueError(TOO_LARGE if "limit" in str(error) else f"its quotes are broken ({error}).")
        except ValueError as error:
            yield number, error


def _whole_lines(lines: Iterator[str | None]) -> Iterator[str]:
    def whole(line: str | None) -> str:
        if line is None:
            raise ValueError(TOO_LARGE)
        return line

    return map(whole, lines)  # Unlike a generator, this goes on after an error.


def _find_header(stream: TextIO, field: str) -> tuple[int, str, list[str]]:
    """Return the number of lines up to and with the header, the delimiter and the columns' names."""
    lines = [
        (line or "")[:100_000].replace("\x00", "")
        for line in itertools.islice(bounded_lines(stream), _LINES_BEFORE_HEADER)
    ]
    splits = [
        (number, delimiter, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
        for number, line in enumerate(lines, 1)
        for delimiter in _DELIMITERS
    ]

    def width(split: tuple[int, str, list[str]]) -> int:
        return sum(bool(cell.strip()) for cell in split[2])

    headers = [split for split in splits if column_named(split[2], field)]
    if not headers:
        widest = max(splits[: 3 * len(_DELIMITERS)], key=width, default=(0, "", []))
        raise no_such_column(widest[2], field)
    # A title may be the column's name too, but it stands alone on its line.
    return max(headers, key=lambda split: (width(split) > 1, -split[0], len(split[2])))

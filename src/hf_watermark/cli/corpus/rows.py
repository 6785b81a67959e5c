"""Splits a file into rows. Each reader yields (row number, the row's fields or what is wrong with it)."""

import csv
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from hf_watermark.cli.corpus.decoding import checked

# Five times the length of the longest novels.
MAX_RECORD_CHARACTERS = 16_000_000
TOO_LARGE = f"it is larger than the limit of {MAX_RECORD_CHARACTERS:,} characters for one record. Split it."

_DELIMITERS = ",;\t|"
_LINES_BEFORE_HEADER = 30

Row = tuple[int, dict[str, Any] | ValueError]


def column_named(names: list[str], wanted: str) -> str | None:
    """Return the column that is `wanted`, or else the only one that differs from it in letter case or spacing."""
    alike = [name for name in names if name.strip().casefold() == wanted.casefold()]
    exact = [name for name in alike if name == wanted]
    if len(exact or alike) > 1:
        raise ValueError(f"it is ambiguous: {len(alike)} columns are called {wanted!r}. Rename all but one.")
    return next(iter(exact or alike), None)


def no_such_column(names: list[str], wanted: str) -> ValueError:
    found = ", ".join(repr(name[:40]) for name in names[:12]) or "none"
    return ValueError(f"it has no field {wanted!r} (found: {found}). Name the right one with --field.")


def whole_text(stream: TextIO, field: str) -> Iterator[Row]:
    text = stream.read(MAX_RECORD_CHARACTERS + 1)
    yield 1, ValueError(TOO_LARGE) if len(text) > MAX_RECORD_CHARACTERS else {field: checked(text)}


def text_lines(stream: TextIO, field: str) -> Iterator[Row]:
    return _parsed_lines(stream, lambda line: {field: line.rstrip("\r\n")})


def json_lines(stream: TextIO, field: str) -> Iterator[Row]:
    def parse(line: str) -> dict[str, Any]:
        try:
            value = json.loads(line.removeprefix("\ufeff"))  # Files joined with `cat` keep their marks.
        except (json.JSONDecodeError, RecursionError) as error:
            cause = f"{error.msg}, column {error.colno}" if isinstance(error, json.JSONDecodeError) else "too deep"
            raise ValueError(f"it is not valid JSON ({cause}). JSON Lines has one object on each line.") from None
        if not isinstance(value, dict):
            raise ValueError("it is not a JSON object. JSON Lines has one object on each line.")
        return value

    return _parsed_lines(stream, parse)


def csv_rows(stream: TextIO, field: str) -> Iterator[Row]:
    """Rows are numbered as a spreadsheet shows them."""
    csv.field_size_limit(MAX_RECORD_CHARACTERS)
    skipped, delimiter, header = _find_header(stream, field)
    stream.seek(0)
    lines = _whole_lines(itertools.islice(_lines(stream), skipped - 1, None))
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


def parquet_rows(path: Path, fields: list[str]) -> Iterator[Row]:
    """Reads only `fields`, of which the first must be there."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError('Parquet needs pyarrow: run `pip install ".[parquet]"` in the project\'s folder.') from None
    try:
        with pyarrow.parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            names = file.schema_arrow.names
            columns = [column_named(names, field) for field in fields]
            if columns[0] is None:
                raise no_such_column(names, fields[0])
            batches = file.iter_batches(batch_size=256, columns=list({name for name in columns if name}))
            yield from enumerate(itertools.chain.from_iterable(batch.to_pylist() for batch in batches), 1)
    except pyarrow.ArrowException as error:
        raise ValueError(f"it is not a readable Parquet file ({error})") from None


def _lines(stream: TextIO) -> Iterator[str | None]:
    """Yield each line, or None for one that is too long, which is skipped without being held."""
    while line := stream.readline(MAX_RECORD_CHARACTERS + 1):
        if len(line) <= MAX_RECORD_CHARACTERS:
            yield line
            continue
        while line and line[-1] not in "\r\n":
            line = stream.readline(2**20)
        yield None


def _whole_lines(lines: Iterator[str | None]) -> Iterator[str]:
    def whole(line: str | None) -> str:
        if line is None:
            raise ValueError(TOO_LARGE)
        return line

    return map(whole, lines)  # Unlike a generator, this goes on after an error.


def _parsed_lines(stream: TextIO, parse: Any) -> Iterator[Row]:
    for number, line in enumerate(_lines(stream), 1):
        try:
            if line is None:
                raise ValueError(TOO_LARGE)
            if line.strip():
                yield number, parse(checked(line))
        except ValueError as error:
            yield number, error


def _find_header(stream: TextIO, field: str) -> tuple[int, str, list[str]]:
    """Return the number of lines up to and with the header, the delimiter and the columns' names."""
    lines = [
        (line or "")[:100_000].replace("\x00", "") for line in itertools.islice(_lines(stream), _LINES_BEFORE_HEADER)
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

"""Excel workbooks: every visible sheet that has the column. Rows are numbered on from sheet to sheet."""

import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any

from hf_watermark.readers.inputs.headers import ROWS_BEFORE_HEADER, is_header, width
from hf_watermark.readers.inputs.rows import Row, Source, library, no_such_column
from hf_watermark.readers.inputs.unpacking import MIB, check_zip
from hf_watermark.readers.inputs.word import check_not_encrypted
from hf_watermark.readers.notes import Note

_MAX_ROWS = 2**20
# How Excel writes a character that XML cannot hold.
_ESCAPE = re.compile("_x(00[01][0-9A-Fa-f])_")


def read(source: Source) -> Iterator[Row]:
    openpyxl = library("openpyxl", "documents", "Excel files")
    check_not_encrypted(source.head())
    with source.open() as file:
        try:
            check_zip(file, free=32 * MIB, ratio=20)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # They are about styles and other things that we do not read.
                workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            yield from _rows(workbook, source)
        except ValueError:
            raise
        except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise.
            raise ValueError(f"it is a damaged Excel file ({type(error).__name__}: {error}).") from None


def _rows(workbook: Any, source: Source) -> Iterator[Row]:
    """All sheets are looked at first, so that every row has the notes on those that are left out."""
    number, tables, first_rows = 0, [], []
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # Some programs state a wrong size.
        first = itertools.islice(sheet.iter_rows(values_only=True), ROWS_BEFORE_HEADER)
        table = [["" if cell is None else str(cell) for cell in row] for row in first]
        found = [index for index in range(len(table)) if is_header(table, index, source.field)]
        if found and sheet.sheet_state == "visible":
            header = max(found, key=lambda index: (width(table[index]) > 1, -index))
            tables.append((sheet, header + 1, table[header]))
        elif filled := [row for row in table if width(row)]:
            first_rows += filled[:3]
            yield Note(f"The sheet {sheet.title!r} is left out: it is hidden or lacks the column.")
    if not tables:
        raise no_such_column(max(first_rows, key=width, default=[]), source.field)
    for sheet, start, names in tables:
        number += start
        for row in itertools.islice(sheet.iter_rows(values_only=True), start, _MAX_ROWS):
            number += 1
            if any(cell not in (None, "") for cell in row):
                yield number, dict(zip(names, map(_value, itertools.chain(row, itertools.repeat(None))), strict=False))


def _value(cell: Any) -> Any:
    if isinstance(cell, str):
        return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), cell.replace("_x000D_\n", "\n"))
    return "" if cell is None else cell

"""Workbooks: every visible sheet that has the column. Rows are numbered on from sheet to sheet."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from hf_watermark._util.decoding import Note
from hf_watermark.tools.readers.isolation import in_worker
from hf_watermark.tools.readers.office import check_not_encrypted
from hf_watermark.tools.readers.rows import (
    MIB,
    ROWS_BEFORE_HEADER,
    Row,
    Source,
    above_header,
    check_zip,
    is_header,
    library,
    no_such_column,
    open_zip,
    width,
)

_MAX_ROWS = 2**20
_ASIDE = re.compile(r"xl/(comments|threadedComments|drawings/drawing)")
# How Excel writes a character that XML cannot hold.
_ESCAPE = re.compile("_x(00[01][0-9A-Fa-f])_")


class _Sheet(NamedTuple):
    name: str
    is_visible: bool
    rows: Callable[[], Iterator[Sequence[Any]]]


def read(source: Source) -> Iterator[Row]:
    openpyxl = library("openpyxl", "documents", "Excel files")
    check_not_encrypted(source.head())
    with source.open() as file:
        try:
            check_zip(file, free=32 * MIB, ratio=20)
            if any(_ASIDE.match(name) for name in open_zip(file).namelist()):
                yield Note("The workbook's comments and text boxes are not read.")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # They are about styles and other things that we do not read.
                workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            yield from _rows(list(map(_sheet_of, workbook.worksheets)), source)
        except ValueError:
            raise
        except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise.
            raise ValueError(f"it is a damaged Excel file ({type(error).__name__}: {error}).") from None


def read_other(source: Source) -> Iterator[Row]:
    """Read an OpenDocument or old Excel workbook, which must be parsed whole."""
    sheets = [_Sheet(name, is_visible, partial(iter, cells)) for name, is_visible, cells in in_worker(_cells, source)]
    return _rows(sheets, source)


def _cells(content: bytes, encoding: str | None) -> list[tuple[str, bool, list[list[Any]]]]:
    calamine = library("python_calamine", "documents", "workbooks")
    try:
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    except calamine.PasswordError:
        raise ValueError("it is encrypted with a password. Save it again without one.") from None
    sheets = []
    for sheet in workbook.sheets_metadata:
        cells = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
        # These formats have no whole numbers.
        cells = [
            [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in row] for row in cells
        ]
        sheets.append((sheet.name, sheet.visible == calamine.SheetVisibleEnum.Visible, cells))
    return sheets


def _sheet_of(sheet: Any) -> _Sheet:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    return _Sheet(sheet.title, sheet.sheet_state == "visible", partial(sheet.iter_rows, values_only=True))


def _rows(sheets: list[_Sheet], source: Source) -> Iterator[Row]:
    """All sheets are looked at first, so that every row has the notes on those that are left out."""
    number, tables, first_rows = 0, [], []
    for sheet in sheets:
        first = itertools.islice(sheet.rows(), ROWS_BEFORE_HEADER)
        table = [["" if cell is None else str(cell) for cell in row] for row in first]
        header_rows = [index for index in range(len(table)) if is_header(table, index, source.field)]
        if header_rows and sheet.is_visible:
            header = max(header_rows, key=lambda index: (width(table[index]) > 1, -index))
            tables.append((sheet, header + 1, table[header]))
            yield from above_header(itertools.chain.from_iterable(table[:header]))
        elif filled := [row for row in table if width(row)]:
            first_rows += filled[:3]
            yield Note(f"The sheet {sheet.name!r} is left out: it is hidden or lacks the column.")
    if not tables:
        raise no_such_column(max(first_rows, key=width, default=[]), source.field)
    for sheet, start, names in tables:
        number += start
        for row in itertools.islice(sheet.rows(), start, _MAX_ROWS):
            number += 1
            if any(cell not in (None, "") for cell in row):
                cells = enumerate(itertools.zip_longest(names, row), 1)
                yield number, {name or f"column {column}": _value(cell) for column, (name, cell) in cells}


def _value(cell: Any) -> Any:
    if isinstance(cell, str):
        return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), cell.replace("_x000D_\n", "\n"))
    return "" if cell is None else cell

"""Finds the row of a table that names its columns, below any title."""

from collections.abc import Sequence

from hf_watermark.readers.inputs.rows import column_of

ROWS_BEFORE_HEADER = 30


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

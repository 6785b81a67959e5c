"""One JSON object on each line."""

import json
from collections.abc import Iterator
from typing import Any

from hf_watermark.readers.inputs.rows import Row, Source, parsed_lines

# JSON writes an emoji as two escapes of six characters.
JSON_SPELLING = 12
BEYOND_PYTHON = "Too deep, or a number of thousands of digits"


def read(source: Source) -> Iterator[Row]:
    return parsed_lines(source, _parse, JSON_SPELLING)


def _parse(line: str) -> dict[str, Any]:
    try:
        value = json.loads(line.removeprefix("\ufeff"))  # Files joined with `cat` keep their marks.
    except (ValueError, RecursionError) as error:
        cause = f"{error.msg}, column {error.colno}" if isinstance(error, json.JSONDecodeError) else BEYOND_PYTHON
        raise ValueError(f"it is not valid JSON ({cause}). JSON Lines has one object on each line.") from None
    if not isinstance(value, dict):
        raise ValueError("it is not a JSON object. JSON Lines has one object on each line.")
    return value

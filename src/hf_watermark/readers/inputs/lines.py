"""One text on each line."""

from collections.abc import Iterator

from hf_watermark.readers.inputs.rows import (
    Row,
    Source,
    parsed_lines,
)


def read(source: Source) -> Iterator[Row]:
    with source.as_text() as stream:
        yield from parsed_lines(stream, lambda line: {source.field: line.rstrip("\r\n")})

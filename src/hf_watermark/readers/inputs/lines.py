"""One text on each line."""

from collections.abc import Iterator

from hf_watermark.readers.inputs.rows import Row, Source, parsed_lines


def read(source: Source) -> Iterator[Row]:
    return parsed_lines(source, lambda line: {source.field: line.rstrip("\r\n")})

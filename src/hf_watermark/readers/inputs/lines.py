"""One text on each line."""

from collections.abc import Iterator

from hf_watermark.readers.inputs.rows import Row, Source, parsed_lines


def read(source: Source) -> Iterator[Row]:
    return source.text_rows(lambda stream: parsed_lines(stream, lambda line: {source.field: line.rstrip("\r\n")}))

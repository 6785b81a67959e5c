"""Plain text: a file that is one text, or that has one on each line."""

from collections.abc import Iterator
from typing import TextIO

from hf_watermark._util.decoding import checked
from hf_watermark.readers.inputs.rows import MAX_RECORD_CHARACTERS, TOO_LARGE, Row, Source, parsed_lines


def read_whole(source: Source) -> Iterator[Row]:
    def whole(stream: TextIO) -> Iterator[Row]:
        text = stream.read(MAX_RECORD_CHARACTERS + 1)
        yield 1, ValueError(TOO_LARGE) if len(text) > MAX_RECORD_CHARACTERS else {source.field: checked(text)}

    # A text whose compressed file turns out to be cut short must give no row.
    yield from list(source.text_rows(whole))


def read_each_line(source: Source) -> Iterator[Row]:
    return parsed_lines(source, lambda line: {source.field: line.rstrip("\r\n")})

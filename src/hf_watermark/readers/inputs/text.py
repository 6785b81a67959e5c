"""A file that is one text."""

from collections.abc import Iterator

from hf_watermark.readers.decoding import checked
from hf_watermark.readers.inputs.rows import (
    MAX_RECORD_CHARACTERS,
    TOO_LARGE,
    Row,
    Source,
)


def read(source: Source) -> Iterator[Row]:
    with source.as_text() as stream:
        text = stream.read(MAX_RECORD_CHARACTERS + 1)
    yield 1, ValueError(TOO_LARGE) if len(text) > MAX_RECORD_CHARACTERS else {source.field: checked(text)}

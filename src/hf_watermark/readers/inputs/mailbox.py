"""A mailbox in the mbox format, one message at a time. Python's own reader needs a path, and holds an index."""

import io
import re
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

from hf_watermark.readers.inputs.isolation import MAX_BYTES
from hf_watermark.readers.inputs.rows import Member, Row, Source
from hf_watermark.readers.inputs.unpacking import MIB

# Some programs write neither the sender nor the date.
ENVELOPE = re.compile(rb"(?<![^\r\n])From (\S* +(Mon|Tue|Wed|Thu|Fri|Sat|Sun),? |[\r\n])")
_ESCAPED = re.compile(rb"(?<![^\r\n])>(>*From )")


def read(source: Source) -> Iterator[Row]:
    with source.as_bytes() as stream:
        lines = _lines(stream)
        if not ENVELOPE.match(next(lines, b"").removeprefix(b"\xef\xbb\xbf")):
            raise ValueError("it is not a mailbox: it does not begin with a message's `From ` line.")
        for number, message in enumerate(_messages(lines), 1):
            yield number, Member(str(number), partial(_opened, message), "eml")


def _lines(stream: BinaryIO) -> Iterator[bytes]:
    """Only a stream of text ends a line at a bare carriage return too, and Latin-1 keeps every byte."""
    text = io.TextIOWrapper(stream, "latin-1", newline="")
    while line := text.readline(MIB):
        yield line.encode("latin-1")
    text.detach()


def _messages(lines: Iterator[bytes]) -> Iterator[bytearray]:
    message = bytearray()
    for line in lines:
        if ENVELOPE.match(line):
            yield message
            message = bytearray()
        elif len(message) <= MAX_BYTES:  # Past that it is refused anyway.
            message += line
    yield message


def _opened(message: bytearray) -> BinaryIO:
    return io.BytesIO(_ESCAPED.sub(rb"\1", message))

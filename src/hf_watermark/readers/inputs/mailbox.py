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
ENVELOPE = re.compile(rb"(?m)^From (\S* +(Mon|Tue|Wed|Thu|Fri|Sat|Sun),? |\r?\n)")
_ESCAPED = re.compile(rb"(?m)^>(>*From )")


def read(source: Source) -> Iterator[Row]:
    with source.as_bytes() as stream:
        if not ENVELOPE.match(stream.readline(1000).removeprefix(b"\xef\xbb\xbf")):
            raise ValueError("it is not a mailbox: it does not begin with a message's `From ` line.")
        for number, message in enumerate(_messages(stream), 1):
            yield number, Member(str(number), partial(_opened, message), "eml")


def _messages(stream: BinaryIO) -> Iterator[bytearray]:
    message = bytearray()
    while line := stream.readline(MIB):
        if ENVELOPE.match(line):
            yield message
            message = bytearray()
        elif len(message) <= MAX_BYTES:  # Past that it is refused anyway.
            message += line
    yield message


def _opened(message: bytearray) -> BinaryIO:
    return io.BytesIO(_ESCAPED.sub(rb"\1", message))

"""Mail in any transfer encoding, alone or in an mbox file: bodies, forwarded messages and attachments."""

import email
import io
import mimetypes
import re
from collections.abc import Iterator
from contextlib import suppress
from email.errors import HeaderParseError
from email.header import decode_header, make_header
from email.message import Message
from functools import partial
from typing import Any, BinaryIO

from hf_watermark._util.decoding import decode, glance
from hf_watermark._util.notes import AdvisedError, Note
from hf_watermark.readers.inputs.isolation import MAX_BYTES, Document
from hf_watermark.readers.inputs.rows import Member, Row, Source
from hf_watermark.readers.inputs.unpacking import MIB
from hf_watermark.readers.inputs.web_page import known_charset, visible_text

_ENCRYPTED = ("multipart/encrypted", "application/pkcs7-mime", "application/x-pkcs7-mime")
_DAMAGE = ("StartBoundaryNotFoundDefect", "NoBoundaryInMultipartDefect", "InvalidBase64LengthDefect")
_TRANSFER_ENCODING = re.compile("(?i)[78]-?bit|binary|base64|quoted-printable|(x-)?uue(ncode)?")
_SIGNATURES = ("application/pgp-signature", "application/pkcs7-signature", "application/x-pkcs7-signature")

# Some programs write neither the sender nor the date.
ENVELOPE = re.compile(rb"(?<![^\r\n])From (\S* +(Mon|Tue|Wed|Thu|Fri|Sat|Sun),? |[\r\n])")
_ESCAPED = re.compile(rb"(?<![^\r\n])>(>*From )")


def extract(content: bytes, encoding: str | None) -> Document:
    if b"\0" in content[:8] or content.startswith(b"\xef\xbb\xbf"):  # An editor has saved it again.
        content = glance(content, None).encode(errors="replace")
    if content.startswith(b"From ") and len(ENVELOPE.findall(content)) > 1:
        raise AdvisedError("it is a mailbox with several messages.", "Pass --input-format mbox.")
    if not re.search(rb"\n\r?\n", content.strip()):
        # Where every line was padded with spaces, the one that ends the headers would pass for a part of the last.
        content = b"".join(line.rstrip() + b"\n" for line in content.splitlines())
    message = email.message_from_bytes(content.lstrip(b"\r\n"))
    notes = _normalize_transfer_encodings(message)
    body = "\n\n".join(filter(None, (text.strip("\n") for text in _texts(message, encoding, notes))))
    parts = [part for part in message.walk() if not (part.is_multipart() or _is_body(part))]
    files = [
        (_name_of(part), part.get_payload(decode=True)) for part in parts if part.get_content_type() not in _SIGNATURES
    ]
    return Document(body, notes, files)  # type: ignore[arg-type]


def _normalize_transfer_encodings(message: Message) -> list[Note]:
    """Python leaves a part undecoded, in silence, if a space or a comment follows the name of its encoding."""
    unknown = False
    for part in message.walk():
        if name := re.search(r"[^\s(;\"]+", str(part.get("Content-Transfer-Encoding", ""))):
            part.replace_header("Content-Transfer-Encoding", name[0])
            unknown |= not _TRANSFER_ENCODING.fullmatch(name[0])
    return [Note("A part of the message is in an unknown transfer encoding, and is not decoded.")] if unknown else []


def _is_body(part: Message) -> bool:
    return part.get_content_type() in ("text/plain", "text/html") and part.get_content_disposition() != "attachment"


def _name_of(part: Message) -> str:
    name = part.get_filename() or "unnamed" + (mimetypes.guess_extension(part.get_content_type()) or "")
    with suppress(HeaderParseError, ValueError, LookupError):
        return str(make_header(decode_header(name)))
    return name


def _texts(part: Message, encoding: str | None, notes: list[Note]) -> Iterator[str]:
    content_type = part.get_content_type()
    payload: Any = part.get_payload() if part.is_multipart() else part.get_payload(decode=True)
    if content_type in _ENCRYPTED or (
        isinstance(payload, bytes) and payload.lstrip().startswith(b"-----BEGIN PGP MESSAGE")
    ):
        raise ValueError("it is an encrypted message. Decrypt it first.")
    if any(type(defect).__name__ in _DAMAGE for defect in part.defects):
        raise ValueError("it is a damaged message: its parts cannot be told apart or decoded.")
    if content_type == "multipart/alternative":
        versions = ["\n\n".join(_texts(version, encoding, notes)) for version in payload]
        # The plain version comes first and is the most faithful, unless it only says to look at the other.
        yield next((text for text in versions if 2 * len(text) >= max(map(len, versions))), "")
    elif part.is_multipart():
        for inner in payload:
            yield from _texts(inner, encoding, notes)
    elif _is_body(part):
        decoded = decode(payload, encoding or known_charset(part.get_content_charset()))
        notes += decoded.notes
        text = decoded.text.replace("\r\n", "\n")
        yield visible_text(text) if content_type == "text/html" else _unflowed(text, part)


def _unflowed(text: str, part: Message) -> str:
    """In RFC 3676, a line that ends with a space goes on in the next."""
    if str(part.get_param("format")).lower() != "flowed":
        return text
    space = "" if str(part.get_param("delsp")).lower() == "yes" else " "
    return re.sub(r"(?m)(?<!^--) \n(?:>+ ?)?(?=.)", space, re.sub("(?m)^ ", "", text))


def read_mailbox(source: Source) -> Iterator[Row]:
    """Yield one message at a time. Python's own reader needs a path, and holds an index."""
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

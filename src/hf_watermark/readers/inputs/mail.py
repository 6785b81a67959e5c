"""Mail, in any transfer encoding: the body, that of any message forwarded in it, and the attachments."""

import email
import mimetypes
import re
from collections.abc import Iterator
from contextlib import suppress
from email.errors import HeaderParseError
from email.header import decode_header, make_header
from email.message import Message
from typing import Any

from hf_watermark.readers.decoding import decode, glance
from hf_watermark.readers.inputs.attachments import with_attachments
from hf_watermark.readers.inputs.isolation import Document
from hf_watermark.readers.inputs.mailbox import ENVELOPE
from hf_watermark.readers.inputs.web_page import known_charset, visible_text
from hf_watermark.readers.notes import AdvisedError, Note

_ENCRYPTED = ("multipart/encrypted", "application/pkcs7-mime", "application/x-pkcs7-mime")
_DAMAGE = ("StartBoundaryNotFoundDefect", "NoBoundaryInMultipartDefect", "InvalidBase64LengthDefect")
_TRANSFER_ENCODING = re.compile("(?i)[78]-?bit|binary|base64|quoted-printable|(x-)?uue(ncode)?")
_SIGNATURES = ("application/pgp-signature", "application/pkcs7-signature", "application/x-pkcs7-signature")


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
    return with_attachments(body, notes, files)  # type: ignore[arg-type]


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
    kind = part.get_content_type()
    payload: Any = part.get_payload() if part.is_multipart() else part.get_payload(decode=True)
    if kind in _ENCRYPTED or (isinstance(payload, bytes) and payload.lstrip().startswith(b"-----BEGIN PGP MESSAGE")):
        raise ValueError("it is an encrypted message. Decrypt it first.")
    if any(type(defect).__name__ in _DAMAGE for defect in part.defects):
        raise ValueError("it is a damaged message: its parts cannot be told apart or decoded.")
    if kind == "multipart/alternative":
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
        yield visible_text(text) if kind == "text/html" else _unflowed(text, part)


def _unflowed(text: str, part: Message) -> str:
    """In RFC 3676, a line that ends with a space goes on in the next."""
    if str(part.get_param("format")).lower() != "flowed":
        return text
    space = "" if str(part.get_param("delsp")).lower() == "yes" else " "
    return re.sub(r"(?m)(?<!^--) \n(?:>+ ?)?(?=.)", space, re.sub("(?m)^ ", "", text))

"""Mail, in any transfer encoding: the body, and that of any message forwarded in it."""

import email
import re
from collections.abc import Iterator
from email.message import Message
from typing import Any

from hf_watermark.readers.decoding import decode, glance
from hf_watermark.readers.inputs.web_page import known_charset, visible_text
from hf_watermark.readers.notes import Note, NotedText

_ENCRYPTED = ("multipart/encrypted", "application/pkcs7-mime", "application/x-pkcs7-mime")
_DAMAGE = ("StartBoundaryNotFoundDefect", "NoBoundaryInMultipartDefect", "InvalidBase64LengthDefect")
_ENVELOPE = re.compile(rb"(?m)^From \S+ +\w{3} \w{3} ")


def extract(content: bytes, encoding: str | None) -> NotedText:
    if b"\0" in content[:8] or content.startswith(b"\xef\xbb\xbf"):  # An editor has saved it again.
        content = glance(content, None).encode(errors="replace")
    if content.startswith(b"From ") and len(_ENVELOPE.findall(content)) > 1:
        raise ValueError("it is a mailbox with several messages. Save each as an .eml file.")
    message = email.message_from_bytes(content.lstrip(b"\r\n"))
    notes: list[Note] = []
    return NotedText("\n\n".join(filter(None, (text.strip("\n") for text in _texts(message, encoding, notes)))), notes)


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
    elif kind in ("text/plain", "text/html") and part.get_content_disposition() != "attachment":
        decoded = decode(payload, encoding or known_charset(part.get_content_charset()))
        notes += decoded.notes
        text = decoded.text.replace("\r\n", "\n")
        yield visible_text(text) if kind == "text/html" else _unflowed(text, part)
    elif part.get_content_disposition() == "attachment":
        notes.append(Note(f"The attachment {part.get_filename()!r} is not read. Save it, and check that."))


def _unflowed(text: str, part: Message) -> str:
    """In RFC 3676, a line that ends with a space goes on in the next."""
    if str(part.get_param("format")).lower() != "flowed":
        return text
    space = "" if str(part.get_param("delsp")).lower() == "yes" else " "
    return re.sub(r"(?m)(?<!^--) \n(?:>+ ?)?(?=.)", space, re.sub("(?m)^ ", "", text))

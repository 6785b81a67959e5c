"""Mail, in any transfer encoding: the body, and that of any message forwarded in it."""

import email
import logging
import re
from collections.abc import Iterator
from email.message import Message
from typing import Any

from hf_watermark.readers.decoding import decode, glance
from hf_watermark.readers.inputs.web_page import known_charset, visible_text

logger = logging.getLogger(__name__)

_ENCRYPTED = ("multipart/encrypted", "application/pkcs7-mime", "application/x-pkcs7-mime")
_DAMAGE = ("StartBoundaryNotFoundDefect", "NoBoundaryInMultipartDefect", "InvalidBase64LengthDefect")
_ENVELOPE = re.compile(rb"(?m)^From \S+ +\w{3} \w{3} ")


def extract(content: bytes, name: str, encoding: str | None) -> str:
    if b"\0" in content[:8] or content.startswith(b"\xef\xbb\xbf"):  # An editor has saved it again.
        content = glance(content, None).encode(errors="replace")
    if content.startswith(b"From ") and len(_ENVELOPE.findall(content)) > 1:
        raise ValueError("it is a mailbox with several messages. Save each as an .eml file.")
    message = email.message_from_bytes(content.lstrip(b"\r\n"))
    return "\n\n".join(filter(None, (text.strip("\n") for text in _texts(message, name, encoding))))


def _texts(part: Message, name: str, encoding: str | None) -> Iterator[str]:
    kind = part.get_content_type()
    payload: Any = part.get_payload() if part.is_multipart() else part.get_payload(decode=True)
    if kind in _ENCRYPTED or (isinstance(payload, bytes) and payload.lstrip().startswith(b"-----BEGIN PGP MESSAGE")):
        raise ValueError("it is an encrypted message. Decrypt it first.")
    if any(type(defect).__name__ in _DAMAGE for defect in part.defects):
        raise ValueError("it is a damaged message: its parts cannot be told apart or decoded.")
    if kind == "multipart/alternative":
        versions = ["\n\n".join(_texts(version, name, encoding)) for version in payload]
        # The plain version comes first and is the most faithful, unless it only says to look at the other.
        yield next((text for text in versions if 2 * len(text) >= max(map(len, versions))), "")
    elif part.is_multipart():
        for inner in payload:
            yield from _texts(inner, name, encoding)
    elif kind in ("text/plain", "text/html") and part.get_content_disposition() != "attachment":
        text = decode(payload, name, encoding or known_charset(part.get_content_charset())).replace("\r\n", "\n")
        yield visible_text(text) if kind == "text/html" else _unflowed(text, part)
    elif part.get_content_disposition() == "attachment":
        logger.info("Note: the attachment %r of %s is not read. Save it, and check that.", part.get_filename(), name)


def _unflowed(text: str, part: Message) -> str:
    """In RFC 3676, a line that ends with a space goes on in the next."""
    if str(part.get_param("format")).lower() != "flowed":
        return text
    space = "" if str(part.get_param("delsp")).lower() == "yes" else " "
    return re.sub(r"(?m)(?<!^--) \n(?:>+ ?)?(?=.)", space, re.sub("(?m)^ ", "", text))

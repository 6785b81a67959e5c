"""Mail in any transfer encoding, alone or in an mbox file: bodies, forwarded messages and attachments."""

import binascii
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
from typing import Any, BinaryIO, cast

import regex

from hf_watermark._util.decoding import AdvisedError, Note, decode, glance
from hf_watermark.tools.readers.isolation import MAX_BYTES, Document
from hf_watermark.tools.readers.rows import MIB, Member, Row, Source
from hf_watermark.tools.readers.web_page import known_charset, visible_text

_ENCRYPTED = ("multipart/encrypted", "application/pkcs7-mime", "application/x-pkcs7-mime")
_DAMAGE = ("StartBoundaryNotFoundDefect", "NoBoundaryInMultipartDefect", "InvalidBase64LengthDefect")
_TRANSFER_ENCODING = re.compile("(?i)[78]-?bit|binary|base64|quoted-printable|(x-)?uue(ncode)?")
_SIGNATURES = ("application/pgp-signature", "application/pkcs7-signature", "application/x-pkcs7-signature")

_DAY = rb"(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun),? "
# Some programs write neither the sender nor the date. Mailman spells the @ as a word, in the list's language.
ENVELOPE = re.compile(
    rb"(?<![^\r\n])From (?:\S* +%s|[\r\n]|[^\r\n]{1,200}? %s *\w{1,3} +\w{1,3} [\d ]*\d:\d\d)" % (_DAY, _DAY)
)
# Apple Mail puts the message's length before it, and its own flags after it.
_APPLE_START = rb"(\d{1,10}) *[\r\n]{1,2}(?=[\w-]+:)"
# Python's parser takes ten times the memory of what it reads. So long base64 is kept from it, and decoded apart.
_LONG_BASE64 = regex.compile(rb"(?m)^[A-Za-z0-9+/]{60}[A-Za-z0-9+/=\r\n]*+")
_ALL_BASE64 = regex.compile(rb"(?:[A-Za-z0-9+/]{60,80}\r?\n)++[A-Za-z0-9+/=]*+")
_SOFT_BREAK = re.compile(rb"(?m)^.{60,75}[^=\s] ?=\r?\n")
_KEPT_APART = re.compile(r"\s*<base64 (\d+) (\d+)>\s*")
_NOT_DOWNLOADED = Note("Apple Mail keeps some of its attachments in other files, which are not read with it.")
_MAX_FORWARDS = 20
_ESCAPED = re.compile(rb"(?<![^\r\n])>(>*From )")


def extract(content: bytes, encoding: str | None) -> Document:
    if b"\0" in content[:8] or content.startswith(b"\xef\xbb\xbf"):  # An editor has saved it again.
        content = glance(content, None).encode(errors="replace")
    if length := re.match(_APPLE_START, content):
        # The length is wrong if the line ends were changed, and the flags then show where the message ends.
        flags = content.rfind(b"<?xml", length.end() + int(length[1]) - content.count(b"\n"))
        content = content[length.end() : flags if flags > 0 and b"<plist" in content[flags:] else None]
    content = content.lstrip(b"\r\n")
    if content.startswith(b"From ") and len(ENVELOPE.findall(content)) > 1:
        raise AdvisedError("it is a mailbox with several messages.", "Pass --input-format mbox.")
    notes: list[Note] = []
    message = _parsed(content, notes)
    stored = [str(text) for part in message.walk() for text in (part["Subject"], part.preamble, part.epilogue) if text]
    body = "\n\n".join(filter(None, (text.strip("\n") for text in _texts(message, encoding, notes, stored))))
    parts = [part for part in message.walk() if not (part.is_multipart() or _is_body(part))]
    files = [(_name_of(part), _file_of(part, encoding)) for part in parts if part.get_content_type() not in _SIGNATURES]
    notes += [_NOT_DOWNLOADED] * any("X-Apple-Content-Length" in part for part in parts)
    return Document(body, list(dict.fromkeys(notes)), files, stored)


class _Part(Message):
    """A part of the message `content`."""

    def __init__(self, content: bytes, policy: Any) -> None:
        super().__init__(policy)
        self._content = content

    @property
    def transfer_encoding(self) -> str:
        """Python leaves a part undecoded, in silence, if a space or a comment follows this name."""
        name = re.search(r"[^\s(;\"]+", str(self.get("Content-Transfer-Encoding", "")))
        return name[0].lower() if name else "7bit"

    @property
    def is_encoded_message(self) -> bool:
        return self.get_content_type().startswith("message/") and self.transfer_encoding in (
            "base64",
            "quoted-printable",
        )

    def get_content_maintype(self) -> str:
        """Keeps Python from parsing a forwarded message before it is decoded."""
        return "application" if self.is_encoded_message else super().get_content_maintype()

    def decoded(self) -> bytes:
        if "Content-Transfer-Encoding" in self:
            self.replace_header("Content-Transfer-Encoding", self.transfer_encoding)
        written = str(self.get_payload())
        if place := _KEPT_APART.fullmatch(written):
            with suppress(binascii.Error):
                return binascii.a2b_base64(memoryview(self._content)[int(place[1]) : int(place[2])])
            self.set_payload(self._content[int(place[1]) : int(place[2])].decode())
        return cast("bytes", self.get_payload(decode=True) or b"")


def _parsed(content: bytes, notes: list[Note], depth: int = 0) -> Any:
    if not re.search(rb"\S[^\S\n]*\n\r?\n\s*\S", content):
        # Where every line was padded with spaces, the one that ends the headers would pass for a part of the last.
        content = b"".join(line.rstrip() + b"\n" for line in content.splitlines())
    message = email.message_from_bytes(_without_long_base64(content).lstrip(b"\r\n"), partial(_Part, content))
    for part in list(message.walk()):
        if not _TRANSFER_ENCODING.fullmatch(part.transfer_encoding):
            notes.append(Note("A part of the message is in an unknown transfer encoding, and is not decoded."))
        if part.is_encoded_message:
            if depth > _MAX_FORWARDS:
                raise ValueError(f"it was forwarded inside more than the limit of {_MAX_FORWARDS} other messages.")
            part.set_payload([_parsed(part.decoded(), notes, depth + 1)])
    return message


def _without_long_base64(content: bytes) -> bytes:
    """Put its place for each long run of base64 that is the whole body of a part in that encoding."""
    kept, done = [], 0
    for start, end in (run.span() for run in _LONG_BASE64.finditer(content) if run.end() - run.start() > MIB):
        headers = re.split(rb"\n\r?\n", content[max(start - 4096, 0) : start])
        is_body = len(headers) > 1 and not headers[-1] and re.search(rb"(?i)encoding:\s*base64", headers[-2])
        if is_body and content[end : end + 2] in (b"--", b""):
            kept += [content[done:start], b"<base64 %d %d>\n" % (start, end)]
            done = end
    return b"".join([*kept, content[done:]])


def _file_of(part: _Part, encoding: str | None) -> bytes:
    """A file that states its charset is handed on as UTF-8, unless the user has stated one for all files."""
    content, charset = part.decoded(), known_charset(part.get_content_charset())
    if charset and not encoding and part.get_content_maintype() == "text":
        with suppress(ValueError):
            return decode(content, charset).text.encode()
    return content


def _is_body(part: Message) -> bool:
    return part.get_content_type() in ("text/plain", "text/html") and part.get_content_disposition() != "attachment"


def _name_of(part: Message) -> str:
    name = part.get_filename() or "unnamed" + (mimetypes.guess_extension(part.get_content_type()) or "")
    with suppress(HeaderParseError, ValueError, LookupError):
        return str(make_header(decode_header(name)))
    return name


def _texts(part: _Part, encoding: str | None, notes: list[Note], stored: list[str]) -> Iterator[str]:
    """Yield the bodies that a reader sees. Add every version of them to `stored`, as it is written."""
    content_type = part.get_content_type()
    payload: Any = part.get_payload() if part.is_multipart() else part.decoded()
    if content_type in _ENCRYPTED or (
        isinstance(payload, bytes) and payload.lstrip().startswith(b"-----BEGIN PGP MESSAGE")
    ):
        raise ValueError("it is an encrypted message. Decrypt it first.")
    if any(type(defect).__name__ in _DAMAGE for defect in part.defects):
        raise ValueError("it is a damaged message: its parts cannot be told apart or decoded.")
    if content_type == "multipart/alternative":
        versions = ["\n\n".join(_texts(version, encoding, notes, stored)) for version in payload]
        # The plain version comes first and is the most faithful, unless it only says to look at the other.
        yield next((text for text in versions if 2 * len(text) >= max(map(len, versions))), "")
    elif part.is_multipart():
        for inner in payload:
            yield from _texts(inner, encoding, notes, stored)
    elif _is_body(part):
        if "Content-Transfer-Encoding" not in part and (unwrapped := _without_unstated_encoding(payload)) is not None:
            payload = unwrapped
            notes.append(Note("A message names no transfer encoding, but is plainly in one, and is decoded."))
        decoded = decode(payload, encoding or known_charset(part.get_content_charset()))
        notes += decoded.notes
        text = decoded.text.replace("\r\n", "\n")
        stored.append(text)
        yield visible_text(text) if content_type == "text/html" else _unflowed(text, part)


def _without_unstated_encoding(body: bytes) -> bytes | None:
    """Archives of mailing lists drop the header that names a body's transfer encoding."""
    if _ALL_BASE64.fullmatch(body.strip()):
        with suppress(ValueError):
            decode(content := binascii.a2b_base64(body))
            return content
    return binascii.a2b_qp(body) if len(_SOFT_BREAK.findall(body)) >= 2 else None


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
        if not ENVELOPE.match(next(filter(bytes.strip, lines), b"").removeprefix(b"\xef\xbb\xbf")):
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

"""Turns files into text, with notes on how that was done. Every file that a command reads comes through here."""

import codecs
import io
import re
from typing import BinaryIO, NamedTuple, TextIO


class Note(NamedTuple):
    """Says how a file was read, or what of it was not."""

    text: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.advice}".strip()


class NotedText(NamedTuple):
    text: str
    notes: list[Note]


class AdvisedError(ValueError):
    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(str(Note(cause, advice)))
        self.cause, self.advice = cause, advice


def pictures_note(count: int) -> list[Note]:
    return [Note(f"Any text in its pictures or embedded objects ({count}) is not read.")] if count else []


_CHUNK = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    rb"\s*%PDF-": "a PDF",
    rb"%!PS": "PostScript",
    rb"PK\x03\x04": "a Word, Excel or other zip file",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Word, Excel or Outlook file",
    rb"\{\\rtf": "an RTF document",
    rb"<\?xml[^>]*>\s*<\?mso-application": "a Word or Excel XML file",
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "a compressed file",
    rb"(?s).{257}ustar[ \0]": "a tar archive",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture",
    rb"PAR1\x15": "Parquet",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")
# Bytes that do not decode are read as these code points, so that only their own record fails.
_UNDECODED = "\udcff"
_HANDLER = "hf_watermark.mark"
codecs.register_error(_HANDLER, lambda error: (_UNDECODED, getattr(error, "end", 0)))

# What other code pages look like when read as cp1252: runs of accents and symbols, or symbols inside words.
_NOT_WESTERN = re.compile("[¡-ÿ]{4}|[A-Za-z][£¥¯³¹¼¾¿±¶ŒŸ][a-z]|[\udcff]")


def open_text(file: BinaryIO, encoding: str | None, *, strict_utf8: bool = False) -> tuple[TextIO, list[Note]]:
    """Return a seekable binary file as text, with line ends untouched. Pass what is read from it to `checked`."""
    head = file.read(_CHUNK)
    for signature, description in _SIGNATURES.items():
        if re.match(signature, head.removeprefix(codecs.BOM_UTF8)):
            raise ValueError(f"it is {description}, not plain text. Save or export its text first.")
    codec = _known_codec(head, encoding)
    sample = head.decode(codec or "latin-1", _HANDLER)
    if len(_CONTROL.findall(sample)) > len(sample) / 50:
        raise AdvisedError("it is a binary file, not plain text.", "If it is text after all, pass its --encoding.")
    notes = []
    if encoding and codec and not codecs.lookup(encoding).name.startswith(codec[:5]) and codec != encoding:
        notes.append(Note(f"The file begins with the byte-order mark of {codec}.", "So --encoding is not used for it."))
    elif codec and "utf" not in codec.lower() and not head.isascii() and _UNDECODED not in glance(head[:-3], None):
        notes.append(Note(f"The file is read as {encoding}, as stated, though it is valid UTF-8 too."))
    elif not (codec or strict_utf8 or is_utf8(file)):
        _check_western(file)
        notes.append(Note("The file is not UTF-8, and is read as Windows-1252.", "--encoding overrides that."))
        codec = "cp1252"
    file.seek(0)
    return io.TextIOWrapper(file, codec or "utf-8", errors=_HANDLER, newline=""), notes


def glance(head: bytes, encoding: str | None) -> str:
    """Return the start of a file as text, well enough to tell its format."""
    return head.decode(_known_codec(head, encoding) or "utf-8", _HANDLER)


def _known_codec(head: bytes, stated: str | None) -> str | None:
    """A byte-order mark is no guess, and what the user states beats every guess."""
    marked = next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
    name = stated and codecs.lookup(stated).name
    if name in ("utf-16", "utf-32"):  # Without a mark, these do not say which byte comes first.
        return marked or f"{name}-{'be' if head[::4].count(0) > head[3::4].count(0) else 'le'}"
    return marked or stated or _bare_utf16(head)


def checked(text: str) -> str:
    if not text.isascii() and _UNDECODED in text:
        raise ValueError("it holds bytes that are not valid in the file's encoding. Save it again as UTF-8.")
    if "\x00" in text:
        raise ValueError("it holds NUL bytes, so it is binary or damaged, not plain text.")
    return text


def decode(content: bytes, encoding: str | None = None, *, strict_utf8: bool = False) -> NotedText:
    stream, notes = open_text(io.BytesIO(content), encoding, strict_utf8=strict_utf8)
    return NotedText(checked(stream.read()), notes)


def _bare_utf16(head: bytes) -> str | None:
    """Recognise UTF-16 without a byte-order mark by the NUL half of its ASCII characters."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def is_utf8(file: BinaryIO) -> bool:
    """A UTF-8 file with some damage is still UTF-8. In a code page, valid sequences are rare accidents."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")(_HANDLER)
    valid = broken = 0
    while chunk := file.read(_CHUNK):
        text = decoder.decode(chunk)
        broken += text.count(_UNDECODED)
        valid += len(text) - len(text.encode("ascii", "ignore")) - text.count(_UNDECODED)
    return broken + decoder.decode(b"", final=True).count(_UNDECODED) <= valid


def _check_western(file: BinaryIO) -> None:
    file.seek(0)
    foreign = accented = 0
    while chunk := file.read(_CHUNK):
        text = chunk.decode("cp1252", _HANDLER)
        foreign += len(_NOT_WESTERN.findall(text))
        accented += len(text) - len(text.encode("ascii", "ignore"))
    if foreign > accented / 100:
        raise AdvisedError(
            "it is not UTF-8, and a file does not say which code page it is in. It does not look like Western "
            "European text. Save it as UTF-8.",
            "Or pass --encoding (such as cp1250, cp1251, gbk or shift_jis).",
        )

"""Turns files into text, with notes on how that was done. Every file that a command reads comes through here."""

import codecs
import io
import re
from collections.abc import Iterable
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
# A few bytes beyond ASCII fit some rare code page by chance, so those compete only from this many on.
_FEWEST_FOR_RARE = 100
_COMMON_CODE_PAGES = (
    *(f"cp{number}" for number in (866, 874, 932, 949, *range(1250, 1259))),
    *("iso8859-2", "iso8859-5", "iso8859-7", "koi8-r", "koi8-u", "big5hkscs", "euc_jis_2004", "gb18030"),
)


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
        codec = detected_codec(_lines_beyond_ascii(file))
        notes.append(Note(f"The file is not UTF-8, and is read as {codec}.", "--encoding overrides that."))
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


def _bare_utf16(head: bytes) -> str | None:
    """The NUL half of ASCII characters shows the byte order. chardet reads a key's digits as Chinese in the other."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def detected_codec(sample: bytes, candidates: Iterable[str] | None = None) -> str:
    import chardet  # Late, since most files are UTF-8.

    if candidates is None and len(sample) - len(sample.decode("ascii", "ignore")) < _FEWEST_FOR_RARE:
        candidates = _COMMON_CODE_PAGES
    found = chardet.detect(sample, prefer_superset=True, compat_names=False, include_encodings=candidates)
    return found["encoding"] or "cp1252"


def checked(text: str) -> str:
    if not text.isascii() and _UNDECODED in text:
        raise ValueError("it holds bytes that are not valid in the file's encoding. Save it again as UTF-8.")
    if "\x00" in text:
        raise ValueError("it holds NUL bytes, so it is binary or damaged, not plain text.")
    return text


def decode(content: bytes, encoding: str | None = None, *, strict_utf8: bool = False) -> NotedText:
    stream, notes = open_text(io.BytesIO(content), encoding, strict_utf8=strict_utf8)
    return NotedText(checked(stream.read()), notes)


def is_utf8(file: BinaryIO) -> bool:
    """A UTF-8 file with some damage is still UTF-8, so that only its damaged records fail.

    In a code page, valid sequences are rare accidents.
    """
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")(_HANDLER)
    valid = broken = 0
    while chunk := file.read(_CHUNK):
        text = decoder.decode(chunk)
        broken += text.count(_UNDECODED)
        valid += len(text) - len(text.encode("ascii", "ignore")) - text.count(_UNDECODED)
    return broken + decoder.decode(b"", final=True).count(_UNDECODED) <= valid


def _lines_beyond_ascii(file: BinaryIO) -> bytes:
    """Only these show the code page, and in a corpus the first of them may come late."""
    file.seek(0)
    chunk = next((chunk for chunk in iter(lambda: file.read(_CHUNK), b"") if not chunk.isascii()), b"")
    return b"\n".join(line for line in dict.fromkeys(chunk.splitlines()) if not line.isascii())

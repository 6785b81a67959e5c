"""Tells text from other files, and finds its encoding. Every file that a command reads comes through here."""

import codecs
import io
import logging
import re
from typing import BinaryIO, TextIO

logger = logging.getLogger(__name__)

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
    rb"\xd0\xcf\x11\xe0": "an old Word or Excel file",
    rb"\{\\rtf": "an RTF document",
    rb"<\?xml[^>]*>\s*<\?mso-application": "a Word or Excel XML file",
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "a compressed file",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture",
    rb"PAR1\x15": "Parquet (name it .parquet)",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")
# Bytes that do not decode are read as these code points, so that only their own record fails.
_UNDECODED = "\udcff"
_HANDLER = "hf_watermark.mark"
codecs.register_error(_HANDLER, lambda error: (_UNDECODED, getattr(error, "end", 0)))

# What other code pages look like when read as cp1252: runs of accents and symbols, or symbols inside words.
_NOT_WESTERN = re.compile("[¡-ÿ]{4}|[A-Za-z][£¥¯³¹¼¾¿±¶ŒŸ][a-z]|[\udcff]")


def open_text(file: BinaryIO, name: str, encoding: str | None = None, *, strict_utf8: bool = False) -> TextIO:
    """Return a seekable binary file as text, with line ends untouched. Pass what is read from it to `checked`."""
    head = file.read(_CHUNK)
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, head.removeprefix(codecs.BOM_UTF8)):
            raise ValueError(f"it is {kind}, not plain text. Save or export its text first.")
    marked = next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
    codec = marked or _bare_utf16(head) or encoding
    sample = head.decode(codec or "latin-1", _HANDLER)
    if len(_CONTROL.findall(sample)) > len(sample) / 50:
        raise ValueError("it is a binary file, not plain text. If it is text after all, pass --encoding.")
    if marked is None and not (codec or "").replace("_", "-").lower().startswith(("utf-16", "utf-32")):
        codec = "utf-8" if strict_utf8 or _is_utf8(file) else encoding or _windows_western(file, name)
    file.seek(0)
    return io.TextIOWrapper(file, codec, errors=_HANDLER, newline="")


def checked(text: str) -> str:
    if not text.isascii() and _UNDECODED in text:
        raise ValueError("it holds bytes that are not valid in the file's encoding. Save it again as UTF-8.")
    if "\x00" in text:
        raise ValueError("it holds NUL bytes, so it is binary or damaged, not plain text.")
    return text


def decode(content: bytes, name: str, *, strict_utf8: bool = False) -> str:
    return checked(open_text(io.BytesIO(content), name, strict_utf8=strict_utf8).read())


def _bare_utf16(head: bytes) -> str | None:
    """Recognise UTF-16 without a byte-order mark by the NUL half of its ASCII characters."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(file: BinaryIO) -> bool:
    """A UTF-8 file with some damage is still UTF-8. In a code page, valid sequences are rare accidents."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")(_HANDLER)
    valid = broken = 0
    while chunk := file.read(_CHUNK):
        text = decoder.decode(chunk)
        broken += text.count(_UNDECODED)
        valid += len(text) - len(text.encode("ascii", "ignore")) - text.count(_UNDECODED)
    return broken + decoder.decode(b"", final=True).count(_UNDECODED) <= valid


def _windows_western(file: BinaryIO, name: str) -> str:
    file.seek(0)
    foreign = accented = 0
    while chunk := file.read(_CHUNK):
        text = chunk.decode("cp1252", _HANDLER)
        foreign += len(_NOT_WESTERN.findall(text))
        accented += len(text) - len(text.encode("ascii", "ignore"))
    if foreign > accented / 100:
        raise ValueError(
            "it is not UTF-8, and a file does not say which code page it is in. It does not look like Western "
            "European text: pass --encoding (such as cp1250, cp1251, gbk or shift_jis), or save it as UTF-8."
        )
    logger.info("Note: %s is not UTF-8. Reading it as Windows-1252; pass --encoding if it is another code page.", name)
    return "cp1252"

"""What editors and file formats do to any text, and every reading undoes."""

import re
import unicodedata
from collections.abc import Iterator

import regex

from hf_watermark.detection.text.rewriting import Change, Rewritten

_SURROGATE = re.compile("[\ud800-\udfff]")
_LINE_END = re.compile(r"\r\n?")
# The stretches that NFC may change.
_COMPOSABLE = regex.compile(r"(?s).?[\p{M}\p{NFC_QC=M}\p{NFC_QC=N}]+")
_MARKS = regex.compile(r"\P{ccc=0}+")
_LONG_RUN = 64


def clean(given: Rewritten) -> Rewritten:
    """Drop a byte-order mark and final line breaks, turn CRLF into LF, and compose accents (NFC)."""
    current = given
    if not given.text.isascii():
        if broken := _SURROGATE.search(given.text):
            raise ValueError(f"The text is not valid Unicode: character {broken.start()} is half of a surrogate pair.")
        if given.text.startswith("\ufeff"):
            current = current.after([(0, 1, "")])
        if not unicodedata.is_normalized("NFC", current.text):
            current = current.after(_compositions(current.text))
    if "\r" in current.text:
        current = current.after((*match.span(), "\n") for match in _LINE_END.finditer(current.text))
    final_break = current.text.find("\n", len(current.text.rstrip()))
    return current if final_break < 0 else Rewritten(current.text[:final_break], current.steps)


def _composed(text: str) -> str:
    """`unicodedata.normalize`, which alone would sort a long run of marks in quadratic time."""
    if len(text) > _LONG_RUN:
        parts = text.translate({ord(one): unicodedata.normalize("NFD", one) for one in set(text)})
        text = _MARKS.sub(lambda run: "".join(sorted(run[0], key=unicodedata.combining)), parts)
    return unicodedata.normalize("NFC", text)


def _compositions(text: str) -> Iterator[Change]:
    return ((*match.span(), _composed(match[0])) for match in _COMPOSABLE.finditer(text))

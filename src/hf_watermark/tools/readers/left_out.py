"""Finds prose that a document stores and its reader did not return, whatever the format and the cause.

It knows nothing of what a format means, so it does not share a reader's mistakes. Only letters are compared, so
spaces, hyphens and punctuation may differ.
"""

import html
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from hf_watermark._util.decoding import Note, decode
from hf_watermark.tools.readers.rows import MIB, open_zip

# Prose is compared in blocks of this many letters. Six blocks are about 30 words, in which a mark can be found.
_BLOCK, _FEWEST_BLOCKS = 24, 6
_CHARACTERS_A_LETTER = 1.25

# Base64, and the ends of the short lines of slides' templates and of settings, which would run together into prose.
_NO_PROSE = re.compile(r"(?<![A-Za-z0-9+/])[A-Za-z0-9+/]{1000,}|</(?:a:p|config:config-item|vt:lpstr)>")
_TAG = re.compile(r"<[A-Za-z/][^<>]*>")
_WORDY_ATTRIBUTE = re.compile(r"""\s(?:alt|title|descr|content|value|srcdoc|data-[\w-]{1,40})=("[^"]*"|'[^']*')""")
_ESCAPE = re.compile(r"""\\{1,8}(?:u([0-9a-fA-F]{4})|n(?![a-z])|["'/])""")
# Markup, code and binary data have these signs close together.
_BETWEEN_SIGNS = re.compile(r"[^<>{}\[\]\\=|$\x00-\x08\ufffd]{60,}")
_NO_LETTERS = re.compile(r"[\W\d_]+")

_Hashes = NDArray[np.uint64]


def stored_in(content: bytes, encoding: str | None) -> Iterator[str]:
    """Yield a file as it is written, or each part of a package that is text."""
    if not content.startswith(b"PK\x03\x04"):
        try:
            yield decode(content, encoding).text
        except ValueError:
            yield content.decode(errors="replace")
        return
    with open_zip(io.BytesIO(content)) as package:
        for entry in package.infolist():
            with suppress(Exception), package.open(entry) as part:  # The reader has judged the damage.
                yield part.read().decode()


def left_out(stored: Iterable[str], text: str) -> list[Note]:
    """Return a note if the `stored` texts, with their markup, hold sizeable prose that is not in `text`."""
    try:
        others = (source for source in stored if source.strip() != text.strip())
        stretches = [letters for source in others for letters in _prose_in(source)]
        count = _count_missing(stretches, _letters_of(text)) if stretches else 0
    except MemoryError:
        return [Note("The file is too large to check that all its text was read.")]
    if count < _FEWEST_BLOCKS:
        return []
    characters = float(f"{count * _BLOCK * _CHARACTERS_A_LETTER:.2g}")
    where = "They may lie in hidden or deleted text, comments, scripts or a second version"
    return [Note(f"About {characters:,.0f} characters of text in the file are not read. {where}.")]


def is_prose(text: str) -> bool:
    """Prose is mostly letters, and has spaces unless its script has none."""
    is_spaced = text.count(" ") > len(text) / 20 or len(text.encode(errors="replace")) > 2 * len(text)
    return is_spaced and len(_letters_of(text)) > len("".join(text.split())) / 2


def _prose_in(source: str) -> Iterator[str]:
    """Yield the letters of each stretch of prose, in whole blocks."""
    source = _NO_PROSE.sub("|", source)
    attributes = (value for tag in _TAG.finditer(source) for value in _WORDY_ATTRIBUTE.findall(tag[0]))
    for part in (_TAG.sub("", source), *attributes):
        plain = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)) if escape[1] else " ", html.unescape(part))
        for stretch in _BETWEEN_SIGNS.finditer(plain):
            if is_prose(" ".join(stretch[0].split())) and len(letters := _letters_of(stretch[0])) >= 2 * _BLOCK:
                yield letters[: len(letters) - len(letters) % _BLOCK]


def _letters_of(text: str) -> str:
    return _NO_LETTERS.sub("", text)


def _count_missing(stretches: list[str], letters: str) -> int:
    """Count the distinct blocks that are missing beside another. One alone may only hold a footnote's place."""
    blocks = _hashes("".join(stretches), step=_BLOCK)
    distinct, numbers = np.unique(blocks, return_inverse=True)
    is_found = np.zeros(len(distinct), bool)
    for start in range(0, len(letters), MIB):
        hashes = _hashes(letters[start : start + MIB + _BLOCK - 1], step=1)
        places = np.minimum(distinct.searchsorted(hashes), len(distinct) - 1)
        is_found[places[distinct[places] == hashes]] = True
    missing = ~is_found[numbers]
    pairs = missing[:-1] & missing[1:]
    pairs[np.cumsum([len(stretch) // _BLOCK for stretch in stretches[:-1]], dtype=int) - 1] = False
    return len(np.union1d(blocks[:-1][pairs], blocks[1:][pairs]))


def _hashes(letters: str, *, step: int) -> _Hashes:
    """Return a hash of the block that begins at every `step` letters."""
    codes = np.frombuffer(letters.encode("utf-32-le"), "<u4")
    count = max(len(codes) - _BLOCK + step, 0) // step
    hashes = np.zeros(count, np.uint64)
    for offset in range(_BLOCK):
        hashes = hashes * np.uint64(0x9E3779B97F4A7C15) + codes[offset::step][:count]
    return hashes

"""What repairs work with: a text that remembers where its characters came from, and the changes that they find."""

import re
import unicodedata
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from io import StringIO
from typing import Any, Final

import numpy as np
import regex

from hf_watermark._util.tensors import Array

# Characters `start` to `end` give way to this text.
Change = tuple[int, int, str]

_SURROGATE = re.compile("[\ud800-\udfff]")
_LINE_END, _ANY_LINE_END = re.compile(r"\r\n?"), re.compile(r"[\r\n]")
# The stretches that NFC may change.
_COMPOSABLE = regex.compile(r"(?s).?[\p{M}\p{NFC_QC=M}\p{NFC_QC=N}]+")
_MARKS = regex.compile(r"\P{ccc=0}+")
_LONG_RUN = 64


@dataclass(frozen=True, eq=False)
class Rewritten:
    """Each of the `steps` `(changes, 4)` holds the new start and end of its changes, and then the old ones."""

    text: str
    steps: tuple[Array, ...] = ()

    def after(self, changes: Iterable[Change]) -> "Rewritten":
        """Apply changes, which come in order and do not overlap. If none has an effect, return this very object."""
        text, output, moves = self.text, StringIO(), array("q", [-1] * 4)
        done = shift = 0
        for start, end, new in changes:
            output.write(text[done:start])
            output.write(new)
            done = end
            if len(new) != end - start:
                moves.extend((start + shift, start + shift + len(new), start, end))
                shift += len(new) - (end - start)
        rewritten = output.getvalue() + text[done:]
        if rewritten == text:
            return self
        return Rewritten(rewritten, (*self.steps, np.frombuffer(moves, np.int64).reshape(-1, 4)))

    def origins(self, offsets: Array) -> Array:
        """Return the stretches `(n, 2)` of the first text that became these. A change is taken whole or not at all."""
        if not self.steps:
            return offsets
        starts, ends = offsets.T
        for step in reversed(self.steps):
            _, new_end, old_start, old_end = step[np.searchsorted(step[:, 0], starts, side="right") - 1].T
            starts = np.where(starts < new_end, old_start, starts - new_end + old_end)
            _, new_end, _, old_end = step[np.searchsorted(step[:, 0], ends, side="left") - 1].T
            ends = np.maximum(old_end + np.maximum(ends - new_end, 0), starts)
        return np.stack([starts, ends], axis=1)


def trimmed(given: Rewritten) -> Rewritten:
    """Drop a byte-order mark and final line breaks, which belong to a file and change no other token."""
    current = given
    if not given.text.isascii():
        if broken := _SURROGATE.search(given.text):
            raise ValueError(f"The text is not valid Unicode: character {broken.start()} is half of a surrogate pair.")
        if given.text.startswith("\ufeff"):
            current = current.after([(0, 1, "")])
    final_break = _ANY_LINE_END.search(current.text, len(current.text.rstrip()))
    return current if final_break is None else Rewritten(current.text[: final_break.start()], current.steps)


def clean(given: Rewritten, *, keeps_mixed_forms: bool = False) -> Rewritten:
    """Trim a text, turn CRLF into LF, and compose accents (NFC).

    Programs leave all accents composed or none. So a mixture is the writer's own, and one that `keeps_mixed_forms`
    leaves it alone.
    """
    current = trimmed(given)
    is_composed = current.text.isascii() or unicodedata.is_normalized("NFC", current.text)
    if not is_composed and (not keeps_mixed_forms or unicodedata.is_normalized("NFD", current.text)):
        current = current.after(_compositions(current.text))
    if "\r" in current.text:
        current = current.after((*match.span(), "\n") for match in _LINE_END.finditer(current.text))
    return current


def _composed(text: str) -> str:
    """`unicodedata.normalize`, which alone would sort a long run of marks in quadratic time."""
    if len(text) > _LONG_RUN:
        parts = text.translate({ord(character): unicodedata.normalize("NFD", character) for character in set(text)})
        text = _MARKS.sub(lambda run: "".join(sorted(run[0], key=unicodedata.combining)), parts)
    return unicodedata.normalize("NFC", text)


def _compositions(text: str) -> Iterator[Change]:
    return ((*match.span(), _composed(match[0])) for match in _COMPOSABLE.finditer(text))


_PLAIN = bytes([10, *range(32, 127)])

CountTokens = Callable[[list[str]], list[int]]


class InspectedText:
    """A text that may be damaged. `count_tokens` shows which spellings the writer's vocabulary knows."""

    def __init__(self, text: str, count_tokens: CountTokens) -> None:
        self.text: Final = text
        self.count_tokens: Final = count_tokens
        self.odd: Final = odd_characters(text)


def odd_characters(text: str) -> str:
    """Return the characters other than printable ASCII and line feeds, once each. Searching these is quick."""
    return "".join(set(text.encode().translate(None, _PLAIN).decode()))


@dataclass(frozen=True)
class Damage:
    """Changes that undo damage. They are `doubtful` where a model may well have written the text as it stands."""

    changes: Iterable[Change]
    doubtful: bool = False


@dataclass(frozen=True)
class Repair:
    name: str
    find: Callable[[InspectedText], Damage | None]


def replacing(pattern: Any, text: str, new: Callable[[str], str]) -> Iterator[Change]:
    """Yield a change for each match that `new` makes different."""
    for match in pattern.finditer(text):
        if (replacement := new(match[0])) != match[0]:
            yield match.start(), match.end(), replacement

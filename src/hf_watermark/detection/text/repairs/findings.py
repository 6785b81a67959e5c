"""What a repair is given, and what it answers."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Final

from hf_watermark.detection.text.rewriting import Change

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
    """Detectors that were saved before its `edition` do without it."""

    name: str
    find: Callable[[InspectedText], Damage | None]
    edition: int = 1


def replacing(pattern: Any, text: str, new: Callable[[str], str]) -> Iterator[Change]:
    """Yield a change for each match that `new` makes different."""
    for match in pattern.finditer(text):
        if (replacement := new(match[0])) != match[0]:
            yield match.start(), match.end(), replacement

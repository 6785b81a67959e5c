"""Letters that pose as those of another script, by Unicode's list of confusables."""

from collections import Counter
from functools import lru_cache

import regex

from hf_watermark.detection.text.repairs.findings import Damage, InspectedText, replacing

# Scripts without spaces stand right beside Latin words in honest text.
_LETTER = r"[\p{L}--[\p{Han}\p{Hiragana}\p{Katakana}\p{Hangul}\p{Line_Break=SA}\p{Common}]]"
_WORD = regex.compile(f"{_LETTER}+", regex.V1)
_FOREIGN = regex.compile(rf"[{_LETTER}--\p{{Latin}}]", regex.V1)
# A paper may well speak of TNFα and 5 μm.
_FEW_MIXED_WORDS = 3


def lookalikes(inspected: InspectedText) -> Damage | None:
    if not _FOREIGN.search(inspected.odd):
        return None
    words = {match[0] for match in _WORD.finditer(inspected.text)}
    mixed = [word for word in words if len(_scripts(word)) > 1]
    if not mixed:
        return None
    home = _home_script(Counter(inspected.text))
    # Latin names are common in every language, so one is touched only if all its letters serve as disguise elsewhere.
    suspected = set("".join(mixed))
    spellings = {word: _respelt(word, home) for word in words if home == "LATIN" or suspected.issuperset(word)}
    changes = replacing(_WORD, inspected.text, lambda word: spellings.get(word, word))
    return Damage(changes, len(mixed) < _FEW_MIXED_WORDS)


def _home_script(counts: Counter[str]) -> str:
    """Return the script in which most of the letters can be written, and among equals the commonest."""
    letters = [letter for letter in counts if _WORD.match(letter)]

    def fit(script: str) -> tuple[int, int]:
        writable = sum(counts[letter] for letter in letters if _twin(letter, script))
        return writable, sum(counts[letter] for letter in letters if _script(letter) == script)

    return max(sorted(_scripts("".join(letters))), key=fit)


def _respelt(word: str, home: str) -> str:
    """Write a word in the text's script if that can be done, or else in one of its own."""
    for script in (home, *sorted(_scripts(word))):
        twins = [_twin(letter, script) for letter in word]
        if all(twins):
            return "".join(twins)
    return "".join(_twin(letter, home) or letter for letter in word)


def _scripts(word: str) -> set[str]:
    return set(map(_script, set(word)))


@lru_cache(maxsize=2**14)
def _script(letter: str) -> str:
    from confusable_homoglyphs import categories

    return str(categories.alias(letter))


@lru_cache(maxsize=2**16)
def _twin(letter: str, script: str) -> str:
    """Return the commonest letter of a script that looks like this one, or nothing."""
    if _script(letter) == script:
        return letter
    # The list pairs each letter with a prototype, so two look-alikes may be two steps apart.
    alike = {twin for prototype in _confusables(letter) for twin in (prototype, *_confusables(prototype))}
    twins = [twin for twin in alike if len(twin) == 1 and twin.isalpha() and _script(twin) == script]
    return min(twins, key=lambda twin: (twin.isupper() != letter.isupper(), twin), default="")


def _confusables(letter: str) -> list[str]:
    from confusable_homoglyphs.confusables import confusables_data

    # Right-to-left letters are listed between two marks of direction.
    entries = confusables_data.get(letter) or confusables_data.get(f"\u200e{letter}\u200e", ())
    return [entry["c"].strip("\u200e") for entry in entries]

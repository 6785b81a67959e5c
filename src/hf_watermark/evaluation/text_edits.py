"""What people do to an answer before anyone checks it. Each edit takes a text and a source of random numbers."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from random import Random

import regex

from hf_watermark.evaluation.prompts import UNMARKED_TEXT

# In scripts that have no spaces between words, each character counts as a word.
UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}"
_SPACED_WORD = regex.compile(rf"\s*(?:[{UNSPACED}]|[^\s{UNSPACED}]+)")
_MARKDOWN = regex.compile(r"^ *#+ +|^ *```.*\n?|\*\*|`", regex.M)
_OTHER_WORDS = UNMARKED_TEXT.split()


def deleted(text: str, generator: Random, share: float) -> str:
    words = _SPACED_WORD.findall(text)
    chosen = _chosen(words, generator, share)
    return "".join(word for place, word in enumerate(words) if place not in chosen)


def replaced(text: str, generator: Random, share: float, new_words: Sequence[str] = _OTHER_WORDS) -> str:
    words = _SPACED_WORD.findall(text)
    for place in _chosen(words, generator, share):
        words[place] = words[place].removesuffix(words[place].lstrip()) + generator.choice(new_words)
    return "".join(words)


def second_half(text: str, generator: Random) -> str:
    words = _SPACED_WORD.findall(text)
    return "".join(words[len(words) // 2 :])


def reformatted(text: str, generator: Random) -> str:
    """Drop Markdown's marks, curl the quotes and wrap the lines, as a word processor and a mail program would."""
    plain = regex.sub(r'"([^"\n]*)"', r"“\1”", _MARKDOWN.sub("", text)).replace("'", "’")
    return "\r\n".join(part for line in plain.splitlines() for part in textwrap.wrap(line, 72) or [""])


def pasted(text: str, generator: Random) -> str:
    place = generator.randrange(len(_OTHER_WORDS))
    return "\n\n".join([" ".join(_OTHER_WORDS[:place]), text, " ".join(_OTHER_WORDS[place:])])


def _chosen(words: Sequence[str], generator: Random, share: float) -> set[int]:
    return set(generator.sample(range(len(words)), round(share * len(words))))


PASTED = f"pasted into {round(len(_OTHER_WORDS), -2):,} other words"
TEXT_EDITS: dict[str, Callable[[str, Random], str]] = {
    "10% of the words deleted": partial(deleted, share=0.1),
    "30% of the words deleted": partial(deleted, share=0.3),
    "10% of the words replaced": partial(replaced, share=0.1),
    "30% of the words replaced": partial(replaced, share=0.3),
    "cut to the second half": second_half,
    "reformatted": reformatted,
    PASTED: pasted,
}

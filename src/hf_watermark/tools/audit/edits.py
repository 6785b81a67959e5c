"""What people do to an answer before anyone checks it: plain edits, and rewrites by a second model."""

import textwrap
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from random import Random
from typing import TYPE_CHECKING, NamedTuple

import regex

from hf_watermark.tools.audit.answers import REQUESTS_BY_KIND, UNMARKED_TEXT, Answer
from hf_watermark.tools.audit.requests import Reply, Request, Send

if TYPE_CHECKING:
    from hf_watermark.detection.key_set import KeySet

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


MAX_REWRITTEN = 24
_TEMPERATURE = 0.7
_PARAPHRASE = "Rewrite this text in other words. Keep its language, its meaning and all its details."
_LANGUAGES = ("French", "German", "Spanish")
_WORD = regex.compile(rf"[{UNSPACED}]|[^\W{UNSPACED}]+")
_FEWEST_CHECKED_TOKENS = 100
_UNMARKED_PASSAGES = (
    "The ferry left the harbour an hour late because of the fog. Most passengers stayed inside and drank coffee, while "
    "a few children pressed their faces to the windows. By noon the sky had cleared, and the island came into view "
    "with its white houses and its one steep road. Nobody on the quay seemed to mind the delay.",
    "Our office will move to a larger building in March. The new rooms are closer to the station, and there is space "
    "for bicycles in the yard. Please pack your books and papers by the last Friday of February, and label each box "
    "with your name. The computers will be moved over the weekend by a firm that we have hired.",
)


class Rewrites(NamedTuple):
    """The `texts` that `answers` became. The rewrites that were `left_out` are counted by their reason."""

    name: str
    answers: list[Answer]
    texts: list[str]
    left_out: Counter[str]


def _instructed(instruction: str, text: str, max_tokens: int) -> Request:
    prompt = f"{instruction} Reply with the new text alone.\n\n{text}"
    return Request.chat(prompt, temperature=_TEMPERATURE, max_tokens=max_tokens)


# A rewriter that copies its input would hide its own mark, so it is also asked to write freely.
_CHECK_REQUESTS = [
    *(_instructed(_PARAPHRASE, passage, 200) for passage in _UNMARKED_PASSAGES),
    *(Request.chat(prompt, temperature=_TEMPERATURE, max_tokens=200) for prompt in REQUESTS_BY_KIND["story"][-2:]),
]
# Each answer is paraphrased, translated and translated back.
MAX_REQUESTS = len(_CHECK_REQUESTS) + 3 * MAX_REWRITTEN


def check_rewriter(send: Send, keys: "KeySet") -> None:
    """Refuse a rewriter that marks its own text, since every paraphrase would then seem to survive."""
    from hf_watermark.detection.pipeline import together

    texts = [reply.text for reply in send(_CHECK_REQUESTS)]
    pooled = together(keys, texts, [None] * len(texts)).whole
    if pooled.is_watermarked:
        raise ValueError(
            "The rewriter's own text carries this watermark, so its rewrites would be marked anew. Give "
            "--rewriter-url an endpoint that does not mark with this key."
        )
    if pooled.num_scored_tokens < _FEWEST_CHECKED_TOKENS:
        raise ValueError("The rewriter wrote too little to show that it adds no mark of its own. Use another model.")


def rewrite(send: Send, chosen: Sequence[tuple[Answer, int]]) -> list[Rewrites]:
    """Each answer comes with its length in tokens. It is taken to be English, unless its kind names a language."""
    answers, limits = [answer for answer, _ in chosen], [2 * length + 50 for _, length in chosen]

    def each(instructions: Sequence[str], texts: Sequence[str | None]) -> list[Reply]:
        """A text of None is not sent."""
        cases = zip(instructions, texts, limits, strict=True)
        replies = iter(send([_instructed(what, text, limit) for what, text, limit in cases if text is not None]))
        return [Reply([]) if text is None else next(replies) for text in texts]

    originals = [answer.text for answer in answers]
    own = [answer.kind if answer.kind in _LANGUAGES else "English" for answer in answers]
    paraphrases = each([_PARAPHRASE] * len(answers), originals)
    there = each([f"Translate this text into {'German' if name == 'French' else 'French'}." for name in own], originals)
    faults_there = [_fault_of_translation(text, reply.text) for text, reply in zip(originals, there, strict=True)]
    translated = [None if fault else reply.text for fault, reply in zip(faults_there, there, strict=True)]
    back = each([f"Translate this text into {name}." for name in own], translated)

    def kept(name: str, replies: list[Reply], earlier_faults: Sequence[str | None], most_copied: float) -> Rewrites:
        rows = zip(earlier_faults, originals, replies, strict=True)
        faults = [earlier or fault_of_rewrite(text, reply.text, most_copied) for earlier, text, reply in rows]
        sound = [number for number, fault in enumerate(faults) if fault is None]
        left_out = Counter(filter(None, faults))
        return Rewrites(name, [answers[n] for n in sound], [replies[n].text for n in sound], left_out)

    # A good round trip gives many phrases back as they were.
    return [
        kept("paraphrased", paraphrases, [None] * len(answers), 0.6),
        kept("translated and translated back", back, faults_there, 0.9),
    ]


def fault_of_rewrite(original: str, rewritten: str, most_copied: float) -> str | None:
    """Say why a rewrite does not count, judging by its words alone.

    It may keep at most the share `most_copied` of the runs of four words. It must have from 0.6 to 1.6 times the
    length, and a third of the longer words, of which the first five letters are compared.
    """
    old, new = _words(original), _words(rewritten)
    if not new:
        return "no answer"
    if _share_in(_runs(new), _runs(old)) > most_copied or _share_in(_runs(old), _runs(new)) > most_copied:
        return "copied"
    if not 0.6 <= len(new) / max(len(old), 1) <= 1.6 or _share_in(_stems(old), _stems(new)) < 1 / 3:
        return "lost the content"
    return None


def _fault_of_translation(original: str, translated: str) -> str | None:
    if not (new := _words(translated)):
        return "no answer"
    return "not translated" if _share_in(set(new), set(_words(original))) > 0.5 else None


def _words(text: str) -> list[str]:
    return _WORD.findall(text.casefold())


def _runs(words: list[str]) -> set[object]:
    return {tuple(words[start : start + 4]) for start in range(max(len(words) - 3, 1))}


def _stems(words: list[str]) -> set[object]:
    return {word[:5] for word in words if len(word) >= 5 or not word.isascii()}


def _share_in(items: set[object], others: set[object]) -> float:
    return len(items & others) / max(len(items), 1)

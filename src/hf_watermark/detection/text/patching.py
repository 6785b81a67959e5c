"""A shortcut for prose with typographic marks: of its plainer variants, only the words that differ are tokenised."""

from collections.abc import Sequence
from functools import partial

from hf_watermark.detection.text.splitters import Splitter, Tokens
from hf_watermark.detection.text.variants import Variant

# Old and new spellings of words, each with the space before it.
Words = list[tuple[str, str]]


def tokens_of(variants: Sequence[Sequence[Variant]], splitter: Splitter, *, with_offsets: bool) -> list[Tokens]:
    """Return the tokens of every variant of every text, in one list."""
    flat = [(variant, of_one[0]) for of_one in variants for variant in of_one]
    patches = {
        row: words
        for row, (variant, given) in enumerate(flat)
        if variant.repairs == ("typography",) and (words := _changed_words(given.text, variant.text))
    }
    spellings = list({spelling for words in patches.values() for pair in words for spelling in pair})
    unpatched = [variant.text for row, (variant, _) in enumerate(flat) if row not in patches]
    tokenised = splitter.split(spellings + unpatched, with_offsets=with_offsets)
    if not patches:
        return tokenised

    def patched(given: Tokens, words: Words, text: str) -> Tokens:
        if ids := _patched(list(given.ids), words, known):
            return Tokens(ids, partial(splitter.offsets_of, text, ids))
        return splitter.split([text], with_offsets=with_offsets)[0]

    known = {spelling: list(tokens.ids) for spelling, tokens in zip(spellings, tokenised, strict=False)}
    rest = iter(tokenised[len(spellings) :])
    rows: list[Tokens] = []
    for of_one in variants:
        rows.append(given := next(rest))
        for variant in of_one[1:]:
            rows.append(patched(given, patches[len(rows)], variant.text) if len(rows) in patches else next(rest))
    return rows


def _changed_words(old: str, new: str) -> Words:
    """Return nothing where so much differs that patching would not pay."""
    before, after = old.split(" "), new.split(" ")
    words = [(f" {a}", f" {b}") for a, b in zip(before, after, strict=True) if a != b]
    if before[0] != after[0]:
        words[0] = before[0], after[0]
    return words if 4 * len(words) <= len(before) else []


def _patched(ids: list[int], words: Words, known: dict[str, list[int]]) -> list[int] | None:
    """Swap each word's ids in turn. Return None where a word alone has other ids than it has in the text."""
    patched, done = [], 0
    for old, new in ((known[a], known[b]) for a, b in words):
        try:
            at = ids.index(old[0], done)
            while ids[at : at + len(old)] != old:
                at = ids.index(old[0], at + 1)
        except (ValueError, IndexError):
            return None
        patched += ids[done:at] + new
        done = at + len(old)
    return patched + ids[done:]

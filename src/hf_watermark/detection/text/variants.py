"""The variants of a text that are tested: as given, and with damage undone.

They depend on the text alone, and their weights sum to 1. So the least of p / weight is a valid p-value.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from hf_watermark.detection.text import characters, layout, markdown
from hf_watermark.detection.text.layout import MAY_BE_WRAPPED, MAY_HAVE_GUTTER
from hf_watermark.detection.text.rewriting import (
    CountTokens,
    InspectedText,
    Repair,
    Rewritten,
    clean,
    odd_characters,
    trimmed,
)
from hf_watermark.detection.text.splitters import Splitter, Tokens

_OF_ENCODING = (
    Repair("stream", characters.stream_events),
    Repair("escapes", characters.json_escapes),
    Repair("escapes", characters.escaped_letters),
    Repair("entities", characters.entities),
    Repair("mojibake", characters.mojibake),
)
_OF_CHARACTERS = (
    Repair("invisible", characters.invisible),
    Repair("forms", characters.forms),
    Repair("lookalikes", characters.lookalikes),
)
_OF_LAYOUT = (
    Repair("spaces", characters.unusual_spaces),
    Repair("subtitles", layout.subtitles),
    Repair("gutter", layout.gutters),
    Repair("quoting", layout.quoting),
    # Line numbers may stand beside a diff, and a mail may quote either.
    Repair("gutter", layout.gutters),
    Repair("spaces", layout.indentation),
    Repair("wrapping", layout.wrapping),
    Repair("spaces", layout.doubled_spaces),
)
# Models write these too, and more often keep their dashes than their quotes, so each step is a variant of its own.
_OF_TYPOGRAPHY = (
    Repair("typography", characters.quotes),
    Repair("typography", characters.dashes_and_ellipses),
)


# The weight left to the text as given when it is plainly damaged, and that of a repair which may be a mistake.
_IN_SPITE_OF_DAMAGE = 0.1
_DOUBTFUL = 0.2
# Where something else was damaged, typographic marks are less likely to be the writer's own.
_TYPOGRAPHY_BESIDE_DAMAGE = 0.5
# Damage comes in layers, in any order.
_ROUNDS = 6
# The weight of the text exactly as given if its accents are decomposed, which programs and models both do.
_DECOMPOSED = 0.5


@dataclass(frozen=True)
class Variant:
    rewritten: Rewritten
    weight: float = 1.0
    repairs: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        return self.rewritten.text


def variants(text: str, count_tokens: CountTokens, *, repair: bool) -> list[Variant]:
    """Return distinct variants. The first has no repairs, and is the likeliest form of the text's accents and lines."""
    usual = Variant(clean(Rewritten(text), keeps_mixed_forms=True))
    repaired = _with_repairs(usual, count_tokens) if repair else [usual]
    if (text.isascii() and "\r" not in text) or not (others := _other_forms(text, usual)):
        return repaired
    rest = 1 - sum(other.weight for other in others)
    return _merged([*(replace(variant, weight=variant.weight * rest) for variant in repaired), *others])


def _other_forms(text: str, usual: Variant) -> list[Variant]:
    """Return the text exactly as given, and with all accents composed, where these are not the `usual` form."""
    exact = trimmed(Rewritten(text))
    is_decomposed = len(exact.text) - exact.text.count("\r\n") != len(usual.text)
    forms = [Variant(exact, _DECOMPOSED if is_decomposed else _IN_SPITE_OF_DAMAGE)]
    forms.append(Variant(clean(usual.rewritten), _IN_SPITE_OF_DAMAGE))
    return [form for form in forms if form.text != usual.text]


def _merged(candidates: list[Variant]) -> list[Variant]:
    """Variants with the same text are one, with the first one's repairs and all their weights."""
    distinct: dict[str, Variant] = {}
    for candidate in candidates:
        earlier = distinct.get(candidate.text)
        distinct[candidate.text] = replace(earlier, weight=earlier.weight + candidate.weight) if earlier else candidate
    return list(distinct.values()) if len(distinct) > 1 else [replace(candidates[0], weight=1.0)]


def _with_repairs(given: Variant, count_tokens: CountTokens) -> list[Variant]:
    is_prose = _is_prose(given.text)
    may_guess = not is_prose or markdown.may_have_lists(given.text)
    if is_prose and given.text.isascii() and not may_guess:
        return [given]

    sure, has_doubts = (given, False) if is_prose else _repaired(given, count_tokens, in_doubt=False)
    rest = 1.0 if sure.text == given.text else 1 - _IN_SPITE_OF_DAMAGE
    choices = [(sure, rest)]
    if has_doubts:
        doubtful, _ = _repaired(given, count_tokens, in_doubt=True)
        choices = [(sure, rest * (1 - _DOUBTFUL)), (doubtful, rest * _DOUBTFUL)]

    if may_guess and (guesses := markdown.guesses(sure.text)):
        choices = [(variant, weight * (1 - sum(share for _, share in guesses))) for variant, weight in choices]
        for changes, share in guesses:
            choices.append((Variant(sure.rewritten.after(changes), repairs=(*sure.repairs, "markdown")), rest * share))

    candidates = [replace(given, weight=1 - rest)]
    for variant, weight in choices:
        plainer = _with_plain_typography(variant, count_tokens)
        share = (_TYPOGRAPHY_BESIDE_DAMAGE if variant.repairs else _DOUBTFUL) if plainer else 0
        candidates.append(replace(variant, weight=weight * (1 - share)))
        candidates += [replace(candidate, weight=weight * (share / len(plainer))) for candidate in plainer]
    return _merged(candidates)


def _is_prose(text: str) -> bool:
    """A shortcut for most English, in which no repair but that of typography would find anything."""
    has_signs = "  " in text or "&" in text or ">" in text or "\\" in text or '{"' in text
    has_signs = has_signs or bool(MAY_HAVE_GUTTER.search(text))
    return not (has_signs or odd_characters(text).strip("‘’“”–—…") or MAY_BE_WRAPPED.search(text))


def _repaired(variant: Variant, count_tokens: CountTokens, *, in_doubt: bool) -> tuple[Variant, bool]:
    """Return the repaired variant, and whether a doubtful repair was left out."""
    has_doubts = False
    for _ in range(_ROUNDS):
        before = variant
        variant, doubts = _after(_OF_ENCODING, variant, count_tokens, in_doubt)
        # Another layer of mojibake would hold soft hyphens and control codes, which must not be dropped.
        if variant is before:
            variant, more_doubts = _after(_OF_CHARACTERS, variant, count_tokens, in_doubt)
            doubts |= more_doubts
        has_doubts |= doubts
        if variant is before:
            break
    variant, doubts = _after(_OF_LAYOUT, variant, count_tokens, in_doubt)
    cleaned = clean(variant.rewritten, keeps_mixed_forms=True)
    return replace(variant, rewritten=cleaned), has_doubts or doubts


def _with_plain_typography(variant: Variant, count_tokens: CountTokens) -> list[Variant]:
    if variant.text.isascii():
        return []
    steps = [variant]
    for repair in _OF_TYPOGRAPHY:
        if (plainer := _after([repair], steps[-1], count_tokens, True)[0]) is not steps[-1]:
            steps.append(plainer)
    return steps[1:]


def _after(
    repairs: Iterable[Repair], variant: Variant, count_tokens: CountTokens, in_doubt: bool
) -> tuple[Variant, bool]:
    inspected, has_doubts = InspectedText(variant.text, count_tokens), False
    for repair in repairs:
        if (finding := repair.find(inspected)) is None:
            continue
        if finding.doubtful and not in_doubt:
            has_doubts = True
        elif (rewritten := variant.rewritten.after(finding.changes)) is not variant.rewritten:
            variant = Variant(rewritten, repairs=tuple(dict.fromkeys((*variant.repairs, repair.name))))
            inspected = InspectedText(variant.text, count_tokens)
    return variant, has_doubts


# Old and new spellings of words, each with the space before it.
Words = list[tuple[str, str]]


def tokens_of(variants: Sequence[Sequence[Variant]], splitter: Splitter, *, with_offsets: bool) -> list[Tokens]:
    """Return the tokens of every variant of every text, in one list.

    A variant that differs only in a few typographic marks takes the other ids from its text. That saves a fifth of the
    time of a batch of such texts, unless the splitter knows its words anyway.
    """
    flat = [(variant, of_one[0]) for of_one in variants for variant in of_one]
    patches = {
        row: words
        for row, (variant, given) in enumerate(flat)
        if variant.repairs == ("typography",)
        and not splitter.known_words
        and (words := _changed_words(given.text, variant.text))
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

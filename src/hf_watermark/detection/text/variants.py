"""The variants of a text that are tested: as given, and with damage undone.

They depend on the text alone, and their weights sum to 1. So the least of p / weight is a valid p-value.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from hf_watermark.detection import EDITION
from hf_watermark.detection.text.repairs import OF_CHARACTERS, OF_ENCODING, OF_LAYOUT, OF_TYPOGRAPHY
from hf_watermark.detection.text.repairs.findings import CountTokens, InspectedText, Repair, odd_characters
from hf_watermark.detection.text.repairs.lines import MAY_BE_WRAPPED
from hf_watermark.detection.text.rewriting import Rewritten, clean

# The weight left to the text as given when it is plainly damaged, and that of a repair which may be a mistake.
_IN_SPITE_OF_DAMAGE = 0.1
_DOUBTFUL = 0.2
# Where something else was damaged, typographic marks are less likely to be the writer's own.
_TYPOGRAPHY_BESIDE_DAMAGE = 0.5
# Damage comes in layers, in any order.
_ROUNDS = 6


@dataclass(frozen=True)
class Variant:
    rewritten: Rewritten
    weight: float = 1.0
    repairs: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        return self.rewritten.text


def variants(text: str, count_tokens: CountTokens, *, repair: bool, edition: int = EDITION) -> list[Variant]:
    """Return distinct variants, of which the first is the text as given."""
    given = Variant(clean(Rewritten(text)))
    is_prose = repair and _is_prose(given.text)
    if not repair or (is_prose and given.text.isascii()):
        return [given]

    sure, has_doubts = (given, False) if is_prose else _repaired(given, count_tokens, edition, in_doubt=False)
    rest = 1.0 if sure.text == given.text else 1 - _IN_SPITE_OF_DAMAGE
    choices = [(sure, rest)]
    if has_doubts:
        doubtful, _ = _repaired(given, count_tokens, edition, in_doubt=True)
        choices = [(sure, rest * (1 - _DOUBTFUL)), (doubtful, rest * _DOUBTFUL)]

    distinct, weights = {given.text: given}, defaultdict(float, {given.text: 1 - rest})
    for variant, weight in choices:
        plainer = _with_plain_typography(variant, count_tokens)
        share = (_TYPOGRAPHY_BESIDE_DAMAGE if variant.repairs else _DOUBTFUL) if plainer else 0
        for candidate in (variant, *plainer):
            distinct.setdefault(candidate.text, candidate)
            weights[candidate.text] += weight * (1 - share if candidate is variant else share / len(plainer))
    if len(distinct) == 1:
        return [given]
    return [Variant(candidate.rewritten, weights[candidate.text], candidate.repairs) for candidate in distinct.values()]


def _is_prose(text: str) -> bool:
    """A shortcut for most English, in which no repair but that of typography would find anything."""
    has_signs = "  " in text or "&" in text or ">" in text or "\\" in text
    return not (has_signs or odd_characters(text).strip("‘’“”–—…") or MAY_BE_WRAPPED.search(text))


def _repaired(variant: Variant, count_tokens: CountTokens, edition: int, *, in_doubt: bool) -> tuple[Variant, bool]:
    """Return the repaired variant, and whether a doubtful repair was left out."""
    has_doubts, of_encoding = False, [repair for repair in OF_ENCODING if repair.edition <= edition]
    for _ in range(_ROUNDS):
        before = variant
        variant, doubts = _after(of_encoding, variant, count_tokens, in_doubt)
        # Another layer of mojibake would hold soft hyphens and control codes, which must not be dropped.
        if variant is before:
            variant, more_doubts = _after(OF_CHARACTERS, variant, count_tokens, in_doubt)
            doubts |= more_doubts
        has_doubts |= doubts
        if variant is before:
            break
    variant, doubts = _after(OF_LAYOUT, variant, count_tokens, in_doubt)
    return replace(variant, rewritten=clean(variant.rewritten)), has_doubts or doubts


def _with_plain_typography(variant: Variant, count_tokens: CountTokens) -> list[Variant]:
    if variant.text.isascii():
        return []
    steps = [variant]
    for repair in OF_TYPOGRAPHY:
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

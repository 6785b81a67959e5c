"""One verdict on a text and its passages.

Each of the two tests has half of α, so p = 2 · min(the whole text's p, its passages' p) is a valid p-value.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hf_watermark._util.digests import digest
from hf_watermark.detection.passages import PassageSearch
from hf_watermark.detection.results import NamedDetection, NamedSpan
from hf_watermark.detection.ring import Judge, Ring, alone
from hf_watermark.detection.verdicts import corrected

_SHARE = 0.5


@dataclass(frozen=True)
class Verdict:
    """`name` is that of a keyring's key. `is_in_parts` says that passages are flagged, and the whole is not."""

    is_watermarked: bool
    log_p_value: float
    num_scored_tokens: int
    spans: list[NamedSpan]
    repairs: tuple[str, ...]
    name: str | None
    is_in_parts: bool


class Jury:
    def __init__(self, judge: Judge) -> None:
        self.alpha = judge.alpha
        ring = judge if isinstance(judge, Ring) else Ring.of([alone("its only key", judge)], judge.alpha)
        self._ring, self._has_names = replace(ring, alpha=judge.alpha * _SHARE), ring is judge
        # It changes with any key or setting. Like a saved detector's fingerprint, it is too slow to guess keys with.
        settings = digest(judge.identity())
        self.identity = digest([settings, judge.secret.fingerprint(bytes.fromhex(settings))])[:32]

    def verdicts(self, texts: Sequence[str]) -> list[Verdict]:
        search = PassageSearch(self._ring.alpha, self._ring.size)
        wholes = self._ring.detect(texts, [None] * len(texts), search)
        return [self._verdict(whole, search.spans(number)) for number, whole in enumerate(wholes)]

    def _verdict(self, whole: NamedDetection, spans: list[NamedSpan]) -> Verdict:
        findings: list[NamedDetection | NamedSpan] = [whole, *spans]
        best = min(findings, key=lambda finding: finding.log_p_value)
        return Verdict(
            is_watermarked=whole.is_watermarked or bool(spans),
            log_p_value=min(best.log_p_value - math.log(_SHARE), 0.0),
            num_scored_tokens=whole.num_scored_tokens,
            spans=[corrected(span if self._has_names else replace(span, name=None), _SHARE) for span in spans],
            repairs=tuple(dict.fromkeys(repair for finding in findings for repair in finding.repairs)),
            name=best.name if self._has_names else None,
            is_in_parts=bool(spans) and not whole.is_watermarked,
        )

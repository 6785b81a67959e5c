"""One verdict from the tests of a text's several readings."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TypeVar

import numpy as np

from hf_watermark.detection.evidence import Evidence
from hf_watermark.detection.results import Detection, Span
from hf_watermark.detection.text.readings import TextReading
from hf_watermark.stats.arrays import Array

AnySpan = TypeVar("AnySpan", bound=Span)


@dataclass(frozen=True)
class Examination:
    """A document's verdict as a whole and its marked passages, with the scores of its most telling reading."""

    whole: Detection
    spans: list[Span]
    evidence: Evidence
    # The number of keys that were tried, each at α over that number.
    num_keys: int = 1

    @property
    def repairs(self) -> tuple[str, ...]:
        """All that was undone for the verdict or for a passage."""
        return tuple(dict.fromkeys([*self.whole.repairs, *(name for span in self.spans for name in span.repairs)]))


def over_readings(
    readings: Sequence[Sequence[TextReading]], log_p: Array, scores: Array, counts: Array, alpha: float
) -> tuple[list[Detection], Array]:
    """Return each text's verdict and its best reading's row, from the tests of all readings in order.

    p = min over readings of p / weight, which is Bonferroni's correction with unequal shares.
    """
    flat = [reading for of_one in readings for reading in of_one]
    best = np.arange(len(flat))
    if len(flat) > len(readings):
        sizes = np.array(list(map(len, readings)))
        log_p = log_p - np.log([reading.weight for reading in flat])
        best = np.lexsort((log_p, np.repeat(np.arange(len(sizes)), sizes)))[sizes.cumsum() - sizes]
    log_p = np.minimum(log_p[best], 0)
    flagged = (log_p <= math.log(alpha)).tolist()
    repairs = map(_undone, readings, [flat[row] for row in best.tolist()], flagged)
    columns = (np.exp(log_p), log_p, scores[best], counts[best])
    return list(map(Detection, flagged, *(column.tolist() for column in columns), repairs)), best


def _undone(readings: Sequence[TextReading], best: TextReading, flagged: bool) -> tuple[str, ...]:
    """Where no mark is found, the best reading is a matter of chance, and plain damage is news all the same."""
    if flagged or len(readings) == 1:
        return best.repairs
    return tuple(dict.fromkeys(max(readings, key=attrgetter("weight")).repairs + best.repairs))


def corrected(span: AnySpan, weight: float) -> AnySpan:
    """Return a span of a search that had this share of α."""
    log_p = span.log_p_value - math.log(weight)
    return replace(span, p_value=math.exp(log_p), log_p_value=log_p)


def strongest(spans: Iterable[AnySpan]) -> list[AnySpan]:
    """Return spans in order of place, leaving out each that a stronger one mostly covers, and trimming the rest."""
    kept: list[AnySpan] = []
    for span in sorted(spans, key=attrgetter("log_p_value")):
        start, end = span.start, span.end
        for other in kept:
            if other.start < end and start < other.end:
                start, end = max((start, other.start), (other.end, end), key=lambda part: part[1] - part[0])
        if 2 * (end - start) > span.end - span.start:
            kept.append(replace(span, start=start, end=end))
    return sorted(kept, key=attrgetter("start"))

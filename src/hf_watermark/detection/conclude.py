"""Step 4: sums and stretches to p-values, corrected for the variants, the keys and the search. It knows no key.

Each of K keys is tested in each variant of weight w at α w / K, which is Bonferroni's correction. A key that did not
mark a text has a valid p-value whoever else did, so the chance of naming any such key is at most α.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from hf_watermark._util.tensors import Array
from hf_watermark.detection.read import Row
from hf_watermark.detection.results import (
    Analysis,
    Detection,
    KeyName,
    Span,
    columns_of,
    key_name_in,
)
from hf_watermark.detection.scan import Scan
from hf_watermark.detection.search import Stretches
from hf_watermark.detection.select_terms import Terms
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.stats.sum_test import SumTest


@dataclass(frozen=True)
class Evidence:
    """Of the scored tokens: their characters `offsets` `(tokens, 2)`, `scores`, and `classes` `(tokens, terms)`."""

    test: SumTest
    offsets: Array
    scores: Array
    classes: Array

    def log_p_so_far(self, ends: Array) -> Array:
        """Return the log p-value of the first `ends[i]` scored tokens, for rising `ends` above 0."""
        counts = np.cumsum([self.test.count(part) for part in np.split(self.classes, ends)[:-1]], axis=0)
        return self.test.log_tail(counts, np.cumsum(self.scores)[ends - 1])

    def z_scores(self, starts: Array) -> Array:
        """Return by how many null standard deviations each block of scored tokens, from `starts[i]` on, stands out."""
        excess = self.scores - self.test.per_token(self.classes, lambda distribution: distribution.mean)
        variance = self.test.per_token(self.classes, lambda distribution: distribution.variance)
        return np.asarray(np.add.reduceat(excess, starts) / np.sqrt(np.add.reduceat(variance, starts) + 1e-12))


class TestPlan(NamedTuple):
    """A group of keys by its `settings` and `key_names`, and its place in the `order` that decides ties between groups.

    With `num_keys` in all, the whole text and its passages are tested at their shares of `alpha`.
    """

    settings: DetectorSettings
    key_names: Sequence[KeyName]
    order: int
    num_keys: int
    alpha: float
    whole_share: float
    passages_share: float

    def search_shares(self, rows: Sequence[Row]) -> Array:
        """Return the share of α that the search of each row has under each key."""
        return np.array([row.variant.weight * row.search_share * self.passages_share / self.num_keys for row in rows])


class Finding(NamedTuple):
    """A result in one variant of a `text`, which has `num_scored_tokens`. The lowest `rank` is the strongest."""

    text: int
    rank: tuple[float, ...]
    result: Detection | Span
    num_scored_tokens: int
    evidence: Evidence | None


@dataclass(frozen=True)
class Verdict:
    """A text's verdict as a `whole` and its `spans`, with the scored tokens of the variant that shows the most."""

    whole: Detection
    spans: list[Span]
    num_scored_tokens: int
    evidence: Evidence | None

    @property
    def repairs(self) -> tuple[str, ...]:
        """All that was undone for the verdict or for a passage."""
        return tuple(dict.fromkeys([*self.whole.repairs, *(name for span in self.spans for name in span.repairs)]))

    @property
    def too_short(self) -> bool:
        return self.whole.too_short and not self.spans

    def analysis(self, share: float, length: int) -> Analysis:
        """Join the two tests of a text of `length` characters, of which the whole had this `share` of α."""
        parts: list[Detection | Span] = [self.whole, *self.spans]
        log_ps = [self.whole.log_p_value - math.log(share), *(span.log_p_value for span in self.spans)]
        strongest, log_p = parts[log_ps.index(min(log_ps))], min(*log_ps, 0.0)
        return Analysis(
            is_watermarked=self.whole.is_watermarked or bool(self.spans),
            p_value=math.exp(log_p),
            log_p_value=log_p,
            whole=self.whole,
            spans=self.spans,
            marked_share=sum(span.end - span.start for span in self.spans) / max(length, 1),
            repairs=self.repairs,
            **key_name_in(strongest),
        )

    def row(self, kind: str, share: float, length: int, *, has_names: bool) -> dict[str, Any]:
        """Return the columns of `ResultRow` that the verdict decides. A row of `locate` looks only at the passages."""
        analysis, of_passage = self.analysis(share, length), columns_of("passage", has_names=has_names)
        spans = [{name: vars(span)[name] for name in of_passage} | {"repairs": [*span.repairs]} for span in self.spans]
        values = vars(self.whole) | vars(analysis) | {"spans": spans, "passages": spans, "too_short": self.too_short}
        values["repairs"] = list(analysis.repairs)
        if kind == "locate":
            values |= {"is_watermarked": bool(spans), "num_scored_tokens": self.num_scored_tokens}
            strongest = min(self.spans, key=attrgetter("log_p_value"), default=Span(0, 0, 1.0, 0.0, 0))
            values |= key_name_in(strongest)
        return {name: values[name] for name in columns_of(kind, has_names=has_names) if name in values}


def conclude(rows: list[Row], terms: Terms, scan: Scan, plan: TestPlan) -> Iterator[Finding]:
    """Yield the test of each row, and each of its passages."""
    positions, test, key_names = terms.positions, plan.settings.test, plan.key_names
    scored, sums = positions.scored.numpy(force=True), scan.sums.numpy(force=True)
    num_scored = scored.sum(-1)
    num_summed = num_scored if positions.summed is positions.scored else positions.summed.numpy(force=True).sum(-1)
    counts = num_summed[:, None] if terms.classes is None else terms.counts(test.num_classes).numpy(force=True)

    def finding(key: int, number: int, result: Detection | Span, *rank: float) -> Finding:
        row, evidence = rows[number], None
        if (scores := scan.scores.get((key, number))) is not None:
            at = scored[number].nonzero()[0]
            classes = np.zeros((len(at), 1), int) if terms.classes is None else terms.classes[number].cpu().numpy()[at]
            evidence = Evidence(test, row.offsets(at), scores[at], classes)
        return Finding(row.text, (*rank, row.number), result, int(num_scored[number]), evidence)

    log_alpha, log_num_keys = math.log(plan.alpha * plan.whole_share), math.log(plan.num_keys)
    figures = scan.keys.tolist(), test.log_tail(counts, sums).tolist(), sums.tolist(), num_summed.tolist()
    for number, (row, key, log_tail, score, count) in enumerate(zip(rows, *figures, strict=True)):
        key_log_p = log_tail - math.log(row.variant.weight)
        log_p = min(key_log_p + log_num_keys, 0.0)
        flagged = log_p <= log_alpha
        fields = flagged, math.exp(log_p), log_p, score, count, _undone(row, flagged)
        least_log_p = count * test.log_chance_of_best_score - math.log(row.variant.weight) + log_num_keys
        can_be_flagged = flagged or least_log_p <= log_alpha
        named = key_names[key]._asdict() if key_names and flagged else {}
        whole = Detection(*fields, **named, can_be_flagged=can_be_flagged)
        yield finding(key, number, whole, min(key_log_p, 0.0), plan.order, key_log_p)
    for stretches in scan.stretches:
        for key, number, span in _spans(stretches, rows, plan):
            named = replace(span, **key_names[key]._asdict()) if key_names else span
            yield finding(key, number, named, span.log_p_value, plan.order, key)


def verdict(findings: list[Finding]) -> Verdict:
    """Return the verdict on a text from all its findings. A span that a stronger one mostly covers is left out."""
    findings.sort(key=attrgetter("rank"))
    wholes = [(finding.result, finding) for finding in findings if isinstance(finding.result, Detection)]
    whole, most_telling = wholes[0]
    if not whole.can_be_flagged and any(other.can_be_flagged for other, _ in wholes):
        whole = replace(whole, can_be_flagged=True)
    spans: list[Span] = []
    for finding in findings:
        if isinstance(span := finding.result, Span):
            most_telling = most_telling if whole.is_watermarked or spans else finding
            start, end = span.start, span.end
            for other in spans:
                if other.start < end and start < other.end:
                    start, end = max((start, other.start), (other.end, end), key=lambda part: part[1] - part[0])
            if 2 * (end - start) > span.end - span.start:
                spans.append(span if (start, end) == (span.start, span.end) else replace(span, start=start, end=end))
    return Verdict(whole, sorted(spans, key=attrgetter("start")), most_telling.num_scored_tokens, most_telling.evidence)


def _spans(stretches: Stretches, rows: list[Row], plan: TestPlan) -> Iterator[tuple[int, int, Span]]:
    """Yield (key, row, span) for each stretch of which a window passes."""
    tested, log_p = np.isfinite(stretches.corrections), stretches.corrections.copy()
    log_p[tested] += plan.settings.test.log_tail(stretches.counts[tested], stretches.sums[tested])
    log_p = log_p.min(-1) - np.log(plan.search_shares(rows))[stretches.rows]
    passed = np.flatnonzero(log_p <= math.log(plan.alpha)).tolist()
    # A token carries the mark only if its context was written with it, so a passage starts there.
    starts = np.maximum(stretches.first_tokens - plan.settings.watermark.longest_context, 0)
    edges = np.stack([starts, stretches.last_tokens], axis=1)
    keys, numbers, counts = stretches.keys.tolist(), stretches.rows.tolist(), stretches.num_scored_tokens.tolist()
    for (key, number), group in itertools.groupby(passed, lambda index: (keys[index], numbers[index])):
        indices, row, end = list(group), rows[number], 0
        offsets = row.offsets(edges[indices].ravel()).reshape(-1, 4).tolist()
        for index, span_log_p, (first, _, _, last) in zip(indices, log_p[indices].tolist(), offsets, strict=True):
            start, end = max(first, end), last
            yield key, number, Span(start, end, math.exp(span_log_p), span_log_p, counts[index], row.variant.repairs)


def _undone(row: Row, flagged: bool) -> tuple[str, ...]:
    """Where no mark is found, chance picks the best variant. So the repairs of the weightiest one are named too."""
    if flagged or len(row.variants) == 1:
        return row.variant.repairs
    return tuple(dict.fromkeys(max(row.variants, key=attrgetter("weight")).repairs + row.variant.repairs))

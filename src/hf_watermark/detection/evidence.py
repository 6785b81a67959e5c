"""One document's scores, token by token: what spans and reports are made from."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hf_watermark.detection.results import Span
from hf_watermark.detection.scorer import Prepared, Scorer
from hf_watermark.detection.spans import Stretch, find_stretches
from hf_watermark.samplers.mark import Mark
from hf_watermark.stats.arrays import Array
from hf_watermark.stats.testing import SumTest


@dataclass(frozen=True)
class Evidence:
    """Of the scored tokens: their `places` among all tokens, `scores`, and `classes` `(scored, terms)`.

    `offsets` `(tokens, 2)` holds every token's characters, and `totals` is what `SumTest.conclude` takes.
    """

    test: SumTest
    offsets: Array
    places: Array
    scores: Array
    classes: Array
    totals: Tensor

    @classmethod
    def gather(cls, scorer: Scorer, prepared: Prepared, offsets: Array, mark: Mark | None = None) -> "Evidence":
        """Score a batch of one document."""
        positions, used, classes = prepared.positions, prepared.used, prepared.classes
        pivots = scorer.term_pivots(prepared, mark)
        shape = (len(offsets), used.shape[1] // max(len(offsets), 1))
        term_scores = scorer.test.token_scores(pivots, classes).masked_fill(~used, 0)
        scores = term_scores.view(shape).sum(-1)
        totals = scorer.test.add_up(term_scores, used, classes)
        kinds = torch.where(used, 0 if classes is None else classes, -1).view(shape)
        places = np.flatnonzero(positions.scored.cpu().numpy())
        return cls(scorer.test, offsets, places, scores.cpu().numpy()[places], kinds.cpu().numpy()[places], totals)

    def spans(self, alpha: float, context_width: int) -> list[Span]:
        stretches = find_stretches(self.test, self.scores, self.classes, alpha)
        return spans_of(stretches, self.places, self.offsets, context_width)

    def log_p_so_far(self, ends: Array) -> Array:
        """Return the log p-value of the first `ends[i]` scored tokens, for rising `ends` above 0."""
        counts = np.cumsum([self.test.count(part) for part in np.split(self.classes, ends)[:-1]], axis=0)
        return self.test.log_tail(counts, np.cumsum(self.scores)[ends - 1])

    def z_scores(self, starts: Array) -> Array:
        """Return by how many null standard deviations each block of scored tokens, from `starts[i]` on, stands out."""
        excess = self.scores - self.test.per_token(self.classes, lambda law: law.mean)
        variance = self.test.per_token(self.classes, lambda law: law.variance)
        return np.asarray(np.add.reduceat(excess, starts) / np.sqrt(np.add.reduceat(variance, starts) + 1e-12))


def spans_of(stretches: list[Stretch], places: Array, offsets: Array, context_width: int) -> list[Span]:
    """Turn stretches of scored tokens, which have these `places` among all tokens, into characters."""
    found: list[Span] = []
    for stretch in stretches:
        # A token carries the mark only if its context was written with it, so the passage starts there.
        first = max(places[stretch.start] - context_width, 0)
        start = max(int(offsets[first, 0]), found[-1].end if found else 0)
        end = int(offsets[places[stretch.stop - 1], 1])
        log_p = stretch.log_p_value
        found.append(Span(start, end, math.exp(log_p), log_p, stretch.stop - stretch.start))
    return found

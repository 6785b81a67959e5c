"""Finds the stretches of rows of scores that may be marked, and the windows to test each by.

Validity rests on a family of windows that is fixed before any score is seen: a stretch is reported only if one of
them passes its Bonferroni share of α. The rest of the search only decides which windows to test and where a stretch
ends, so it cannot raise the rate of false alarms. All rows and keys are searched together, and none affects another.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hf_watermark._util.tensors import CACHE_BLOCK, Array, of_similar_length
from hf_watermark.detection.select_terms import Terms
from hf_watermark.scoring.discrete import ScoreDistribution
from hf_watermark.scoring.sum_test import SumTest

_WINDOW_LENGTHS = np.array([round(6 * 1.4**scale) for scale in range(64)])
_STEPS_PER_WINDOW = 6
# A window speaks for a stretch if at least this share of it lies inside. This many of different lengths are tested.
_INSIDE, _TESTED = 0.75, 3
# Tilts, in units of one over the scores' standard deviation: from long, faint passages to short, plain ones.
_TILTS = np.array([0.1, 0.2, 0.4, 0.7, 1.2, 2.0])
# A fall in the log-likelihood ratio that splits a stretch into two passages.
_GAP = 12.0


class Stretches(NamedTuple):
    """Stretches in order of key, row and place, each with its best windows.

    Attributes:
        places: `(n, 5)`: the key, the row, the first and the last token, and the number of scored tokens.
        counts: `(n, windows, classes)`, the windows' numbers of terms.
        sums: `(n, windows)`, their scores.
        corrections: `(n, windows)`, the logarithm of one over their shares of α; infinite for no window.
    """

    places: Array
    counts: Array
    sums: Array
    corrections: Array


class Search:
    """A search of the scored positions of a batch, each row at its own level among `alphas`.

    It follows *walks*: running log-likelihood ratios θ Σ score − Σ log E exp(θ score), one for each tilt θ, which rise
    only in marked text. A *sequence* is a row under a key, and its points lie between its scored tokens.
    """

    def __init__(self, test: SumTest, terms: Terms, alphas: Array) -> None:
        scored = terms.positions.scored.cpu().numpy()
        classes = None if terms.classes is None else terms.classes.cpu().numpy()
        self._test, self._log_alphas, self._sizes = test, np.log(alphas), scored.sum(-1)
        # The points of all rows in one line: where each is among the running sums, and where each row's begin.
        self._points = np.flatnonzero(np.concatenate([np.ones((len(scored), 1), bool), scored], axis=1))
        self._firsts = (self._sizes + 1).cumsum() - self._sizes - 1
        self._classes = None if classes is None else classes[scored]
        self._thetas, self._drifts = _tilted(test, classes, scored, self._points)

    def stretches(self, running: Array, first_key: int) -> Stretches:
        """Search the running sums `(keys, rows, 1 + length)` under the keys from the number `first_key` on."""
        sums = running.reshape(len(running), -1).take(self._points, axis=1)
        sequences, tilts, starts, stops = self._candidates(sums)
        keys, rows = np.divmod(sequences, len(self._sizes))
        lows, highs, corrections = self._best_windows(sums, sequences, tilts, starts, stops)
        counts = (highs - lows)[..., None]
        if self._classes is not None:
            counts = np.zeros((*lows.shape, self._test.num_classes), int)
            for at in np.ndindex(lows.shape):
                before = self._firsts[rows[at[0]]] - rows[at[0]]
                counts[at] = self._test.count(self._classes[before + lows[at] : before + highs[at]])
        first, last = (self._points[self._firsts[rows] + end] % running.shape[2] - 1 for end in (starts + 1, stops))
        scores = self._sums_at(sums, sequences, highs) - self._sums_at(sums, sequences, lows)
        places = np.stack([first_key + keys, rows, first, last, stops - starts], axis=1)
        return Stretches(places, counts, scores, corrections)

    def _candidates(self, sums: Array) -> Array:
        """Take the steepest rise out of every pending part, until none is left. Return their four figures `(4, n)`."""
        found, sizes = [np.zeros((4, 0), int)], np.tile(self._sizes, len(sums))
        pending = np.stack([np.arange(len(sizes)), np.zeros_like(sizes), sizes])
        while (pending := pending[:, pending[1] < pending[2]]).size:
            tried, count = np.arange(len(_TILTS)), pending.shape[1]
            rises, *ends = self._steepest(sums, tried.repeat(count), *np.tile(pending, len(tried)))
            tilts = rises.reshape(-1, count).argmax(0)
            best, log_alphas = tilts * count + np.arange(count), self._log_alphas[pending[0] % len(self._sizes)]
            kept = rises[best] >= -log_alphas
            (sequences, lows, highs), tilts, best = pending[:, kept], tilts[kept], best[kept]
            starts, stops = ends[0][best], ends[1][best]
            falls, *gaps = self._steepest(sums, tilts, sequences, starts, stops, falling=True)
            # The exact test is costly, and hopeless where even the likelihood ratio does not outweigh the search.
            is_promising = rises[best] > np.log(sizes[sequences] / (stops - starts)) - log_alphas[kept]
            found.append(np.stack([sequences, tilts, starts, stops])[:, is_promising & (falls <= _GAP)])
            before, after = np.where(falls > _GAP, gaps, (starts, stops))
            pending = np.concatenate([(sequences, lows, before), (sequences, after, highs)], axis=1)
        candidates = np.concatenate(found, axis=1)
        return np.asarray(candidates[:, np.lexsort(candidates[[2, 0]])])

    def _steepest(
        self, sums: Array, tilts: Array, sequences: Array, lows: Array, highs: Array, *, falling: bool = False
    ) -> tuple[Array, Array, Array]:
        """Return the size, start and stop of each walk's largest rise, or fall, from its low point to its high one."""
        sizes, starts, stops = np.zeros(len(lows)), lows.copy(), lows.copy()
        for some in of_similar_length(highs - lows, CACHE_BLOCK):
            points = np.minimum(lows[some, None] + np.arange(highs[some[0]] - lows[some[0]] + 1), highs[some, None])
            walks = self._walks(sums, tilts[some], sequences[some], points)
            floors = np.minimum.accumulate(np.negative(walks, out=walks) if falling else walks, axis=1)
            tops = np.arange(len(some)), np.subtract(walks, floors, out=walks).argmax(1)
            sizes[some] = walks[tops]
            starts[some] += (floors == floors[tops][:, None]).argmax(1)
            stops[some] += tops[1]
        return sizes, starts, stops

    def _best_windows(self, sums: Array, *candidates: Array) -> tuple[Array, Array, Array]:
        """Return the starts, stops and corrections `(n, windows)` of the most promising windows inside candidates."""
        totals = self._sizes[candidates[0] % len(self._sizes)]
        num_scales = np.searchsorted(_WINDOW_LENGTHS, totals) + 1
        shape = len(totals), num_scales.max(initial=_TESTED)
        owners, scales = (np.arange(shape[1]) < num_scales[:, None]).nonzero()
        sequences, tilts, starts, stops, totals = (values[owners] for values in (*candidates, totals))
        # Windows of one length start at every stride-th point, and at the last possible one.
        lengths = np.minimum(_WINDOW_LENGTHS[scales], totals)
        strides = -(-lengths // _STEPS_PER_WINDOW)
        numbers = -((lengths - totals) // strides) + 1
        firsts, lasts = np.maximum(starts - lengths, 0) // strides, np.minimum(stops // strides, numbers - 1)
        table = np.zeros((4, *shape))
        table[0] = -np.inf
        for some in of_similar_length(lasts - firsts + 1, CACHE_BLOCK):
            length, nearby = lengths[some, None], firsts[some, None] + np.arange(lasts[some[0]] - firsts[some[0]] + 1)
            highs = np.minimum(nearby * strides[some, None] + length, totals[some, None])
            rises = self._walks(sums, tilts[some], sequences[some], highs)
            rises -= self._walks(sums, tilts[some], sequences[some], highs - length)
            inside = np.minimum(highs, stops[some, None]) - np.maximum(highs - length, starts[some, None])
            rises[inside < _INSIDE * length] = -np.inf
            top = np.arange(len(some)), rises.argmax(1)
            cost = np.log(numbers[some] * num_scales[owners[some]])
            table[:, owners[some], scales[some]] = rises[top] - cost, highs[top] - lengths[some], highs[top], cost
        promise, low, high, costs = np.take_along_axis(table, (-table[:1]).argsort(kind="stable")[..., :_TESTED], 2)
        return low.astype(int), high.astype(int), np.where(promise > -np.inf, costs, np.inf)

    def _sums_at(self, sums: Array, sequences: Array, points: Array) -> Array:
        keys, rows = np.divmod(sequences, len(self._sizes))
        return np.asarray(sums.take((keys * sums.shape[1] + self._firsts[rows])[:, None] + points))

    def _walks(self, sums: Array, tilts: Array, sequences: Array, points: Array) -> Array:
        """Return the walks of `tilts` and `sequences` `(n,)` at their `points` `(n, k)`."""
        rows, walks = sequences % len(self._sizes), self._sums_at(sums, sequences, points)
        walks *= self._thetas[rows, tilts, None]
        if self._classes is None:  # Every token adds the same drift.
            walks -= self._drifts[tilts, None] * points
        else:
            walks -= self._drifts.take((tilts * len(self._points) + self._firsts[rows])[:, None] + points)
        return walks


def _tilted(test: SumTest, classes: Array | None, scored: Array, points: Array) -> tuple[Array, Array]:
    """Return the θ `(rows, tilts)`, and the drifts `(tilts, points)`; without `classes`, one token's `(tilts,)`."""
    if classes is None or test.has_even_classes:
        thetas, log_mgfs = _tilts_for(test, np.full(test.num_classes, 1 / test.num_classes))
        thetas = np.broadcast_to(thetas, (len(scored), len(_TILTS)))
        if classes is None:
            return thetas, log_mgfs[:, 0]
        steps = log_mgfs.take(classes[..., 0], axis=1)
    else:
        by_row = [
            _tilts_for(test, test.count(own) / max(size, 1)) for own, size in zip(classes, scored.sum(-1), strict=True)
        ]
        thetas = np.array([own for own, _ in by_row])
        steps = np.stack([own[:, kinds].sum(-1) for (_, own), kinds in zip(by_row, classes, strict=True)], axis=1)
    drifts = np.zeros((*steps.shape[:2], 1 + steps.shape[2]))
    np.cumsum(steps, axis=-1, out=drifts[..., 1:])
    return thetas, drifts.reshape(len(_TILTS), -1).take(points, axis=1)


def _tilts_for(test: SumTest, shares: Array) -> tuple[Array, Array]:
    """Return the θ for tokens with these `shares` of each class, and log E exp(θ score) `(tilts, classes + 1)`.

    The last column is 0, for the class −1 of no term.
    """
    distributions = {kind: test.tail.distribution_of(kind) for kind in shares.nonzero()[0].tolist()}
    deviation = (
        math.sqrt(sum(shares[kind] * distribution.variance for kind, distribution in distributions.items())) or 1.0
    )
    log_mgfs = np.zeros((len(_TILTS), test.num_classes + 1))
    for kind, distribution in distributions.items():
        log_mgfs[:, kind] = _log_mgfs(distribution, deviation)
    return _TILTS / deviation, log_mgfs


@lru_cache(maxsize=64)
def _log_mgfs(distribution: ScoreDistribution, deviation: float) -> list[float]:
    return [distribution.log_mgf(tilt / deviation) for tilt in _TILTS]

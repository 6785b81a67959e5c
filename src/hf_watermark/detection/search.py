"""Finds the stretches of rows of scores that may be marked, and the windows to test each by.

Validity rests on a family of windows that is fixed before any score is seen: a stretch is reported only if one of
them passes its Bonferroni share of α. The rest of the search only decides which windows to test and where a stretch
ends, so it cannot raise the rate of false alarms. All rows and keys are searched together, and none affects another.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hf_watermark._util.tensors import CACHE_BLOCK, Array, of_similar_length
from hf_watermark.detection.select_terms import Terms
from hf_watermark.stats.rule import ScoreDistribution
from hf_watermark.stats.sum_test import SumTest

_WINDOW_LENGTHS = np.array([round(6 * 1.4**scale) for scale in range(64)])
_STEPS_PER_WINDOW = 6
# A window speaks for a stretch if at least this share of it lies inside. This many of different lengths are tested.
_INSIDE, _TESTED = 0.75, 3
# Tilts, in units of one over the scores' standard deviation: from long, faint passages to short, plain ones.
_TILTS = np.array([0.1, 0.2, 0.4, 0.7, 1.2, 2.0])
# A fall in the log-likelihood ratio that splits a stretch into two passages.
_GAP = 12.0
# A bound on the rises pays only for this many rows, or rows and keys, at once. They are padded to whole blocks.
_FEWEST_BOUNDED, _BLOCK = 8, 8


class Stretches(NamedTuple):
    """Stretches in order of key, row and place, each with its best windows. The first five fields are `(n,)`.

    Attributes:
        first_tokens: the place in its row of each stretch's first scored token.
        counts: `(n, windows, classes)`, the windows' numbers of terms.
        sums: `(n, windows)`, their scores.
        corrections: `(n, windows)`, the logarithm of one over their shares of α; infinite for no window.
    """

    keys: Array
    rows: Array
    first_tokens: Array
    last_tokens: Array
    num_scored_tokens: Array
    counts: Array
    sums: Array
    corrections: Array


class _Parts(NamedTuple):
    """Parts of walks. For each `(n,)`: its sequence, the index of its tilt, and its first and last point."""

    sequences: Array
    tilts: Array
    starts: Array
    stops: Array

    def select(self, index: Array) -> "_Parts":
        return _Parts(*(column[index] for column in self))


class Search:
    """A search of the scored positions of a batch, each row at its own level among `alphas` `(rows,)`.

    No window of more than `longest_window` scored tokens is tested.
    """

    def __init__(self, test: SumTest, terms: Terms, alphas: Array, longest_window: float = math.inf) -> None:
        self._test, self._log_alphas, self._longest_window = test, np.log(alphas), longest_window
        self._scored = terms.positions.scored.cpu().numpy()
        self._classes = None if terms.classes is None else terms.classes.cpu().numpy()

    def stretches(self, running: Array, first_key: int) -> list[Stretches]:
        """Search the running sums `(keys, rows, 1 + length)` under the keys from the number `first_key` on."""
        has_shared_tilts = self._classes is None or self._test.has_even_classes
        has_bound = has_shared_tilts and math.prod(running.shape[:2]) >= _FEWEST_BOUNDED
        if not has_bound or len(rows := self._rows_to_search(running)) == running.shape[1]:
            return [self._of_all_rows.stretches(running, first_key)]
        if not len(rows):
            return []
        found = self._of_rows(rows).stretches(running[:, rows], first_key)
        return [found._replace(rows=rows[found.rows])]

    @cached_property
    def _of_all_rows(self) -> "_Walks":
        return self._of_rows(slice(None))

    def _of_rows(self, rows: Array | slice) -> "_Walks":
        classes = None if self._classes is None else self._classes[rows]
        return _Walks(self._test, self._scored[rows], classes, self._log_alphas[rows], self._longest_window)

    def _rows_to_search(self, running: Array) -> Array:
        """Return the rows that may have a candidate: n of their N scored tokens with a rise above log(N / n) − log α.

        A bound needs neither the place of a rise nor its last digits, and so costs much less than `_Walks` does.
        """
        thetas, log_mgfs = (part.astype(np.float32) for part in _even_tilts(self._test))
        classes = self._scored.view(np.int8) - 1 if self._classes is None else self._classes[..., 0]
        num_keys, num_rows, length = running[..., 1:].shape
        scores = np.ascontiguousarray(np.diff(running).transpose(2, 0, 1), np.float32)
        # The length comes first, so that each operation runs along all the walks at once.
        steps = np.zeros((length + -length % _BLOCK, len(thetas), num_keys, num_rows), np.float32)
        np.multiply(thetas[:, None, None], scores[:, None], out=steps[:length])
        classes = np.ascontiguousarray(classes.T, np.intp)
        for tilt, of_classes in enumerate(log_mgfs):
            steps[:length, tilt] -= of_classes.take(classes)[:, None]
        # This is many times what float32 can lose in those sums.
        rounding = 2**-18 * length * (thetas[-1] * np.abs(scores).max(initial=0) + np.abs(log_mgfs).max())
        needed = np.log(self._scored.sum(-1).clip(1)) - self._log_alphas
        return np.flatnonzero(~(_bound_on_rises(steps).max((0, 1)) + rounding < needed))


def _bound_on_rises(steps: Array) -> Array:
    """Bound from above the sum of any n adjacent `steps` `(length, ...)`, plus log n.

    Each round joins neighbouring blocks, and looks at the stretches that cross between the two. A block keeps its
    total, and its largest sums from its start and to its end.
    """
    totals, bound, size = steps, np.zeros(steps.shape[1:], steps.dtype), 1
    from_start = to_end = np.maximum(steps, 0)
    while len(totals) > 1:
        if len(totals) % 2:
            padding = np.zeros_like(totals[:1])
            totals, from_start, to_end = (np.concatenate([part, padding]) for part in (totals, from_start, to_end))
        size *= 2
        np.maximum(bound, (to_end[::2] + from_start[1::2]).max(0) + math.log(size), out=bound)
        from_start = np.maximum(from_start[::2], totals[::2] + from_start[1::2])
        to_end = np.maximum(to_end[1::2], to_end[::2] + totals[1::2])
        totals = totals[::2] + totals[1::2]
    return bound


class _Walks:
    """The search itself, of the `scored` positions `(rows, length)` and their `classes` `(rows, length, terms)`.

    It follows *walks*: running log-likelihood ratios θ Σ score − Σ log E exp(θ score), one for each tilt θ, which rise
    only in marked text. A *sequence* is a row under a key, numbered key × rows + row. Its *points* lie between its
    scored tokens, from 0 before the first. `sums` is always `(keys, points of all rows)`: the running sums there.
    """

    def __init__(
        self, test: SumTest, scored: Array, classes: Array | None, log_alphas: Array, longest_window: float
    ) -> None:
        self._most_scales = np.count_nonzero(longest_window >= _WINDOW_LENGTHS)
        self._test, self._log_alphas = test, log_alphas
        self._num_rows, self._num_scored = len(scored), scored.sum(-1)
        # `(points of all rows,)`: where each lies among the running sums of all tokens, scored or not.
        self._point_places = np.flatnonzero(np.concatenate([np.ones((len(scored), 1), bool), scored], axis=1))
        # `(rows,)`: the index of each row's point 0 among those.
        self._first_points = (self._num_scored + 1).cumsum() - self._num_scored - 1
        # `(scored tokens of all rows, terms)`.
        self._classes = None if classes is None else classes[scored]
        self._thetas, self._drifts = _tilted(test, classes, scored, self._point_places)

    def stretches(self, running: Array, first_key: int) -> Stretches:
        sums = running.reshape(len(running), -1).take(self._point_places, axis=1)
        parts = self._candidates(sums)
        keys, rows = np.divmod(parts.sequences, self._num_rows)
        window_starts, window_stops, corrections = self._best_windows(sums, parts)
        counts = (window_stops - window_starts)[..., None]
        if self._classes is not None:
            counts = np.zeros((*window_starts.shape, self._test.num_classes), int)
            for window in np.ndindex(window_starts.shape):
                row = rows[window[0]]
                # Each earlier row has one point more than it has tokens.
                of_row = self._classes[self._first_points[row] - row :]
                counts[window] = self._test.count(of_row[window_starts[window] : window_stops[window]])
        ends = self._first_points[rows] + [parts.starts + 1, parts.stops]
        first_tokens, last_tokens = self._point_places[ends] % running.shape[2] - 1
        before, after = (self._sums_at(sums, parts.sequences, points) for points in (window_starts, window_stops))
        lengths, scores = parts.stops - parts.starts, after - before
        return Stretches(first_key + keys, rows, first_tokens, last_tokens, lengths, counts, scores, corrections)

    def _candidates(self, sums: Array) -> _Parts:
        """Take the steepest rise out of every pending part of a sequence, until none is left."""
        accepted, lengths = [np.zeros((4, 0), int)], np.tile(self._num_scored, len(sums))
        # `(3, n)`: each pending part's sequence, first point and last point.
        pending = np.stack([np.arange(len(lengths)), np.zeros_like(lengths), lengths])
        while (pending := pending[:, pending[1] < pending[2]]).size:
            count, log_alphas = pending.shape[1], self._log_alphas[pending[0] % self._num_rows]
            sequences, starts, stops = np.tile(pending, len(_TILTS))
            tilts = np.arange(len(_TILTS)).repeat(count)
            rises, steepest = self._steepest(sums, _Parts(sequences, tilts, starts, stops))
            best = rises.reshape(-1, count).argmax(0) * count + np.arange(count)
            is_high = rises[best] >= -log_alphas
            rises, steepest = rises[best[is_high]], steepest.select(best[is_high])
            sequences, starts, stops = pending[:, is_high]

            falls, gaps = self._steepest(sums, steepest, falling=True)
            # The exact test is costly, and hopeless where even the likelihood ratio does not outweigh the search.
            search_cost = np.log(lengths[sequences] / (steepest.stops - steepest.starts)) - log_alphas[is_high]
            accepted.append(np.stack(steepest)[:, (rises > search_cost) & (falls <= _GAP)])
            # What lies on either side of the rise, or of a deep gap in it, is searched again.
            before, after = np.where(falls > _GAP, (gaps.starts, gaps.stops), (steepest.starts, steepest.stops))
            pending = np.concatenate([(sequences, starts, before), (sequences, after, stops)], axis=1)
        candidates = _Parts(*np.concatenate(accepted, axis=1))
        return candidates.select(np.lexsort((candidates.starts, candidates.sequences)))

    def _steepest(self, sums: Array, parts: _Parts, *, falling: bool = False) -> tuple[Array, _Parts]:
        """Return the size `(n,)` of the largest rise, or fall, inside each part, and where it lies."""
        sizes, starts, stops = np.zeros(len(parts.starts)), parts.starts.copy(), parts.starts.copy()
        for members in of_similar_length(parts.stops - parts.starts, CACHE_BLOCK):
            batch = parts.select(members)
            # The points and the walks are `(members, steps)`. A shorter part stays at its last point.
            steps = np.arange(batch.stops[0] - batch.starts[0] + 1)
            points = np.minimum(batch.starts[:, None] + steps, batch.stops[:, None])
            walks = self._walks(sums, batch, points)
            lowest_so_far = np.minimum.accumulate(np.negative(walks, out=walks) if falling else walks, axis=1)
            peaks = np.arange(len(members)), np.subtract(walks, lowest_so_far, out=walks).argmax(1)
            sizes[members] = walks[peaks]
            starts[members] += (lowest_so_far == lowest_so_far[peaks][:, None]).argmax(1)
            stops[members] += peaks[1]
        return sizes, parts._replace(starts=starts, stops=stops)

    def _best_windows(self, sums: Array, candidates: _Parts) -> tuple[Array, Array, Array]:
        """Return the starts, stops and corrections `(n, windows)` of the most promising windows inside candidates."""
        row_lengths = self._num_scored[candidates.sequences % self._num_rows]
        num_scales = np.minimum(np.searchsorted(_WINDOW_LENGTHS, row_lengths) + 1, self._most_scales)
        shape = len(row_lengths), num_scales.max(initial=_TESTED)
        # From here on, each array has an entry for every pair of a candidate and a scale, or length, of window.
        owners, scales = (np.arange(shape[1]) < num_scales[:, None]).nonzero()
        parts, row_lengths = candidates.select(owners), row_lengths[owners]
        lengths = np.minimum(_WINDOW_LENGTHS[scales], row_lengths)
        # Windows of one length start at every stride-th point, and at the last possible one.
        strides = -(-lengths // _STEPS_PER_WINDOW)
        num_windows = -((lengths - row_lengths) // strides) + 1
        first_nearby = np.maximum(parts.starts - lengths, 0) // strides
        num_nearby = np.minimum(parts.stops // strides, num_windows - 1) - first_nearby + 1
        costs = np.log(num_windows * num_scales[owners])

        # `(4, n, scales)`: the promise, start, stop and cost of the best window of each scale.
        table = np.zeros((4, *shape))
        table[0] = -np.inf
        for members in of_similar_length(num_nearby, CACHE_BLOCK):
            batch, length = parts.select(members), lengths[members, None]
            # These are `(members, nearby windows)`.
            nearby = first_nearby[members, None] + np.arange(num_nearby[members[0]])
            stops = np.minimum(nearby * strides[members, None] + length, row_lengths[members, None])
            rises = self._walks(sums, batch, stops) - self._walks(sums, batch, stops - length)
            inside = np.minimum(stops, batch.stops[:, None]) - np.maximum(stops - length, batch.starts[:, None])
            rises[inside < _INSIDE * length] = -np.inf
            best, cost = (np.arange(len(members)), rises.argmax(1)), costs[members]
            entries = rises[best] - cost, stops[best] - length[:, 0], stops[best], cost
            table[:, owners[members], scales[members]] = entries
        best_scales = (-table[:1]).argsort(kind="stable")[..., :_TESTED]
        promises, starts, stops, costs = np.take_along_axis(table, best_scales, axis=2)
        return starts.astype(int), stops.astype(int), np.where(promises > -np.inf, costs, np.inf)

    def _sums_at(self, sums: Array, sequences: Array, points: Array) -> Array:
        """Return the running sums of `sequences` `(n,)` at their `points` `(n, k)`."""
        keys, rows = np.divmod(sequences, self._num_rows)
        return np.asarray(sums.take((keys * sums.shape[1] + self._first_points[rows])[:, None] + points))

    def _walks(self, sums: Array, parts: _Parts, points: Array) -> Array:
        """Return the walks of n `parts` at their `points` `(n, k)`."""
        rows, walks = parts.sequences % self._num_rows, self._sums_at(sums, parts.sequences, points)
        walks *= self._thetas[rows, parts.tilts, None]
        if self._classes is None:  # Every token adds the same drift.
            walks -= self._drifts[parts.tilts, None] * points
        else:
            first_drifts = parts.tilts * len(self._point_places) + self._first_points[rows]
            walks -= self._drifts.take(first_drifts[:, None] + points)
        return walks


def _tilted(test: SumTest, classes: Array | None, scored: Array, point_places: Array) -> tuple[Array, Array]:
    """Return the θ `(rows, tilts)`, and the drifts Σ log E exp(θ score) `(tilts, points of all rows)`.

    Without `classes` `(rows, length, terms)`, the drifts are one token's `(tilts,)`.
    """
    if classes is None or test.has_even_classes:
        thetas, log_mgfs = _even_tilts(test)
        thetas = np.broadcast_to(thetas, (len(scored), len(_TILTS)))
        if classes is None:
            return thetas, log_mgfs[:, 0]
        steps = log_mgfs.take(classes[..., 0], axis=1)
    else:
        thetas, steps = np.empty((len(scored), len(_TILTS))), np.empty((len(_TILTS), *scored.shape))
        for row, num_scored in enumerate(scored.sum(-1)):
            thetas[row], log_mgfs = _tilts_for(test, test.count(classes[row]) / max(num_scored, 1))
            steps[:, row] = log_mgfs[:, classes[row]].sum(-1)
    drifts = np.zeros((*steps.shape[:2], 1 + steps.shape[2]))
    np.cumsum(steps, axis=-1, out=drifts[..., 1:])
    return thetas, drifts.reshape(len(_TILTS), -1).take(point_places, axis=1)


def _even_tilts(test: SumTest) -> tuple[Array, Array]:
    return _tilts_for(test, np.full(test.num_classes, 1 / test.num_classes))


def _tilts_for(test: SumTest, shares: Array) -> tuple[Array, Array]:
    """Return the θ `(tilts,)` for these `shares` of each class, and log E exp(θ score) `(tilts, classes + 1)`.

    The last column is 0, for the class −1 of no term.
    """
    nulls = {token_class: test.tail.distribution_of(token_class) for token_class in shares.nonzero()[0].tolist()}
    deviation = math.sqrt(sum(shares[token_class] * null.variance for token_class, null in nulls.items())) or 1.0
    log_mgfs = np.zeros((len(_TILTS), test.num_classes + 1))
    for token_class, null in nulls.items():
        log_mgfs[:, token_class] = _log_mgfs(null, deviation)
    return _TILTS / deviation, log_mgfs


@lru_cache(maxsize=64)
def _log_mgfs(distribution: ScoreDistribution, deviation: float) -> list[float]:
    return [distribution.log_mgf(tilt / deviation) for tilt in _TILTS]

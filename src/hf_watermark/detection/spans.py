"""Finds the stretches of a sequence of scores that are marked, with p-values corrected for the search.

Validity rests on a family of windows that is fixed before any score is seen: a span is reported only if one of
them passes its Bonferroni share of α. The rest of the search only decides which windows to test and where a span
ends, so it cannot raise the rate of false alarms.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hf_watermark.stats.arrays import Array
from hf_watermark.stats.discrete import ScoreLaw
from hf_watermark.stats.testing import SumTest

_SHORTEST_WINDOW = 6
_GROWTH = 1.4
_STEPS_PER_WINDOW = 6
# A window speaks for a span if at least this share of it lies inside.
_INSIDE = 0.75
# Tilts, in units of one over the scores' standard deviation: from long, faint passages to short, plain ones.
_TILTS = (0.1, 0.2, 0.4, 0.7, 1.2, 2.0)
# A fall in the log-likelihood ratio that splits a stretch into two passages.
_GAP = 12.0
# More than any walk rises.
_CLIFF = 1e8


@dataclass(frozen=True)
class Stretch:
    """Scored tokens `start` to `stop`."""

    start: int
    stop: int
    log_p_value: float


@dataclass(frozen=True)
class Candidate:
    """A stretch that is reported if one of its best windows passes `alpha`, after that window's correction."""

    start: int
    stop: int
    alpha: float
    counts: Array
    sums: Array
    corrections: Array


def find_stretches(test: SumTest, scores: Array, classes: Array, alpha: float) -> list[Stretch]:
    """Search the scored tokens' `scores` `(tokens,)`. Each sums terms of `classes` `(tokens, terms)`, −1 for none."""
    return confirmed(test, [candidates(test, scores, classes, alpha)])[0]


def candidates(test: SumTest, scores: Array, classes: Array, alpha: float) -> list[Candidate]:
    """The first half of `find_stretches`."""
    if not len(scores):
        return []
    walks, sums = _walks(test, scores, classes), np.append(0.0, scores).cumsum()
    found = []
    pending = [(0, len(scores))]
    while pending:
        low, high = pending.pop()
        if low == high:
            continue
        tilt, start, stop, rise = _steepest(walks[:, low : high + 1])
        start, stop = start + low, stop + low
        if rise < -math.log(alpha):
            continue
        _, gap_start, gap_stop, fall = _steepest(-walks[tilt : tilt + 1, start : stop + 1])
        if fall > _GAP:
            pending += [(low, start + gap_start), (start + gap_stop, high)]
            continue
        pending += [(low, start), (stop, high)]
        # The exact test is costly, and hopeless where even the likelihood ratio does not outweigh the search.
        if rise > math.log(len(scores) / (stop - start) / alpha):
            starts, stops, corrections = _best_windows(walks[tilt], start, stop)
            if len(starts):
                counts = np.array([test.count(classes[a:b]) for a, b in zip(starts, stops, strict=True)])
                found.append(Candidate(start, stop, alpha, counts, sums[stops] - sums[starts], corrections))
    return sorted(found, key=lambda candidate: candidate.start)


def confirmed(test: SumTest, of_texts: Sequence[Sequence[Candidate]]) -> list[list[Stretch]]:
    """The second half, which costs little more for many texts than for one."""
    flat = [one for of_text in of_texts for one in of_text]
    if not flat:
        return [[] for _ in of_texts]
    log_p = test.log_tail(np.concatenate([one.counts for one in flat]), np.concatenate([one.sums for one in flat]))
    log_p += np.concatenate([one.corrections for one in flat])
    least = iter(np.minimum.reduceat(log_p, np.cumsum([0, *(len(one.sums) for one in flat[:-1])])).tolist())
    return [
        [Stretch(one.start, one.stop, own) for one in of_text if (own := next(least)) <= math.log(one.alpha)]
        for of_text in of_texts
    ]


def greatest_rises(test: SumTest, scores: Array, classes: Array, lengths: Array) -> Array:
    """Return `(keys, texts)` for `scores` `(keys, tokens)` of texts of these positive `lengths`, one after another.

    A text whose figure is below −log α has no candidates.
    """
    walks = _walks(test, scores, classes)
    # Each text starts far below the last, so that no rise reaches across two.
    descent = _CLIFF * np.repeat(np.arange(len(lengths)), lengths)
    lows = np.minimum.accumulate(walks[..., :-1] - descent, axis=-1) + descent
    return np.asarray(np.maximum.reduceat((walks[..., 1:] - lows).max(0), lengths.cumsum() - lengths, axis=-1))


def _walks(test: SumTest, scores: Array, classes: Array) -> Array:
    """Return running log-likelihood ratios `(tilts, ..., tokens + 1)`: they rise only in marked text."""
    counts = test.count(classes)
    laws = {kind: test.tail.law_of(kind) for kind in counts.nonzero()[0].tolist()}
    deviation = math.sqrt(sum(counts[kind] / len(classes) * law.variance for kind, law in laws.items())) or 1.0
    log_mgfs = np.zeros((len(_TILTS), test.num_classes + 1))
    for kind, law in laws.items():
        log_mgfs[:, kind] = _log_mgfs(law, deviation)
    # A long document's walks are its largest arrays, so they are summed in place.
    walks = np.zeros((len(_TILTS), *scores.shape[:-1], len(classes) + 1))
    steps = np.multiply.outer(np.divide(_TILTS, deviation), scores, out=walks[..., 1:])
    for term in classes.T:
        steps -= np.expand_dims(log_mgfs.take(term, axis=1), tuple(range(1, scores.ndim)))
    return walks.cumsum(-1, out=walks)


@lru_cache(maxsize=64)
def _log_mgfs(law: ScoreLaw, deviation: float) -> list[float]:
    return [law.log_mgf(tilt / deviation) for tilt in _TILTS]


def _steepest(walks: Array) -> tuple[int, int, int, float]:
    """Return the walk, the start, the stop and the size of the largest rise."""
    rises = np.minimum.accumulate(walks, axis=1)
    np.subtract(walks, rises, out=rises)
    walk, stop = divmod(int(rises.argmax()), rises.shape[1])
    return walk, int(walks[walk, : stop + 1].argmin()), stop, float(rises[walk, stop])


@lru_cache(maxsize=1024)
def _family(total: int) -> tuple[Array, Array, Array]:
    """Return the windows' lengths, their strides, and their numbers: every stride-th start, and the last possible."""
    count = math.ceil(math.log(max(total / _SHORTEST_WINDOW, 1), _GROWTH))
    lengths = np.unique([min(round(_SHORTEST_WINDOW * _GROWTH**scale), total) for scale in range(count)] + [total])
    strides = -(-lengths // _STEPS_PER_WINDOW)
    return lengths, strides, -((lengths - total) // strides) + 1


def _best_windows(walk: Array, start: int, stop: int) -> tuple[Array, Array, Array]:
    """Return the starts, stops and corrections of the family's most promising windows inside a stretch."""
    total = len(walk) - 1
    lengths, strides, sizes = _family(total)
    corrections = np.log(sizes * len(lengths))
    firsts, lasts = np.maximum(start - lengths, 0) // strides, np.minimum(stop // strides + 1, sizes)
    nearby = np.maximum(lasts - firsts, 0)
    scales = np.arange(len(lengths)).repeat(nearby)
    length = lengths[scales]
    numbers = np.arange(len(scales)) + (firsts + nearby - nearby.cumsum())[scales]
    stops = np.minimum(numbers * strides[scales] + length, total)
    starts = stops - length
    promise = walk[stops] - walk[starts] - corrections[scales]
    promise[np.minimum(stops, stop) - np.maximum(starts, start) < _INSIDE * length] = -np.inf
    best: list[int] = []
    while len(best) < 3 and promise[window := int(promise.argmax())] > -np.inf:
        best.append(window)
        promise[scales == scales[window]] = -np.inf
    return starts[best], stops[best], corrections[scales[best]]

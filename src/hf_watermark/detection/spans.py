"""Finds the stretches of a sequence of scores that are marked, with p-values corrected for the search.

Validity rests on a family of windows that is fixed before any score is seen: a span is reported only if one of
them passes its Bonferroni share of α. The rest of the search only decides which windows to test and where a span
ends, so it cannot raise the rate of false alarms.
"""

import math
from dataclasses import dataclass
from operator import methodcaller

import numpy as np

from hf_watermark.stats.arrays import Array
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


@dataclass(frozen=True)
class Stretch:
    """Scored tokens `start` to `stop`."""

    start: int
    stop: int
    log_p_value: float


def find_stretches(test: SumTest, scores: Array, classes: Array, alpha: float) -> list[Stretch]:
    """Search the scored tokens' `scores` `(tokens,)`. Each sums terms of `classes` `(tokens, terms)`, −1 for none."""
    if not len(scores):
        return []
    walks = _walks(test, scores, classes)
    sums = _running(scores)
    found = []
    pending = [(0, len(scores))]
    while pending:
        low, high = pending.pop()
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
            log_p = _corrected_log_p(test, sums, classes, walks[tilt], start, stop)
            if log_p <= math.log(alpha):
                found.append(Stretch(start, stop, log_p))
    return sorted(found, key=lambda stretch: stretch.start)


def may_hold_stretches(test: SumTest, scores: Array, classes: Array, alpha: float) -> Array:
    """Say for each row of `scores` `(keys, tokens)` whether `find_stretches` would get past its first step."""
    walks = _walks(test, scores, classes)
    return np.asarray((walks - np.minimum.accumulate(walks, axis=-1)).max((0, -1)) >= -math.log(alpha))


def _walks(test: SumTest, scores: Array, classes: Array) -> Array:
    """Return running log-likelihood ratios `(tilts, ..., tokens + 1)`: they rise only in marked text."""
    variance = test.per_token(classes, lambda law: law.variance).mean()
    tilts = np.array(_TILTS) / (math.sqrt(variance) or 1.0)
    return np.stack([_running(t * scores - test.per_token(classes, methodcaller("log_mgf", t))) for t in tilts])


def _running(values: Array) -> Array:
    return np.concatenate([np.zeros((*values.shape[:-1], 1)), np.cumsum(values, axis=-1)], axis=-1)


def _steepest(walks: Array) -> tuple[int, int, int, float]:
    """Return the walk, the start, the stop and the size of the largest rise."""
    rises = walks - np.minimum.accumulate(walks, axis=1)
    walk, stop = divmod(int(rises.argmax()), rises.shape[1])
    return walk, int(walks[walk, : stop + 1].argmin()), stop, float(rises[walk, stop])


def _window_lengths(total: int) -> list[int]:
    count = math.ceil(math.log(max(total / _SHORTEST_WINDOW, 1), _GROWTH))
    return sorted({min(round(_SHORTEST_WINDOW * _GROWTH**scale), total) for scale in range(count)} | {total})


def _corrected_log_p(test: SumTest, sums: Array, classes: Array, walk: Array, start: int, stop: int) -> float:
    """Return the least corrected log p-value among the most promising windows of the family inside a stretch."""
    total = len(classes)
    lengths = _window_lengths(total)
    windows = []
    for length in lengths:
        stride = math.ceil(length / _STEPS_PER_WINDOW)
        # The family: every stride-th start, and the last possible one.
        size = math.ceil((total - length) / stride) + 1
        nearby = np.arange(max(start - length, 0) // stride, min(stop // stride + 1, size))
        starts = np.minimum(nearby * stride, total - length)
        starts = starts[np.minimum(starts + length, stop) - np.maximum(starts, start) >= _INSIDE * length]
        if len(starts):
            rises = walk[starts + length] - walk[starts]
            correction = math.log(size * len(lengths))
            windows.append((rises.max() - correction, int(starts[rises.argmax()]), length, correction))
    best = sorted(windows, reverse=True)[:3]
    if not best:
        return 0.0
    counts = np.stack([test.count(classes[a : a + n]) for _, a, n, _ in best])
    log_p = test.log_tail(counts, np.array([sums[a + n] - sums[a] for _, a, n, _ in best]))
    return min(0.0, float((log_p + [correction for *_, correction in best]).min()))

"""Rates and means with their 95% confidence intervals, each as `[estimate, low, high]`."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats


def rate(outcomes: ArrayLike) -> list[float]:
    """The share of true outcomes, with Wilson's interval."""
    hits = np.asarray(outcomes, bool)
    interval = stats.binomtest(int(hits.sum()), hits.size).proportion_ci(method="wilson")
    return [float(hits.mean()), float(interval.low), float(interval.high)]


def rate_over_groups(outcomes: ArrayLike, groups: Sequence[Hashable]) -> list[float]:
    """The share of true outcomes, where those of one group may depend on each other in any way.

    The interval is Wilson's for the effective sample size (Σ nᵢ)² / Σ nᵢ² of groups of sizes nᵢ. That size is exact
    if a group's outcomes always agree, and errs on the wide side otherwise.
    """
    share, sizes = float(np.mean(np.asarray(outcomes, bool))), np.array(list(Counter(groups).values()))
    spread = stats.norm.ppf(0.975) ** 2 * (sizes**2).sum() / sizes.sum() ** 2
    margin = math.sqrt(spread * share * (1 - share) + spread**2 / 4)
    low, high = (float((share + spread / 2 + side * margin) / (1 + spread)) for side in (-1, 1))
    return [share, min(max(low, 0.0), share), max(min(high, 1.0), share)]


def mean(samples: ArrayLike) -> list[float]:
    """The mean of independent samples, with Student's interval."""
    values = np.asarray(samples, float)
    centre = float(values.mean())
    margin = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)) if len(values) > 1 else 0.0
    return [centre, centre - margin, centre + margin]


def perplexity(log_likelihood: ArrayLike) -> list[float]:
    """exp of the mean loss, from log-likelihoods `(texts, tokens)`. Texts are the independent samples."""
    return [math.exp(value) for value in mean(-np.asarray(log_likelihood, float).mean(-1))]

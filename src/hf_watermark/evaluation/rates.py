"""Rates and means with their 95% confidence intervals, each as `[estimate, low, high]`."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats


def rate(outcomes: ArrayLike) -> list[float]:
    """The share of true outcomes, with Wilson's interval."""
    hits = np.asarray(outcomes, bool)
    interval = stats.binomtest(int(hits.sum()), hits.size).proportion_ci(method="wilson")
    return [float(hits.mean()), float(interval.low), float(interval.high)]


def mean(samples: ArrayLike) -> list[float]:
    """The mean of independent samples, with Student's interval."""
    values = np.asarray(samples, float)
    centre = float(values.mean())
    margin = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)) if len(values) > 1 else 0.0
    return [centre, centre - margin, centre + margin]


def perplexity(log_likelihood: ArrayLike) -> list[float]:
    """exp of the mean loss, from log-likelihoods `(texts, tokens)`. Texts are the independent samples."""
    return [math.exp(value) for value in mean(-np.asarray(log_likelihood, float).mean(-1))]

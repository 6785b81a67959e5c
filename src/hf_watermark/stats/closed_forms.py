"""Exact null tails, as natural logarithms. Where one underflows, a tight upper bound takes over."""

import numpy as np
from scipy import special

from hf_watermark.stats.arrays import Array

_UNDERFLOW = 1e-290


def log_gamma_above(n: Array, x: Array) -> Array:
    """log P(Gamma(n) ≥ x)."""
    return _log_or_bound(special.gammaincc(n, x), _log_gamma_density(x, n), (n - 1) / x)


def log_gamma_below(n: Array, x: Array) -> Array:
    """log P(Gamma(n) ≤ x)."""
    return _log_or_bound(special.gammainc(n, x), _log_gamma_density(x, n + 1), x / (n + 1))


def log_binomial_above(n: Array, k: Array, chance: float) -> Array:
    """log P(Binomial(n, chance) ≥ k)."""
    from scipy import stats  # Late, since it takes a third as long to import as torch.

    ratio = (n - k) / (k + 1) * chance / (1 - chance)
    return _log_or_bound(stats.binom.sf(k - 1, n, chance), stats.binom.logpmf(k, n, chance), ratio)


def _log_gamma_density(x: Array, n: Array) -> Array:
    return np.asarray(special.xlogy(n - 1, x) - x - special.gammaln(n))


def _log_or_bound(tail: Array, log_first_term: Array, ratio: Array) -> Array:
    """Each tail is a series whose terms fall at least by `ratio`, so a geometric series bounds it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(tail > _UNDERFLOW, np.log(tail), log_first_term - np.log1p(-ratio))

"""Choosing Δ, and predicting the length of text needed, from a model's observed top probabilities."""

import bisect
import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hf_watermark._util.validation import fraction
from hf_watermark.stats.arrays import Array, Score
from hf_watermark.stats.by_name import make_rule
from hf_watermark.stats.discrete import ScoreLaw
from hf_watermark.stats.efficiency import efficiency_rate
from hf_watermark.stats.tails import SumTail
from hf_watermark.stats.testing import sum_test

# The range that the paper searches.
_DELTAS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)
_MAX_TOKENS = 2**20
_LOGIT_BIN = 0.25

_optimal_rate = cache(lambda scheme, delta: efficiency_rate("optimal", delta, scheme=scheme))


def choose_delta(top_probabilities: ArrayLike, *, scheme: str = "gumbel") -> float:
    """Return the Δ in [0.001, 0.5] that maximises γ(Δ) · R_Δ(optimal), as the paper's last appendix does.

    γ(Δ) is the share of `top_probabilities` (any shape: each step's largest probability) that are at most 1 − Δ.
    """
    tops = _checked(top_probabilities)
    return max(_DELTAS, key=lambda delta: float(np.mean(tops <= 1 - delta) * _optimal_rate(scheme, delta)))


def tokens_needed(
    top_probabilities: ArrayLike,
    *,
    alpha: float = 0.001,
    power: float = 0.95,
    scheme: str = "gumbel",
    rule: str | Score = "optimal",
    delta: float | None = None,
) -> int | None:
    """Predict the number of scored tokens at which a test of level α finds the mark with the given power.

    Each step is taken as an independent draw from `top_probabilities`, with the least-favourable distribution for
    that top probability. Returns None if a million tokens would not do.
    """
    log_alpha, log_power = math.log(fraction(alpha, "alpha")), math.log(fraction(power, "power"))
    from scipy import optimize  # Late, since it is slow to import and detection does without.

    made, null = make_rule(scheme, rule, delta), sum_test(scheme, rule, delta)
    tops = np.clip(_checked(top_probabilities), 1e-4, 1 - 1e-9)
    _, bins, counts = np.unique(np.round(special.logit(tops) / _LOGIT_BIN), return_inverse=True, return_counts=True)
    parts = [
        (certainty, weight * count / len(tops))
        for top, count in zip(np.bincount(bins, tops) / counts, counts, strict=True)
        for certainty, weight in made.law.least_favorable(1 - top)
    ]
    marked_law = ScoreLaw.of_marked(made.score, made.law, parts)
    marked = SumTail(lambda _: marked_law)

    def is_enough(n: int) -> bool:
        size = np.array([[n]])
        # The sum that marked texts reach with the wanted power must be significant.
        spread = math.sqrt(n * marked_law.variance) + 1e-9
        low = n * marked_law.mean - spread * math.sqrt(2 / (1 - power))
        high = n * marked_law.mean + spread * math.sqrt(2 / power)
        reached = optimize.brentq(lambda s: marked(size, np.array([s]))[0] - log_power, low, high, xtol=1e-3 * spread)
        return bool(null.log_tail(size, np.array([reached]))[0] <= log_alpha)

    bound = 1
    while not is_enough(bound):
        if bound >= _MAX_TOKENS:
            return None
        bound *= 4
    return bisect.bisect_left(range(bound), True, lo=bound // 4 + 1, key=is_enough)


def _checked(top_probabilities: ArrayLike) -> Array:
    tops = np.asarray(top_probabilities, float).ravel()
    if not (len(tops) and ((tops > 0) & (tops <= 1 + 1e-6)).all()):
        raise ValueError("top_probabilities must hold at least one number, each in (0, 1].")
    return tops

"""How fast a rule's Type II error falls with the length of a text, and from that the best Δ and the length needed."""

import bisect
import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import special
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark._util.validation import fraction
from hf_watermark.scoring.discrete import ScoreDistribution, quadrature
from hf_watermark.scoring.rule import PivotDistribution, Score, mixture_log_ratio
from hf_watermark.scoring.tails import SumTail
from hf_watermark.stats.by_name import make_rule, sum_test

# The members of a class that are searched for the worst, as shares of its largest top probability.
_MEMBERS = (1.0, 0.95, 0.85, 0.7, 0.5, 0.25, 0.05)

LogMgf = Callable[[float], float]


def efficiency_rate(
    rule: str | Score,
    delta: float,
    *,
    scheme: str = "gumbel",
    regular_fraction: float = 1.0,
    clip: float | None = None,
) -> float:
    """Compute the rate R with Type II error ≲ exp(−nR), when no token's probability exceeds 1 − Δ.

    R = −inf over θ ≥ 0 of θ E₀h + γ log sup φ_regular(θ) + (1 − γ) log sup φ_any(θ), with φ(θ) = E₁ exp(−θh).
    One θ serves both classes: the paper's γR₁ + (1 − γ)R₂ takes one for each, and promises too much.

    The suprema run over the least-favourable distributions of Δ and of some larger values. That is exact for a
    monotone score; for another, R may be too high. Inverse transform is taken in the large-vocabulary limit,
    where R can be infinite; above about 20, its figure is beyond what float64 resolves.

    Args:
        rule: a rule's name (`optimal` is taken at this Δ), or your own score function on float64 tensors.
        delta: Δ.
        scheme: `"gumbel"` or `"inverse"`.
        regular_fraction: γ, the share of tokens that are Δ-regular. Nothing is assumed of the others.
        clip: M, to clip the score to [−M, M]. The inverse scheme's optimal score then has no floor, as in the paper.

    Returns:
        R, in nats a token.

    Raises:
        ValueError: for an unknown rule or scheme, or a number out of range.
    """
    delta, share = fraction(delta, "delta"), fraction(regular_fraction, "regular_fraction", zero=True, one=True)
    if clip is not None and not 0 < clip < math.inf:
        raise ValueError(f"clip must be a positive number, got {clip!r}.")
    chosen_rule = make_rule(scheme, rule, delta)

    def score(pivots: Tensor) -> Tensor:
        return chosen_rule.score(pivots) if clip is None else chosen_rule.unfloored_score(pivots).clamp(-clip, clip)

    null = ScoreDistribution.of(score, chosen_rule.distribution)
    regular = [_marked_log_mgf(score, chosen_rule.distribution, 1 - (1 - delta) * member) for member in _MEMBERS]

    def worst(theta: float) -> float:
        of_regular = max(log_mgf(theta) for log_mgf in regular)
        return share * of_regular + (1 - share) * max(of_regular, null.log_mgf(theta))

    return chernoff_rate(null, worst)


def chernoff_rate(null: ScoreDistribution, marked_log_mgf: LogMgf) -> float:
    """Return −inf over θ ≥ 0 of θ E₀h + log E₁ exp(−θh)."""
    scale = float(np.abs(null.values - null.mean) @ null.weights) or 1.0

    def exponent(log_theta: float) -> float:
        theta = math.exp(log_theta) / scale
        return theta * null.mean + marked_log_mgf(-theta)

    # It is convex in θ, so the least point of a coarse scan brackets the minimum.
    scan = np.arange(-18.0, 19.0, 2.0)
    best = int(np.argmin([exponent(point) for point in scan]))
    if best == len(scan) - 1 and exponent(scan[-1]) < 2 * exponent(scan[-2]) < -1:
        return math.inf  # No marked score is as low as the null's mean.
    bounds = scan[best] - 2, scan[best] + 2

    from scipy import optimize  # Late, since it is slow to import and detection does without.

    return max(0.0, -float(optimize.minimize_scalar(exponent, bounds=bounds, options={"xatol": 1e-7}).fun))


def _marked_log_mgf(score: Score, distribution: PivotDistribution, delta: float) -> LogMgf:
    """Integrate the marked density in logarithms: for a large Δ, its far tail decides the rate."""
    parts = distribution.least_favorable(delta)

    def log_ratio(pivots: Tensor) -> Tensor:
        return mixture_log_ratio(distribution, pivots, parts, floor=0.0)

    pivots, weights = quadrature(lambda pivots: score(pivots) + log_ratio(pivots).clamp_min(-50), distribution)
    values, log_weights = score(pivots).detach(), (log_ratio(pivots) + torch.from_numpy(weights).log()).log_softmax(0)
    return lambda theta: float((log_weights + theta * values).logsumexp(0))


# The range that the paper searches.
_DELTAS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)
_MAX_TOKENS = 2**20
_LOGIT_BIN = 0.25

_optimal_rate = cache(lambda scheme, delta: efficiency_rate("optimal", delta, scheme=scheme))


def choose_delta(top_probabilities: ArrayLike, *, scheme: str = "gumbel") -> float:
    """Choose the Δ of the optimal rule for a model, as the paper's last appendix does.

    Args:
        top_probabilities: each step's largest probability, in any shape.
        scheme: `"gumbel"` or `"inverse"`.

    Returns:
        The Δ in [0.001, 0.5] that maximises γ(Δ) · R_Δ(optimal), where γ(Δ) is the share of the probabilities that are
        at most 1 − Δ.

    Raises:
        ValueError: for an unknown scheme, no probabilities, or one outside (0, 1].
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
    that top probability.

    Args:
        top_probabilities: each step's largest probability, in any shape.
        alpha: the test's false-positive rate.
        power: the share of marked texts to find.
        scheme: `"gumbel"` or `"inverse"`.
        rule: a rule's name, or your own score function.
        delta: Δ for `"optimal"`. None mixes many values.

    Returns:
        The number of tokens, or None if a million would not do.

    Raises:
        ValueError: for an unknown rule or scheme, no probabilities, or a number out of range.
    """
    log_alpha, log_power = math.log(fraction(alpha, "alpha")), math.log(fraction(power, "power"))
    from scipy import optimize  # Late, since it is slow to import and detection does without.

    chosen_rule, null = make_rule(scheme, rule, delta), sum_test(scheme, rule, delta)
    tops = np.clip(_checked(top_probabilities), 1e-4, 1 - 1e-9)
    _, bins, counts = np.unique(np.round(special.logit(tops) / _LOGIT_BIN), return_inverse=True, return_counts=True)
    parts = [
        (certainty, weight * count / len(tops))
        for top, count in zip(np.bincount(bins, tops) / counts, counts, strict=True)
        for certainty, weight in chosen_rule.distribution.least_favorable(1 - top)
    ]
    marked_distribution = ScoreDistribution.of_marked(chosen_rule.score, chosen_rule.distribution, parts)
    marked = SumTail(lambda _: marked_distribution)

    def is_enough(n: int) -> bool:
        size = np.array([[n]])
        # The sum that marked texts reach with the wanted power must be significant.
        spread = math.sqrt(n * marked_distribution.variance) + 1e-9
        low = n * marked_distribution.mean - spread * math.sqrt(2 / (1 - power))
        high = n * marked_distribution.mean + spread * math.sqrt(2 / power)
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

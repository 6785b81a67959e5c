"""The class-dependent efficiency rate: how fast a rule's Type II error falls with the length of the text."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.validation import fraction
from hf_watermark.stats.arrays import Score
from hf_watermark.stats.by_name import make_rule
from hf_watermark.stats.discrete import ScoreLaw, quadrature
from hf_watermark.stats.pivot_law import PivotLaw, mixture_log_ratio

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
    """Return the rate R with Type II error ≲ exp(−nR), when no token's probability exceeds 1 − Δ.

    R = −inf over θ ≥ 0 of θ E₀h + γ log sup φ_regular(θ) + (1 − γ) log sup φ_any(θ), with φ(θ) = E₁ exp(−θh).
    One θ serves both classes: the paper's γR₁ + (1 − γ)R₂ takes one for each, and promises too much.

    The suprema run over the least-favourable distributions of Δ and of some larger values. That is exact for a
    monotone score; for another, R may be too high. Inverse transform is taken in the large-vocabulary limit,
    where R can be infinite; above about 20, its figure is beyond what float64 resolves.

    Args:
        rule: a rule's name (`optimal` is taken at this Δ), or your own score function on float64 tensors.
        regular_fraction: γ, the share of tokens that are Δ-regular. Nothing is assumed of the others.
        clip: M, to clip the score to [−M, M]. The inverse scheme's optimal score then has no floor, as in the paper.
    """
    delta, share = fraction(delta, "delta"), fraction(regular_fraction, "regular_fraction", zero=True, one=True)
    if clip is not None and not 0 < clip < math.inf:
        raise ValueError(f"clip must be a positive number, got {clip!r}.")
    made = make_rule(scheme, rule, delta)

    def score(pivots: Tensor) -> Tensor:
        return made.score(pivots) if clip is None else made.unfloored_score(pivots).clamp(-clip, clip)

    null = ScoreLaw.of(score, made.law)
    regular = [_marked_log_mgf(score, made.law, 1 - (1 - delta) * member) for member in _MEMBERS]

    def worst(theta: float) -> float:
        of_regular = max(log_mgf(theta) for log_mgf in regular)
        return share * of_regular + (1 - share) * max(of_regular, null.log_mgf(theta))

    return chernoff_rate(null, worst)


def chernoff_rate(null: ScoreLaw, marked_log_mgf: LogMgf) -> float:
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


def _marked_log_mgf(score: Score, law: PivotLaw, delta: float) -> LogMgf:
    """Integrate the marked density in logarithms: for a large Δ, its far tail decides the rate."""
    parts = law.least_favorable(delta)

    def log_ratio(pivots: Tensor) -> Tensor:
        return mixture_log_ratio(law, pivots, parts, floor=0.0)

    pivots, weights = quadrature(lambda pivots: score(pivots) + log_ratio(pivots).clamp_min(-50), law)
    values, log_weights = score(pivots).detach(), (log_ratio(pivots) + torch.from_numpy(weights).log()).log_softmax(0)
    return lambda theta: float((log_weights + theta * values).logsumexp(0))

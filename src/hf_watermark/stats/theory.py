"""The public statistics, which take schemes and rules by name: distributions, tests, efficiency and planning."""

import bisect
import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import special
from torch import Tensor

from hf_watermark._util.tensors import Array, with_float64
from hf_watermark._util.validation import fraction, look_up, whole_number
from hf_watermark.schemes import SCHEMES
from hf_watermark.stats.rule import (
    EDGE,
    PivotDistribution,
    Rule,
    Score,
    ScoreDistribution,
    UsersRule,
    mixture_log_ratio,
    quadrature,
)
from hf_watermark.stats.sum_test import PivotTests, SumTest
from hf_watermark.stats.tails import SumTail

# These are not among a scheme's rules, since they score a pivot by its token's class too.
CONTEXTUAL, NEAR_TIES = RULES_WITH_CLASSES = "contextual", "near-ties"


def make_rule(scheme: str, rule: str | Score, delta: float | None) -> Rule:
    chosen = look_up(SCHEMES, scheme, "scheme")
    delta = None if delta is None else fraction(delta, "delta")
    if callable(rule):
        return UsersRule(chosen.distribution, rule)
    if rule in RULES_WITH_CLASSES:
        raise ValueError(f"The {rule} rule needs the tokens, and not only their pivots. Give it to a Detector.")
    owner = next((name for name, other in SCHEMES.items() if rule in other.rules), None)
    if rule not in chosen.rules and owner is not None:
        raise ValueError(
            f"The rule {rule!r} belongs to the {owner} scheme. For {scheme}, choose one of: {', '.join(chosen.rules)}."
        )
    return look_up(chosen.rules, rule, "rule")(chosen.distribution, delta)


def refuse_idle_delta(rule: object, delta: float | None) -> None:
    if delta is not None and rule != "optimal":
        raise ValueError("delta has no effect unless the rule is optimal. Leave out one of the two.")


def score_function(rule: str = "optimal", *, scheme: str = "gumbel", delta: float | None = None) -> Score:
    """Look up a rule's score h.

    Args:
        rule: one of the scheme's rules, as for `Detector`, but not `"contextual"` or `"near-ties"`.
        scheme: `"gumbel"` or `"inverse"`.
        delta: Δ for `"optimal"`. None mixes many values.

    Returns:
        A function from a float64 tensor of pivots to scores of the same shape.

    Raises:
        ValueError: for an unknown rule or scheme, or a Δ that is outside (0, 1) or goes with another rule.
    """
    refuse_idle_delta(rule, delta)
    return make_rule(scheme, rule, delta).score


def null_cdf(r: ArrayLike, *, scheme: str = "gumbel", vocab_size: int | None = None) -> Array:
    """Compute the pivot's distribution function in unmarked text.

    Gumbel-max: r. Inverse transform: 1 − (1 − r)², which is exact for this package's pivots and the limit for the
    paper's.

    Args:
        r: a number or an array of any shape.
        scheme: `"gumbel"` or `"inverse"`.
        vocab_size: gives the paper's finite form for inverse transform instead: the mean over η = i / (|W| − 1) of
            min(η + r, 1) − max(η − r, 0).

    Returns:
        P(pivot ≤ r), shaped like `r`.

    Raises:
        ValueError: for an unknown scheme, or a `vocab_size` below 2.
    """
    if vocab_size is not None:
        whole_number(vocab_size, "vocab_size", 2)
    return look_up(SCHEMES, scheme, "scheme").distribution.null_cdf(np.clip(np.asarray(r, float), 0, 1), vocab_size)


def alternative_cdf(r: ArrayLike, probabilities: ArrayLike, *, scheme: str = "gumbel") -> Array:
    """Compute the pivot's distribution function for a marked token.

    Gumbel-max: Σ_w P_w r^(1/P_w), exactly. Inverse transform: 1 − (1 − r / max P)², the limit for a large
    vocabulary in which all other probabilities are small.

    Args:
        r: a number or an array of any shape.
        probabilities: P `(vocabulary,)`, from which the token is drawn.
        scheme: `"gumbel"` or `"inverse"`.

    Returns:
        P(pivot ≤ r), shaped like `r`.

    Raises:
        ValueError: for an unknown scheme, or probabilities that are negative or do not sum to 1.
    """
    distribution = np.asarray(probabilities, float)
    if distribution.ndim != 1 or (distribution < 0).any() or not math.isclose(distribution.sum(), 1, abs_tol=1e-4):
        raise ValueError("probabilities must be one row of non-negative numbers that sum to 1.")
    of_pivot = look_up(SCHEMES, scheme, "scheme").distribution
    return of_pivot.alternative_cdf(np.clip(np.asarray(r, float), 0, 1), distribution)


def least_favorable_distribution(delta: float) -> Array:
    """Find the distribution with max P ≤ 1 − Δ whose Gumbel-max mark is hardest to detect.

    Args:
        delta: Δ.

    Returns:
        The probabilities: ⌊1 / (1 − Δ)⌋ times 1 − Δ, and then the remainder, if any.

    Raises:
        ValueError: for a Δ outside (0, 1).
    """
    parts = look_up(SCHEMES, "gumbel", "scheme").distribution.least_favorable(fraction(delta, "delta"))
    return np.concatenate([np.full(round(weight / probability), probability) for probability, weight in parts])


def sum_test(scheme: str, rule: str | Score, delta: float | None) -> SumTest:
    """Return the test for these settings. Named rules share their tables; a user's function may have changed."""
    chosen_rule = make_rule(scheme, rule, delta)
    return SumTest(chosen_rule) if callable(rule) else _named_test(scheme, rule, chosen_rule.delta)


@lru_cache(maxsize=32)
def _named_test(scheme: str, rule: str, delta: float | None) -> SumTest:
    return SumTest(make_rule(scheme, rule, delta))


def score_pivots(
    pivots: Tensor | ArrayLike,
    scheme: str = "gumbel",
    rule: str | Score = "optimal",
    delta: float | None = None,
    mask: Tensor | ArrayLike | None = None,
    *,
    key_b_probability: float | None = None,
) -> PivotTests:
    """Test sequences of pivots: S = Σ h(pivot), and p = P(S at least this large) for unmarked text.

    Args:
        pivots: `(..., length)`, in [0, 1] and independent under the null, as those of `Detector.pivots` are.
        scheme: `"gumbel"` or `"inverse"`.
        rule: a rule's name, or your own score h: a function on float64 tensors, element by element.
        delta: Δ for `optimal`; None averages over Δ. Other rules refuse it.
        mask: `(..., length)`, true at the pivots that count.
        key_b_probability: for vLLM's two keys. `pivots` is then `(..., length, 2)`.

    Returns:
        `score`, `p_value`, `log_p_value` and `num_scored_tokens`, each `(...)`, on the pivots' device.

    Raises:
        ValueError: for other shapes, a pivot outside [0, 1], an unknown rule or scheme, or a score that is not
            element-wise.
    """
    key_b_probability = None if key_b_probability is None else fraction(key_b_probability, "key_b_probability")
    refuse_idle_delta(rule, delta)
    test = sum_test(scheme, rule, delta).with_second_pivot(key_b_probability)
    given = pivots.detach() if isinstance(pivots, Tensor) else torch.from_numpy(np.array(pivots, float))
    values = with_float64(given).double()
    pair = () if key_b_probability is None else (2,)
    shape = values.shape[: values.ndim - len(pair)]
    if not shape or values.shape[len(shape) :] != pair:
        raise ValueError(f"pivots must be shaped (..., length{', 2' if pair else ''}), got {tuple(values.shape)}.")
    counted = torch.ones(shape, dtype=torch.bool) if mask is None else torch.as_tensor(mask).bool()
    if counted.shape != shape:
        raise ValueError(f"mask must be shaped {tuple(shape)} like the pivots, got {tuple(counted.shape)}.")
    counted = counted.to(values.device)
    values = torch.where(counted.reshape(*shape, *(1 for _ in pair)), values, 0.5)
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError(
            "Pivots must lie in [0, 1] and not be NaN. For inverse transform, pass the distance |U − U_w|."
        )

    scores = test.token_scores(values.clamp_(EDGE, 1 - EDGE)) if values.numel() else counted.double()
    # A running sum adds in the order that a detector does, whatever the padding.
    sums = torch.nn.functional.pad(scores.masked_fill(~counted, 0), (1, 0)).cumsum(-1)[..., -1]
    tests = test.conclude(sums.flatten(), counted.sum(-1).reshape(-1, 1), given.device)
    return PivotTests(*(field.reshape(shape[:-1]) for field in vars(tests).values()))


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

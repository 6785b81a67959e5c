"""A scheme's distributions, rules and tests, by the names that users give them."""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hf_watermark._util.tensors import Array, with_float64
from hf_watermark._util.validation import fraction, look_up, whole_number
from hf_watermark.schemes import SCHEMES
from hf_watermark.scoring.rule import EDGE, PRIOR, Rule, Score, UsersRule
from hf_watermark.scoring.sum_test import PivotTests, SumTest

# These are not among a scheme's rules, since they score a pivot by its token's class too.
CONTEXTUAL, NEAR_TIES = RULES_WITH_CLASSES = "contextual", "near-ties"


def make_rule(scheme: str, rule: str | Score, delta: float | None, prior: int = PRIOR) -> Rule:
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
    return look_up(chosen.rules, rule, "rule")(chosen.distribution, delta, prior)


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


def sum_test(scheme: str, rule: str | Score, delta: float | None, prior: int = PRIOR) -> SumTest:
    """Return the test for these settings. Named rules share their tables; a user's function may have changed."""
    chosen_rule = make_rule(scheme, rule, delta)
    return SumTest(chosen_rule) if callable(rule) else _named_test(scheme, rule, chosen_rule.delta, prior)


@lru_cache(maxsize=32)
def _named_test(scheme: str, rule: str, delta: float | None, prior: int) -> SumTest:
    return SumTest(make_rule(scheme, rule, delta, prior))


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

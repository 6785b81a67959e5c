"""A scheme's law and rules, by the names that users give them."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hf_watermark._util.validation import fraction, look_up, whole_number
from hf_watermark.stats.arrays import Array, Score
from hf_watermark.stats.rule import PRIOR, Rule, UsersRule

if TYPE_CHECKING:
    from hf_watermark.schemes.base import Scheme

# Not among a scheme's rules, since it scores a pivot by its token too.
CONTEXTUAL = "contextual"


def make_rule(scheme: str, rule: str | Score, delta: float | None, prior: int = PRIOR) -> Rule:
    own = look_up(_schemes(), scheme, "scheme")
    delta = None if delta is None else fraction(delta, "delta")
    if callable(rule):
        return UsersRule(own.law, rule)
    if rule == CONTEXTUAL:
        raise ValueError("The contextual rule needs the tokens, and not only their pivots. Give it to a Detector.")
    owner = next((name for name, other in _schemes().items() if rule in other.rules), None)
    if rule not in own.rules and owner is not None:
        raise ValueError(
            f"The rule {rule!r} belongs to the {owner} scheme. For {scheme}, choose one of: {', '.join(own.rules)}."
        )
    return look_up(own.rules, rule, "rule")(own.law, delta, prior)


def score_function(rule: str = "optimal", *, scheme: str = "gumbel", delta: float | None = None) -> Score:
    """Return a rule's score h, which maps a float64 tensor of pivots to scores of the same shape."""
    return make_rule(scheme, rule, delta).score


def null_cdf(r: ArrayLike, *, scheme: str = "gumbel", vocab_size: int | None = None) -> Array:
    """Return P(pivot ≤ r) in unmarked text, shaped like `r`.

    Gumbel-max: r. Inverse transform: 1 − (1 − r)², which is exact for this package's pivots and the limit for the
    paper's. With `vocab_size`, the paper's finite law:
    the mean over η = i / (|W| − 1) of min(η + r, 1) − max(η − r, 0).
    """
    if vocab_size is not None:
        whole_number(vocab_size, "vocab_size", 2)
    return look_up(_schemes(), scheme, "scheme").law.null_cdf(np.clip(np.asarray(r, float), 0, 1), vocab_size)


def alternative_cdf(r: ArrayLike, probabilities: ArrayLike, *, scheme: str = "gumbel") -> Array:
    """Return P(pivot ≤ r), shaped like `r`, for a marked token drawn from `probabilities` `(vocabulary,)`.

    Gumbel-max: Σ_w P_w r^(1/P_w), exactly. Inverse transform: 1 − (1 − r / max P)², the limit for a large
    vocabulary in which all other probabilities are small.
    """
    distribution = np.asarray(probabilities, float)
    if distribution.ndim != 1 or (distribution < 0).any() or not math.isclose(distribution.sum(), 1, abs_tol=1e-4):
        raise ValueError("probabilities must be one row of non-negative numbers that sum to 1.")
    return look_up(_schemes(), scheme, "scheme").law.alternative_cdf(np.clip(np.asarray(r, float), 0, 1), distribution)


def least_favorable_distribution(delta: float) -> Array:
    """Return the distribution with max P ≤ 1 − Δ whose Gumbel-max mark is hardest to detect.

    It is ⌊1 / (1 − Δ)⌋ times 1 − Δ, and then the remainder, if any.
    """
    parts = look_up(_schemes(), "gumbel", "scheme").law.least_favorable(fraction(delta, "delta"))
    return np.concatenate([np.full(round(weight / probability), probability) for probability, weight in parts])


def _schemes() -> "dict[str, Scheme]":
    from hf_watermark.schemes import SCHEMES  # Late, since the schemes are built from this package's classes.

    return SCHEMES

"""Scores that depend on a token's class, which a helper model or the contextual rule gives it.

A class is a distribution over the true certainty of the step. Its score is the log-likelihood ratio of the matching
mixture. Classes depend on the text alone, so the null distribution stays exact.
"""

import json
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.stats.rule import KNOTS, PivotDistribution, Rule, ScoreTable
from hf_watermark.stats.sum_test import SumTest

# Saved calibrations are counts on these two grids of logits. Changing either needs a new format version.
_LEVELS = torch.arange(-6.0, 8.0, dtype=torch.float64, device="cpu")
CERTAINTIES = torch.arange(-7.0, 9.1, 0.5, dtype=torch.float64, device="cpu")
# (without or with the prompt, the token or an alternative, the model's level, the true certainty)
CALIBRATION_SHAPE = (2, 2, len(_LEVELS), len(CERTAINTIES))

# The class of a token about which the model says nothing useful. It gets the model-free default's score.
NEUTRAL = 0
NUM_CLASSES = 1 + 4 * len(_LEVELS)

# The share of terms taken to be unmarked (edited, say), which bounds the harm that one can do.
_UNMARKED = 0.01
# The distribution so far weighs as much as this many tokens of a calibration.
_PRIOR_TOKENS = 20


@dataclass(frozen=True, eq=False)
class FittedClasses:
    """For the contextual rule. A token's class is the number of `edges` that the sum of its `effects` reaches.

    Attributes:
        counts: `(classes, certainties)`: how often a token of each class had each true certainty.
    """

    effects: dict[str, Array]
    edges: Array
    counts: Array


def has_fitted_classes(scheme: str) -> bool:
    return scheme in _fitted()["tokens"]


@cache
def fitted_classes(scheme: str) -> FittedClasses:
    if (stored := _fitted()["tokens"].get(scheme)) is None:
        raise ValueError(f"This rule has no distributions for the {scheme} scheme. Use the rule 'optimal'.")
    effects = {name: np.array(table) for name, table in stored["effects"].items()}
    return FittedClasses(effects, np.array(stored["edges"]), np.array(stored["counts"]))


@cache
def classes_among_near_ties(scheme: str) -> FittedClasses:
    """The same classes, with the certainties that their tokens have in text that was sampled with a min-p of 0.3."""
    return replace(fitted_classes(scheme), counts=np.array(_fitted()["near_ties"][scheme]))


def chat_helper_counts(scheme: str) -> Array | None:
    """Return a calibration that was made with chat models, if there is one for this scheme."""
    counts = _fitted()["chat_helper"].get(scheme)
    return None if counts is None else np.array(counts)


@cache
def _fitted() -> Any:
    """The scripts in `benchmarks/fitting/` print the parts of this file."""
    return json.loads((resources.files("hf_watermark.stats") / "fitted.json").read_text())


def class_of(probability: Tensor, *, has_prompt: Tensor, is_alternative: Tensor) -> Tensor:
    """Return the classes of terms to which the model gives this probability."""
    return 1 + (2 * has_prompt.long() + is_alternative.long()) * len(_LEVELS) + _nearest(probability, _LEVELS)


def count_calibration(classes: Tensor, true_certainty: Tensor) -> Tensor:
    """Return how often each class met each true certainty, shaped `CALIBRATION_SHAPE`."""
    return count_certainties(classes, true_certainty, NUM_CLASSES)[1:].reshape(CALIBRATION_SHAPE)


def count_certainties(classes: Tensor, true_certainty: Tensor, num_classes: int) -> Tensor:
    """The same for any classes, shaped `(classes, certainties)`."""
    cells = classes * len(CERTAINTIES) + _nearest(true_certainty, CERTAINTIES)
    return torch.bincount(cells, minlength=num_classes * len(CERTAINTIES)).view(num_classes, -1).cpu()


def assisted_test(
    default: Rule,
    calibration: Tensor | None,
    fitted: Array | None = None,
) -> SumTest:
    """Return the test over classes, from the built-in distributions, any `fitted` counts, and any calibration.

    The `default` rule scores the tokens of which the model says nothing useful.
    """
    distribution = default.distribution
    weights = _built_in(distribution)
    for counts in (None if fitted is None else torch.from_numpy(fitted), calibration):
        weights = _PRIOR_TOKENS * weights + (0 if counts is None else counts)
        weights = weights / weights.sum(-1, keepdim=True)
    certainty = CERTAINTIES.sigmoid()[:, None]
    won = distribution.log_ratio(KNOTS, certainty).exp()
    # A token wins with chance c. Take that case from the uniform density, and a token that lost is left.
    lost = (1 - certainty * won).clamp_min(0) / (1 - certainty)
    densities = torch.stack([weights[:, 0] @ won, weights[:, 1] @ lost], dim=1).flatten(0, 2)
    scores = ((1 - _UNMARKED) * densities + _UNMARKED).log()
    table = ScoreTable(torch.cat([default.score(KNOTS)[None], scores]))
    return SumTest(Rule(distribution, None), table, NUM_CLASSES)


def _built_in(distribution: PivotDistribution) -> Tensor:
    """The model's logit is a shrunken, noisy copy of the true one; seeing who won then shifts the belief."""
    shrink, spread, shift, lowest = _LEVELS.new_tensor(distribution.model_error).T[..., None, None]
    belief = _logistic((shrink * CERTAINTIES - _LEVELS[:, None].maximum(lowest) - shift) / spread)
    chance = CERTAINTIES.sigmoid()
    outcomes = [belief * chance, belief * (1 - chance)] if distribution.certainty_is_probability else [belief, belief]
    weights = torch.stack(outcomes, dim=1)
    return weights / weights.sum(-1, keepdim=True)


def _logistic(points: Tensor) -> Tensor:
    """The standard logistic distribution's mass around each of these rising points. The outer two take its tails."""
    below = ((points[..., 1:] + points[..., :-1]) / 2).sigmoid()
    return below.diff(prepend=torch.zeros_like(points[..., :1]), append=torch.ones_like(points[..., :1]))


def _nearest(certainty: Tensor, logits: Tensor) -> Tensor:
    edges = ((logits[1:] + logits[:-1]) / 2).sigmoid()
    return torch.bucketize(certainty.contiguous(), edges.to(certainty))


@cache
def contextual_test(fitted: FittedClasses, distribution: PivotDistribution) -> SumTest:
    """Return the test whose score for class k is log Σ_c w_kc f_c(r), where f_c is the density ratio at certainty c."""
    counts = torch.from_numpy(fitted.counts).double()
    density_ratios = distribution.log_ratio(KNOTS, CERTAINTIES.sigmoid()[:, None]).exp()
    densities = (counts / counts.sum(-1, keepdim=True)) @ density_ratios
    table = ScoreTable(((1 - _UNMARKED) * densities + _UNMARKED).log())
    return SumTest(Rule(distribution, None), table, len(counts), has_even_classes=True)

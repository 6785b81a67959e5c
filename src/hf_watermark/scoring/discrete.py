"""The distribution of one token's score, as a few thousand weighted points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.scoring.rule import EDGE, PivotDistribution, Score, mixture_log_ratio

# Cells are even in the logit of the pivot's level, so that a tail of 1e-9 is resolved as well as the middle.
_LOGIT_RANGE = 36.8
_CELL = 0.04
_BISECTIONS = 30
_GAUSS_NODES = np.array([-1, 1]) / (2 * np.sqrt(3))
_ATOM = 1e-3


@dataclass(frozen=True, eq=False)
class ScoreDistribution:
    """Distinct scores in rising order, and their probabilities."""

    values: Array
    weights: Array
    # Whether the score itself, and not just this picture of it, takes some value with a real chance.
    has_atoms: bool

    @classmethod
    def of(cls, score: Score, distribution: PivotDistribution) -> "ScoreDistribution":
        """Return the distribution of `score(pivot)` in unmarked text."""
        pivots, weights = quadrature(score, distribution)
        values, place, repeats = np.unique(score(pivots).detach().numpy(), return_inverse=True, return_counts=True)
        merged = np.bincount(place, weights)
        return cls(values, merged, bool(((repeats > 4) & (merged > _ATOM)).any()))

    @classmethod
    def of_marked(
        cls, score: Score, distribution: PivotDistribution, parts: list[tuple[float, float]]
    ) -> "ScoreDistribution":
        """Return the distribution of `score(pivot)` for a mixture of (certainty, weight)."""
        pivots, weights = quadrature(score, distribution)
        weights = weights * mixture_log_ratio(distribution, pivots, parts, floor=0.0).exp().numpy()
        values, possible = score(pivots).detach().numpy(), weights > 1e-200
        has_atoms = cls.of(score, distribution).has_atoms
        return _coarsened(values[possible], weights[possible] / weights.sum(), has_atoms, _CELL / 2)

    def paired(self, combine: Callable[[Tensor, Tensor], Tensor]) -> "ScoreDistribution":
        """Return the distribution of `combine` of two independent scores."""
        single = _coarsened(self.values, self.weights, self.has_atoms, _CELL)
        values = torch.from_numpy(single.values)
        pairs = combine(values[:, None], values[None]).numpy().ravel()
        return _coarsened(pairs, np.outer(single.weights, single.weights).ravel(), self.has_atoms, _CELL / 2)

    @cached_property
    def mean(self) -> float:
        return float(self.values @ self.weights)

    @cached_property
    def variance(self) -> float:
        return float((self.values - self.mean) ** 2 @ self.weights)

    @cached_property
    def deficits(self) -> Array:
        """How far each value lies below the largest. Sums near their maximum keep their precision in this form."""
        return np.asarray(self.values[-1] - self.values)

    def log_mgf(self, theta: float) -> float:
        """log E exp(θ · score)."""
        exponents = theta * self.values
        peak = exponents.max()
        return float(peak + np.log(np.exp(exponents - peak) @ self.weights))

    def tilted(self, theta: Array) -> Array:
        """Return the weights `(len(theta), points)` times exp(θ · score), normalised."""
        return np.asarray(special.softmax(np.log(self.weights) - theta[:, None] * self.deficits, axis=-1))


def quadrature(function: Score, distribution: PivotDistribution) -> tuple[Tensor, Array]:
    """Return pivots and weights that integrate under the null: two Gauss nodes a cell, finer where `function` jumps."""

    def pivots_at(logits: Array) -> Tensor:
        return distribution.null_quantile(torch.from_numpy(special.expit(logits))).clamp(EDGE, 1 - EDGE)

    def evaluate(logits: Array) -> Array:
        values: Array = function(pivots_at(logits)).detach().numpy()
        if not np.isfinite(values).all():
            raise ValueError("The score is NaN or infinite for some pivots in (0, 1). Clamp it to a finite range.")
        return values

    edges = _refined_edges(evaluate)
    widths = np.diff(edges)[:, None]
    nodes = (edges[:-1, None] + widths * (0.5 + _GAUSS_NODES)).ravel()
    weights = np.repeat(widths, 2) * special.expit(nodes) * special.expit(-nodes)
    return pivots_at(nodes), weights / weights.sum()


def _refined_edges(evaluate: Callable[[Array], Array]) -> Array:
    edges = np.arange(-_LOGIT_RANGE, _LOGIT_RANGE + _CELL / 2, _CELL)
    all_edges = [edges]
    left, right = edges[:-1], edges[1:]
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        low, centre, high = evaluate(np.stack([left, middle, right]))
        bend = np.abs(low + high - 2 * centre)
        # The last two terms keep rounding noise from passing for a jump.
        rough = (bend > 0.1 * np.abs(high - low)) & (bend > 1e-7 * (1 + np.abs(centre))) & (np.abs(middle) < 25)
        if not 0 < rough.sum() < len(edges):
            break
        all_edges.append(middle[rough])
        left, right = np.concatenate([left[rough], middle[rough]]), np.concatenate([middle[rough], right[rough]])
    return np.sort(np.concatenate(all_edges))


def _coarsened(values: Array, weights: Array, has_atoms: bool, step: float) -> ScoreDistribution:
    """Merge neighbours that are close both in value and in upper-tail probability, keeping their mean."""
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    above = np.clip(np.cumsum(weights[::-1])[::-1] - weights / 2, 1e-17, 1 - 1e-4)
    centred = values - values @ weights
    by_value = np.floor(np.arcsinh(centred / (np.abs(centred) @ weights + 1e-300)) / step)
    by_tail = np.floor(special.logit(above) / step)
    differs = (np.diff(values) > 0) & ((np.diff(by_value) != 0) | (np.diff(by_tail) != 0))
    starts = np.flatnonzero(np.concatenate([[True], differs]))
    masses = np.add.reduceat(weights, starts)
    ends = np.append(starts[1:], len(values)) - 1
    means = np.clip(np.add.reduceat(weights * values, starts) / masses, values[starts], values[ends])
    return ScoreDistribution(means, masses, has_atoms)

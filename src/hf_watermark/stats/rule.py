"""A detection rule: a score h of a pivot, and that score's distribution. Each scheme's rules are in `schemes/`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from hf_watermark._util.tensors import Array

# Keeps the inverse scheme's optimal score finite beyond 1 − Δ. The paper's authors use the same value.
INVERSE_FLOOR = 1e-6

# Knots are the float64 odds y / (1 − y) whose mantissa ends after 7 bits: 128 to an octave, and so as fine near 0
# and 1 as scores need. The bits of a pivot's odds then give its cell without a search or a logarithm.
_SHIFT = 52 - 7
_OCTAVES = 54
_FIRST, _LAST = ((1023 + sign * _OCTAVES) << 7 for sign in (-1, 1))
_ODDS = (torch.arange(_FIRST, _LAST + 1, device="cpu") << _SHIFT).view(torch.float64)

# Pivots are kept this far from 0 and 1, where scores are infinite. The native format comes no closer.
EDGE = 2.0**-53
KNOTS = (_ODDS / (1 + _ODDS)).clamp(EDGE, 1 - EDGE)

# Maps float64 pivots to scores, element by element. Larger scores speak for a watermark.
Score = Callable[[Tensor], Tensor]
# A score of the user's own is checked on this many pivots.
_NUM_TRIED = 4096


class ModelError(NamedTuple):
    """`shrink` times the true logit is logistic, of scale `spread`, around max(the model's logit, lowest) + shift."""

    shrink: float
    spread: float
    shift: float = 0.0
    lowest: float = -math.inf


class PivotDistribution(ABC):
    """A family of distributions, indexed by a step's *certainty* c in (0, 1]. The null is c = 1: no choice."""

    # Whether c is the chosen token's own probability, so that seeing who won says something of c.
    certainty_is_probability: bool
    # What a helper model's logit of a token's probability says of the logit of c, without and with the prompt.
    model_error: tuple[ModelError, ModelError]

    @abstractmethod
    def null_quantile(self, level: Tensor) -> Tensor:
        """Return the pivots at these levels of the null's distribution function."""

    @abstractmethod
    def log_ratio(self, pivots: Tensor, certainty: Tensor, floor: float = INVERSE_FLOOR) -> Tensor:
        """Return the log of the density at this certainty over the null density, kept finite by `floor`."""

    @abstractmethod
    def least_favorable(self, delta: float) -> list[tuple[float, float]]:
        """Return the hardest Δ-regular step as a mixture of (certainty, weight)."""

    @abstractmethod
    def null_cdf(self, r: Array, vocab_size: int | None) -> Array: ...

    @abstractmethod
    def alternative_cdf(self, r: Array, probabilities: Array) -> Array: ...


def mixture_log_ratio(
    distribution: PivotDistribution, pivots: Tensor, parts: list[tuple[float, float]], floor: float = INVERSE_FLOOR
) -> Tensor:
    """Return the log-likelihood ratio of a mixture of (certainty, weight) against the null."""
    certainty, weight = pivots.new_tensor(parts).unbind(-1)
    return torch.logsumexp(distribution.log_ratio(pivots[..., None], certainty, floor) + weight.log(), dim=-1)


class ScoreTable:
    """Score functions that are costly to evaluate, one for each class, as piecewise-linear tables.

    They are given by their values `(classes, knots)` at `KNOTS`.
    """

    def __init__(self, values: Tensor) -> None:
        slopes = values.diff(dim=-1) / _ODDS.diff()
        self._slopes = slopes.flatten().numpy()
        self._intercepts = (values[:, :-1] - slopes * _ODDS[:-1]).flatten().numpy()

    def __call__(self, pivots: Tensor, classes: Tensor | int = 0) -> Tensor:
        if pivots.is_cpu and pivots.ndim == 1 and not pivots.requires_grad:
            return torch.from_numpy(self._in_numpy(pivots.numpy(), np.asarray(classes)))
        odds = pivots.clamp(EDGE, 1 - EDGE)
        odds /= 1 - odds
        cells = (odds.view(torch.int64) >> _SHIFT).add_(classes * (_LAST - _FIRST) - _FIRST).flatten()
        slopes, intercepts = (
            torch.from_numpy(table).to(odds.device).index_select(0, cells).view(odds.shape)
            for table in (self._slopes, self._intercepts)
        )
        return odds.mul_(slopes).add_(intercepts)

    def _in_numpy(self, pivots: Array, classes: Array) -> Array:
        """The same for one text, where calling torch costs more than the work."""
        odds = np.minimum(np.maximum(pivots, EDGE), 1 - EDGE)
        odds /= 1 - odds
        cells = (odds.view(np.int64) >> _SHIFT) + (classes * (_LAST - _FIRST) - _FIRST)
        return np.asarray(odds * self._slopes[cells] + self._intercepts[cells])


class Rule:
    """A rule overrides `score`. Its p-values are found numerically, unless it also gives `exact_log_tail`."""

    # (numbers of tokens, sums) -> log P(sum at least this large), for single pivots.
    exact_log_tail: Callable[[Array, Array], Array] | None = None

    def __init__(self, distribution: PivotDistribution, delta: float | None) -> None:
        self.distribution = distribution
        self.delta = delta

    def score(self, pivots: Tensor) -> Tensor:
        raise NotImplementedError

    def unfloored_score(self, pivots: Tensor) -> Tensor:
        """The score as the theory has it, where that may be −∞."""
        return self.score(pivots)

    def combine(self, first: Tensor, second: Tensor, chance: float) -> Tensor:
        """Join the scores of two pivots of which one is marked, the second with this chance.

        Read as log-likelihood ratios, they give that of the mixture.
        """
        return torch.logaddexp(first + math.log1p(-chance), second + math.log(chance))

    def exact_pair_log_tail(self, chance: float) -> Callable[[Array, Array], Array] | None:
        return None


class Optimal(Rule):
    """The log-likelihood ratio of the least-favourable Δ-regular step; without Δ, of a prior over the certainty.

    Half of the prior is on steps with no choice, or an edit. The rest reaches down to the rare tokens whose huge
    pivots survive editing: certainties c evenly in logit from `lowest_logit`, weighted by c^`exponent` (1 − c).
    """

    lowest_logit: ClassVar[float]
    exponent: ClassVar[float]

    @cached_property
    def _table(self) -> ScoreTable:
        certainties = torch.linspace(self.lowest_logit, 4.5, 41, dtype=torch.float64, device="cpu").sigmoid()
        weights = certainties**self.exponent * (1 - certainties)
        parts = [(1.0, 0.5), *zip(certainties.tolist(), (0.5 * weights / weights.sum()).tolist(), strict=True)]
        return _averaged_score(self.distribution, tuple(parts))

    def score(self, pivots: Tensor) -> Tensor:
        if self.delta is None:
            return self._table(pivots)
        return mixture_log_ratio(self.distribution, pivots, self.distribution.least_favorable(self.delta))

    def unfloored_score(self, pivots: Tensor) -> Tensor:
        if self.delta is None:
            return self.score(pivots)
        return mixture_log_ratio(self.distribution, pivots, self.distribution.least_favorable(self.delta), floor=0.0)


class UsersRule(Rule):
    """A score function of the user's own."""

    def __init__(self, distribution: PivotDistribution, function: Score) -> None:
        super().__init__(distribution, None)
        self._function = function
        self._refuse_unless_element_wise()

    def score(self, pivots: Tensor) -> Tensor:
        # The function always gets one row, so that it cannot act otherwise on a batch than when it was checked.
        scores = self._function(row := pivots.flatten().clone())
        if not isinstance(scores, Tensor) or scores.shape != row.shape:
            raise TypeError("A score function must map a torch tensor of pivots to a tensor of the same shape.")
        return scores.to(pivots.dtype).reshape(pivots.shape)

    def _refuse_unless_element_wise(self) -> None:
        """The null distribution is that of one pivot's score, so no other pivot and no chance may change that."""
        pivots = torch.from_numpy(np.random.default_rng(0).random(_NUM_TRIED))
        together = self.score(pivots).detach()
        if not together.isfinite().all():
            raise ValueError("The score is NaN or infinite for some pivots. It must be finite between 0 and 1.")
        # The tolerance allows for a function that works in float32, whose last bits may depend on the length.
        tolerance = 1e-5 * float(together.max() - together.min())
        order = pivots.argsort()
        for part in (order, *order.flip(0).split(_NUM_TRIED // 8), *order[:: _NUM_TRIED // 32, None]):
            if not torch.allclose(self.score(pivots[part]), together[part], rtol=0, atol=tolerance):
                raise ValueError(
                    "This score is not element-wise: a pivot's score changes with the other pivots, with its place or "
                    "from call to call. Its p-values would be false. Leave out means, ranks, running sums, lengths "
                    "and random numbers."
                )


@cache
def _averaged_score(distribution: PivotDistribution, parts: tuple[tuple[float, float], ...]) -> ScoreTable:
    return ScoreTable(mixture_log_ratio(distribution, KNOTS, list(parts))[None])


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

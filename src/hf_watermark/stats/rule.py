"""What a detection rule is: a score h, summed over a text's pivots. Each scheme has its own in `schemes/`."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import ClassVar

import torch
from torch import Tensor

from hf_watermark.stats.arrays import Array, Score
from hf_watermark.stats.pivot_law import PivotLaw, mixture_log_ratio
from hf_watermark.stats.tables import KNOTS, ScoreTable

# The number of the prior that `delta=None` stands for. Saved detectors name theirs, so one must never change.
PRIOR = 2


class Rule:
    """A rule overrides `score`. Its p-values are found numerically, unless it also gives `exact_log_tail`."""

    # (numbers of tokens, sums) -> log P(sum at least this large), for single pivots.
    exact_log_tail: Callable[[Array, Array], Array] | None = None

    def __init__(self, law: PivotLaw, delta: float | None, prior: int = PRIOR) -> None:
        self.law = law
        self.delta = delta
        self.prior = prior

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
    # Prior 1, which saved detectors of version 1 keep, is the average over these values of Δ.
    first_deltas: ClassVar[list[float]]

    @cached_property
    def _table(self) -> ScoreTable:
        if self.prior == 1:
            count = len(self.first_deltas)
            parts = [
                (c, weight / count) for delta in self.first_deltas for c, weight in self.law.least_favorable(delta)
            ]
        else:
            certainties = torch.linspace(self.lowest_logit, 4.5, 41, dtype=torch.float64, device="cpu").sigmoid()
            weights = certainties**self.exponent * (1 - certainties)
            parts = [(1.0, 0.5), *zip(certainties.tolist(), (0.5 * weights / weights.sum()).tolist(), strict=True)]
        return _averaged_score(self.law, tuple(parts))

    def score(self, pivots: Tensor) -> Tensor:
        if self.delta is None:
            return self._table(pivots)
        return mixture_log_ratio(self.law, pivots, self.law.least_favorable(self.delta))

    def unfloored_score(self, pivots: Tensor) -> Tensor:
        if self.delta is None:
            return self.score(pivots)
        return mixture_log_ratio(self.law, pivots, self.law.least_favorable(self.delta), floor=0.0)


class UsersRule(Rule):
    """A score function of the user's own."""

    def __init__(self, law: PivotLaw, function: Score) -> None:
        super().__init__(law, None)
        self._function = function

    def score(self, pivots: Tensor) -> Tensor:
        scores = self._function(pivots.clone())
        if not isinstance(scores, Tensor) or scores.shape != pivots.shape:
            raise TypeError("A score function must map a torch tensor of pivots to a tensor of the same shape.")
        return scores.to(pivots.dtype)


@cache
def _averaged_score(law: PivotLaw, parts: tuple[tuple[float, float], ...]) -> ScoreTable:
    return ScoreTable(mixture_log_ratio(law, KNOTS, list(parts))[None])

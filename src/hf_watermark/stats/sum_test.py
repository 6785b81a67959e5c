"""From pivots to a score and a p-value."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array, result_on
from hf_watermark.stats.rule import Rule, ScoreDistribution
from hf_watermark.stats.tails import SumTail


@dataclass(frozen=True)
class PivotTests:
    """One test for each sequence of pivots. Each field is a tensor with one entry a sequence.

    Attributes:
        score: the sum of the rule's score over the pivots.
        p_value: the chance of a score at least this high in unmarked text.
        log_p_value: its natural logarithm, which is always finite.
        num_scored_tokens: the pivots that counted.

    Examples:
        >>> tests = score_pivots([[0.99] * 20, [0.5] * 20], rule="aaronson")
        >>> (tests.p_value < 0.001).tolist()
        [True, False]
    """

    score: Tensor
    p_value: Tensor
    log_p_value: Tensor
    num_scored_tokens: Tensor


class SumTest:
    """A rule with its null distribution.

    Args:
        class_scores: replaces the rule's score by one that depends on each token's class, of `num_classes`.
        has_even_classes: the classes are about equally common in any text, so one search suits all texts.
        second_pivot_chance: if set, each token has two pivots, and the second is the marked one with this chance.
    """

    def __init__(
        self,
        rule: Rule,
        class_scores: Callable[[Tensor, Tensor | int], Tensor] | None = None,
        num_classes: int = 1,
        *,
        has_even_classes: bool = False,
        second_pivot_chance: float | None = None,
    ) -> None:
        self._rule = rule
        self._chance = second_pivot_chance
        self._class_scores = class_scores
        self.num_classes = num_classes
        self.has_even_classes = has_even_classes
        self._of_pairs: dict[float, SumTest] = {}

    def with_second_pivot(self, chance: float | None) -> "SumTest":
        """Return this test for tokens with two pivots, or itself for None. Its tables are built once for all."""
        if chance is None:
            return self
        if chance not in self._of_pairs:
            of_one = self._rule, self._class_scores, self.num_classes
            self._of_pairs[chance] = SumTest(
                *of_one, has_even_classes=self.has_even_classes, second_pivot_chance=chance
            )
        return self._of_pairs[chance]

    @cached_property
    def tail(self) -> SumTail:
        return SumTail(self._null_distribution, self.num_classes)

    @cached_property
    def log_chance_of_best_score(self) -> float:
        """For one unmarked token. With n tokens, no log p-value is below n times this."""
        return math.log(self.tail.distribution_of(0).weights[-1])

    def token_scores(self, pivots: Tensor, classes: Tensor | None = None) -> Tensor:
        """Score float64 pivots `(...)`, or `(..., 2)` with a second pivot, which lie strictly inside (0, 1)."""
        token_classes = 0 if classes is None else classes
        if self._chance is None:
            return self._score(pivots, token_classes)
        first, second = (self._score(column, token_classes) for column in pivots.unbind(-1))
        return self._rule.combine(first, second, self._chance)

    def conclude(self, sums: Tensor, counts: Tensor, device: torch.device) -> PivotTests:
        """Return the tests of `log_tail` as tensors on `device`. It runs on the host, from a few numbers a text."""
        on_host = torch.cat([sums[:, None], counts], dim=1).cpu().numpy()
        log_p = self.log_tail(on_host[:, 1:].astype(np.int64), on_host[:, 0])
        fields = sums, torch.from_numpy(np.exp(log_p)), torch.from_numpy(log_p), counts.sum(-1)
        return PivotTests(*(result_on(device, field) for field in fields))

    def log_tail(self, counts: Array, sums: Array) -> Array:
        """Return log P(sum ≥ `sums[i]`) under the null, for `counts[i, k]` tokens of class k."""
        exact = self._rule.exact_log_tail if self._chance is None else self._rule.exact_pair_log_tail(self._chance)
        if len(sums) and (np.count_nonzero(counts) == counts.size or counts.any(-1).all()):
            return exact(counts[:, 0], sums) if exact else self.tail(counts, sums)
        log_p = np.zeros(len(sums))
        if (scored := counts.any(-1)).any():
            log_p[scored] = self.log_tail(counts[scored], sums[scored])
        return log_p

    def count(self, classes: Array) -> Array:
        """Return the number of terms in each class; −1 stands for no term."""
        return np.bincount(classes.ravel() + 1, minlength=self.num_classes + 1)[1:]

    def per_token(self, classes: Array, statistic: Callable[[ScoreDistribution], float]) -> Array:
        """Sum a statistic of the null distributions over each token's terms, whose `classes` are `(tokens, terms)`."""
        values = np.zeros(self.num_classes + 1)
        for token_class in np.flatnonzero(self.count(classes)):
            values[token_class] = statistic(self.tail.distribution_of(int(token_class)))
        return np.asarray(values[classes].sum(-1))

    def _score(self, pivots: Tensor, classes: Tensor | int) -> Tensor:
        return self._rule.score(pivots) if self._class_scores is None else self._class_scores(pivots, classes)

    def _null_distribution(self, token_class: int) -> ScoreDistribution:
        distribution = ScoreDistribution.of(partial(self._score, classes=token_class), self._rule.distribution)
        if self._chance is None:
            return distribution
        return distribution.paired(partial(self._rule.combine, chance=self._chance))

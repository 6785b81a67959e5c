"""From pivots to a score and a p-value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hf_watermark._util.devices import result_on, with_float64
from hf_watermark._util.validation import fraction
from hf_watermark.stats.arrays import Array, Score
from hf_watermark.stats.by_name import make_rule
from hf_watermark.stats.discrete import ScoreLaw
from hf_watermark.stats.rule import PRIOR, Rule
from hf_watermark.stats.tables import EDGE
from hf_watermark.stats.tails import SumTail


@dataclass(frozen=True)
class PivotTests:
    """One test for each sequence of pivots. `log_p_value` is a natural logarithm, and always finite."""

    score: Tensor
    p_value: Tensor
    log_p_value: Tensor
    num_scored_tokens: Tensor


class SumTest:
    """A rule with its null law.

    Args:
        key_b_probability: if set, each token has two pivots, and the second is the marked one with this chance.
        class_scores: replaces the rule's score by one that depends on each token's class, of `num_classes`.
        has_even_classes: the classes are about equally common in any text, so one search suits all texts.
    """

    def __init__(
        self,
        rule: Rule,
        key_b_probability: float | None = None,
        class_scores: Callable[[Tensor, Tensor | int], Tensor] | None = None,
        num_classes: int = 1,
        *,
        has_even_classes: bool = False,
    ) -> None:
        self._rule = rule
        self._chance = key_b_probability
        self._class_scores = class_scores
        self.num_classes = num_classes
        self.has_even_classes = has_even_classes

    @cached_property
    def tail(self) -> SumTail:
        return SumTail(self._null_law, self.num_classes)

    def token_scores(self, pivots: Tensor, classes: Tensor | None = None) -> Tensor:
        """Score float64 pivots `(...)`, or `(..., 2)` with two keys, which lie strictly inside (0, 1)."""
        kinds = 0 if classes is None else classes
        if self._chance is None:
            return self._score(pivots, kinds)
        return self._rule.combine(self._score(pivots[..., 0], kinds), self._score(pivots[..., 1], kinds), self._chance)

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

    def per_token(self, classes: Array, statistic: Callable[[ScoreLaw], float]) -> Array:
        """Sum a statistic of the null laws over each token's terms, whose `classes` are `(tokens, terms)`."""
        values = np.zeros(self.num_classes + 1)
        for kind in np.flatnonzero(self.count(classes)):
            values[kind] = statistic(self.tail.law_of(int(kind)))
        return np.asarray(values[classes].sum(-1))

    def _score(self, pivots: Tensor, classes: Tensor | int) -> Tensor:
        return self._rule.score(pivots) if self._class_scores is None else self._class_scores(pivots, classes)

    def _null_law(self, kind: int) -> ScoreLaw:
        law = ScoreLaw.of(partial(self._score, classes=kind), self._rule.law)
        return law if self._chance is None else law.paired(partial(self._rule.combine, chance=self._chance))


def sum_test(
    scheme: str, rule: str | Score, delta: float | None, key_b_probability: float | None = None, prior: int = PRIOR
) -> SumTest:
    """Return the test for these settings. Named rules share their tables; a user's function may have changed."""
    made = make_rule(scheme, rule, delta)
    if callable(rule):
        return SumTest(made, key_b_probability)
    return _named_test(scheme, rule, made.delta, key_b_probability, prior)


@lru_cache(maxsize=32)
def _named_test(scheme: str, rule: str, delta: float | None, key_b_probability: float | None, prior: int) -> SumTest:
    return SumTest(make_rule(scheme, rule, delta, prior), key_b_probability)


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
        rule: a rule's name, or your own score h: a function on float64 tensors, element by element.
        delta: Δ for `optimal`; None averages over Δ. Other rules do not use it.
        mask: `(..., length)`, true at the pivots that count.
        key_b_probability: for vLLM's two keys. `pivots` is then `(..., length, 2)`.

    Returns:
        `score`, `p_value`, `log_p_value` and `num_scored_tokens`, each `(...)`, on the pivots' device.
    """
    key_b_probability = None if key_b_probability is None else fraction(key_b_probability, "key_b_probability")
    test = sum_test(scheme, rule, delta, key_b_probability)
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
        raise ValueError("Pivots must lie in [0, 1] and not be NaN. For inverse transform, pass |U − label| itself.")

    scores = test.token_scores(values.clamp_(EDGE, 1 - EDGE)) if values.numel() else counted.double()
    # A running sum adds in the order that a detector does, whatever the padding.
    sums = torch.nn.functional.pad(scores.masked_fill(~counted, 0), (1, 0)).cumsum(-1)[..., -1]
    tests = test.conclude(sums.flatten(), counted.sum(-1).reshape(-1, 1), given.device)
    return PivotTests(*(field.reshape(shape[:-1]) for field in vars(tests).values()))

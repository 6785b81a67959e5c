"""What is needed of the law of a scheme's pivot, without and with a watermark."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from hf_watermark.stats.arrays import Array

# Keeps the inverse scheme's optimal score finite beyond 1 − Δ. The paper's authors use the same value.
INVERSE_FLOOR = 1e-6


class ModelError(NamedTuple):
    """`shrink` times the true logit is logistic, of scale `spread`, around max(the model's logit, lowest) + shift."""

    shrink: float
    spread: float
    shift: float = 0.0
    lowest: float = -math.inf


class PivotLaw(ABC):
    """A family of laws, indexed by a step's *certainty* c in (0, 1]. At c = 1 there was no choice: that is the null."""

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
    law: PivotLaw, pivots: Tensor, parts: list[tuple[float, float]], floor: float = INVERSE_FLOOR
) -> Tensor:
    """Return the log-likelihood ratio of a mixture of (certainty, weight) against the null."""
    certainty, weight = pivots.new_tensor(parts).unbind(-1)
    return torch.logsumexp(law.log_ratio(pivots[..., None], certainty, floor) + weight.log(), dim=-1)

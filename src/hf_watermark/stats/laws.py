"""The laws of each scheme's pivot, without and with a watermark."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hf_watermark._util.validation import fraction, look_up, whole_number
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


class GumbelLaw(PivotLaw):
    """Given that a token of probability c was chosen, its pivot is U^c."""

    certainty_is_probability = True
    model_error = (ModelError(0.75, 0.66), ModelError(0.9, 0.44))

    def null_quantile(self, level: Tensor) -> Tensor:
        return level

    def log_ratio(self, pivots: Tensor, certainty: Tensor, floor: float = INVERSE_FLOOR) -> Tensor:
        return (1 - certainty) / certainty * pivots.log() - certainty.log()

    def least_favorable(self, delta: float) -> list[tuple[float, float]]:
        top = 1 - delta
        # The slack keeps 1 / (1 − 2/3) = 2.9999999999999996 from losing a whole token.
        count = math.floor(1 / top * (1 + 1e-12))
        rest = 1 - count * top if count > 1 else delta
        return [(top, count * top), (rest, rest)] if rest > 1e-11 or count == 1 else [(top, 1.0)]

    def null_cdf(self, r: Array, vocab_size: int | None) -> Array:
        return r

    def alternative_cdf(self, r: Array, probabilities: Array) -> Array:
        possible = probabilities[probabilities > 0]
        return np.asarray(r[..., None] ** (1 / possible) @ possible)


class InverseLaw(PivotLaw):
    """For a large vocabulary the pivot is triangular on (0, c).

    The paper shows this for one large probability c. For any P, c = sqrt(Σ P²) gives the right mean square.
    """

    certainty_is_probability = False
    model_error = (ModelError(0.67, 0.95, shift=1.0, lowest=-1.0), ModelError(0.9, 0.7, shift=0.2, lowest=-2.5))

    def null_quantile(self, level: Tensor) -> Tensor:
        return level / (1 + (1 - level).sqrt())

    def log_ratio(self, pivots: Tensor, certainty: Tensor, floor: float = INVERSE_FLOOR) -> Tensor:
        marked = (1 - pivots / certainty).clamp_min(floor)
        return (marked / (1 - pivots).clamp_min(floor)).log() - certainty.log()

    def least_favorable(self, delta: float) -> list[tuple[float, float]]:
        return [(1 - delta, 1.0)]

    def null_cdf(self, r: Array, vocab_size: int | None) -> Array:
        if vocab_size is None:
            return np.asarray(r * (2 - r))
        # Σ_i min(r, η_i) over the evenly spaced η, twice by symmetry.
        below = np.minimum(np.floor(r * (vocab_size - 1)) + 1, vocab_size)
        return np.asarray((below * (below - 1) / (vocab_size - 1) + 2 * (vocab_size - below) * r) / vocab_size)

    def alternative_cdf(self, r: Array, probabilities: Array) -> Array:
        return self.null_cdf(np.minimum(r / probabilities.max(), 1), None)


LAWS: dict[str, PivotLaw] = {
    "gumbel": GumbelLaw(),
    "inverse": InverseLaw(),
}


def null_cdf(r: ArrayLike, *, scheme: str = "gumbel", vocab_size: int | None = None) -> Array:
    """Return P(pivot ≤ r) in unmarked text, shaped like `r`.

    Gumbel-max: r. Inverse transform: 1 − (1 − r)², which is exact for this package's pivots and the limit for the
    paper's. With `vocab_size`, the paper's finite law:
    the mean over η = i / (|W| − 1) of min(η + r, 1) − max(η − r, 0).
    """
    if vocab_size is not None:
        whole_number(vocab_size, "vocab_size", 2)
    return look_up(LAWS, scheme, "scheme").null_cdf(np.clip(np.asarray(r, float), 0, 1), vocab_size)


def alternative_cdf(r: ArrayLike, probabilities: ArrayLike, *, scheme: str = "gumbel") -> Array:
    """Return P(pivot ≤ r), shaped like `r`, for a marked token drawn from `probabilities` `(vocabulary,)`.

    Gumbel-max: Σ_w P_w r^(1/P_w), exactly. Inverse transform: 1 − (1 − r / max P)², the limit for a large
    vocabulary in which all other probabilities are small.
    """
    distribution = np.asarray(probabilities, float)
    if distribution.ndim != 1 or (distribution < 0).any() or not math.isclose(distribution.sum(), 1, abs_tol=1e-4):
        raise ValueError("probabilities must be one row of non-negative numbers that sum to 1.")
    return look_up(LAWS, scheme, "scheme").alternative_cdf(np.clip(np.asarray(r, float), 0, 1), distribution)


def least_favorable_distribution(delta: float) -> Array:
    """Return the distribution with max P ≤ 1 − Δ whose Gumbel-max mark is hardest to detect.

    It is ⌊1 / (1 − Δ)⌋ times 1 − Δ, and then the remainder, if any.
    """
    parts = LAWS["gumbel"].least_favorable(fraction(delta, "delta"))
    return np.concatenate([np.full(round(weight / probability), probability) for probability, weight in parts])


def mixture_log_ratio(
    law: PivotLaw, pivots: Tensor, parts: list[tuple[float, float]], floor: float = INVERSE_FLOOR
) -> Tensor:
    """Return the log-likelihood ratio of a mixture of (certainty, weight) against the null."""
    certainty, weight = pivots.new_tensor(parts).unbind(-1)
    return torch.logsumexp(law.log_ratio(pivots[..., None], certainty, floor) + weight.log(), dim=-1)

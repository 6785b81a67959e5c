"""What a scheme is: a decoder S(P, ζ) and a pivot Y(w, ζ), both of a step's noise ζ, and the tests of Y."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from hf_watermark.formats.base import Key
from hf_watermark.formats.native import uniforms_at
from hf_watermark.stats.rule import EDGE, PivotDistribution, Rule


class Noise(Protocol):
    """The ζ of a batch of steps: a uniform number for every token, and one for the step. All are float64 in (0, 1)."""

    def token_uniforms(self, tokens: Tensor) -> Tensor:
        """Return the uniforms `(rows, n)` of `tokens` `(rows, n)` or `(n,)`, as a new tensor."""

    def step_uniform(self) -> Tensor:
        """Return U, `(rows, 1)`."""


@dataclass(frozen=True)
class KeyedNoise:
    """The noise of the steps whose contexts gave `seeds` `(..., candidates, words)`."""

    key: Key
    seeds: Tensor

    def token_uniforms(self, tokens: Tensor) -> Tensor:
        return self.key.token_uniforms(self.seeds, tokens)

    def step_uniform(self) -> Tensor:
        return self.key.step_uniform(self.seeds)


@dataclass(frozen=True)
class VariedNoise:
    """Keyed noise mixed with fresh: U′ = Φ(√(1 − v) Φ⁻¹(U) + √v η), for a standard normal η and v = `variety`.

    U′ is uniform too, so every token keeps its probability. η is a function of `fresh` `(rows, 1)` and the token.
    The variety is one number, or one for each row `(rows, 1)`.
    """

    keyed: KeyedNoise
    fresh: Tensor
    variety: float | Tensor

    def token_uniforms(self, tokens: Tensor) -> Tensor:
        return self.keyed.token_uniforms(tokens)

    def step_uniform(self) -> Tensor:
        return self.keyed.step_uniform()

    def _mixed(self, uniforms: Tensor, places: Tensor) -> Tensor:
        normal: Tensor = torch.special.ndtri(uniforms).mul_((1 - self.variety) ** 0.5)
        fresh_normal = torch.special.ndtri(uniforms_at(self.fresh, places))
        if isinstance(self.variety, Tensor):
            normal.addcmul_(fresh_normal, self.variety.sqrt())
        else:
            normal.add_(fresh_normal, alpha=math.sqrt(self.variety))
        del fresh_normal  # It is as large as the logits, in float64.
        # Within the range of the native uniforms, so that no logarithm is infinite and a scheme's reach holds.
        mixed = normal.mul_(-math.sqrt(0.5)).erfc_().mul_(0.5).clamp_(EDGE, 1 - EDGE)
        return mixed.where(self.variety > 0, uniforms) if isinstance(self.variety, Tensor) else mixed


class VariedTokenUniforms(VariedNoise):
    def token_uniforms(self, tokens: Tensor) -> Tensor:
        return self._mixed(self.keyed.token_uniforms(tokens), tokens)


class VariedStepUniform(VariedNoise):
    def step_uniform(self) -> Tensor:
        return self._mixed(self.keyed.step_uniform(), torch.zeros_like(self.fresh))


class Scheme(ABC):
    name: ClassVar[str]
    # A token whose logit lies this far below the row's largest cannot be chosen.
    reach: ClassVar[float]
    # The part of the noise that `variety` mixes.
    varied: ClassVar[type[VariedNoise]]
    distribution: ClassVar[PivotDistribution]
    # By name. The default, "optimal", must be among them.
    rules: ClassVar[dict[str, type[Rule]]]
    # With a helper model: how many of a token's alternatives have their uniforms looked at, and how many pivots result.
    num_alternatives: ClassVar[int] = 0
    num_terms: ClassVar[int] = 1
    # The name of its module in `generation/kernels/`, if it has one.
    kernel: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        # A kernel repeats the formulas of the class that offers it, and a subclass may have others.
        cls.kernel = vars(cls).get("kernel")

    @abstractmethod
    def decode(self, logits: Tensor, tokens: Tensor, noise: Noise) -> Tensor:
        """Return each row's chosen column `(rows,)`, from the float64 `logits` `(rows, n)` of `tokens`, at most 0."""

    @abstractmethod
    def pivot(self, tokens: Tensor, noise: Noise) -> Tensor:
        """Return the pivots of the tokens that were written."""

    def evidence(self, pivots: Tensor) -> Tensor:
        """Return what pacing is to count of each pivot: a score of about the shape that the default detector's have.

        In unmarked text its mean is 0, and its variance about 1.
        """
        raise NotImplementedError(f"The {self.name} scheme cannot pace cold requests.")

    def informed_pivots(self, tokens: Tensor, estimated: Tensor, noise: Noise) -> Tensor:
        """Return pivots `(..., terms, candidates)` for a token and its alternatives `(..., 1 + alternatives, 1)`.

        A helper model gives them the `estimated` probabilities. Whatever those are, the null distribution must hold.
        """
        return self.pivot(tokens, noise)

    def certainties(self, estimated: Tensor, true: Tensor, others: Tensor) -> Tensor:
        """Return those pivots' certainties `(..., terms)`, from the estimated and the true probabilities
        `(..., 1 + alternatives)`, and the sum of the squares of all other true probabilities `(..., 1)`.
        """
        return true

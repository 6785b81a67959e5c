"""What a scheme is: a decoder S(P, ζ) and a pivot Y(w, ζ), both of a step's noise ζ, and the tests of Y."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from hf_watermark.schemes.noise import Noise, VariedNoise
from hf_watermark.scoring.rule import PivotDistribution, Rule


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

    @abstractmethod
    def decode(self, logits: Tensor, tokens: Tensor, noise: Noise) -> Tensor:
        """Return each row's chosen column `(rows,)`, from the float64 `logits` `(rows, n)` of `tokens`, at most 0."""

    @abstractmethod
    def pivot(self, tokens: Tensor, noise: Noise) -> Tensor:
        """Return the pivots of the tokens that were written."""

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

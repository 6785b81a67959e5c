"""What a scheme is: a decoder S(P, ζ) and a pivot Y(w, ζ), both of a step's noise ζ, and the tests of Y."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from hf_watermark.schemes.noise import Noise, VariedNoise
from hf_watermark.scoring.rule import PivotLaw, Rule


class Scheme(ABC):
    name: ClassVar[str]
    # A token whose logit lies this far below the row's largest cannot be chosen.
    reach: ClassVar[float]
    # The part of the noise that `variety` mixes.
    varied: ClassVar[type[VariedNoise]]
    law: ClassVar[PivotLaw]
    # By name. The default, "optimal", must be among them.
    rules: ClassVar[dict[str, type[Rule]]]
    # With a helper model: how many of a token's rivals have their labels looked at, and how many pivots result.
    num_rivals: ClassVar[int] = 0
    num_terms: ClassVar[int] = 1

    @abstractmethod
    def decode(self, logits: Tensor, tokens: Tensor, noise: Noise) -> Tensor:
        """Return each row's chosen column `(rows,)`, from the float64 `logits` `(rows, n)` of `tokens`, at most 0."""

    @abstractmethod
    def pivot(self, tokens: Tensor, noise: Noise) -> Tensor:
        """Return the pivots of the tokens that were written."""

    def informed_pivots(self, tokens: Tensor, believed: Tensor, noise: Noise) -> Tensor:
        """Return pivots `(..., terms, candidates)` for a token and its rivals `(..., 1 + rivals, 1)`, to which a
        helper model gives the `believed` probabilities. Whatever those are, the null law must hold.
        """
        return self.pivot(tokens, noise)

    def certainties(self, believed: Tensor, true: Tensor, others: Tensor) -> Tensor:
        """Return those pivots' certainties `(..., terms)`, from the believed and the true probabilities
        `(..., 1 + rivals)`, and the sum of the squares of all other true probabilities `(..., 1)`.
        """
        return true

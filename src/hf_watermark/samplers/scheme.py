"""What a scheme is: a decoder S(P, ζ) and a pivot Y(w, ζ), both of a step's noise ζ."""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol

from torch import Tensor

from hf_watermark.samplers.noise import VariedNoise


class Noise(Protocol):
    """The ζ of a batch of steps: a label for every token, and one more uniform number. All are float64 in (0, 1)."""

    def labels(self, tokens: Tensor) -> Tensor:
        """Return the labels `(rows, n)` of `tokens` `(rows, n)` or `(n,)`, as a new tensor."""

    def uniform(self) -> Tensor:
        """Return U, `(rows, 1)`."""


class Scheme(ABC):
    name: ClassVar[str]
    # A token whose logit lies this far below the row's largest cannot be chosen.
    reach: ClassVar[float]
    # The part of the noise that `variety` mixes.
    varied: ClassVar[type[VariedNoise]]

    @abstractmethod
    def decode(self, logits: Tensor, tokens: Tensor, noise: Noise) -> Tensor:
        """Return each row's chosen column `(rows,)`, from the float64 `logits` `(rows, n)` of `tokens`, at most 0."""

    @abstractmethod
    def pivot(self, tokens: Tensor, noise: Noise) -> Tensor:
        """Return the pivots of the tokens that were written."""

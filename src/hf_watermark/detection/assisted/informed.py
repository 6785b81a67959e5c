"""What each scheme makes of the labels of a token's rivals, once a model has named them."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from hf_watermark.samplers.scheme import Noise
from hf_watermark.stats.laws import LAWS


class InformedPivots(ABC):
    # How many of a token's rivals have their labels looked at, and how many pivots result.
    num_rivals: ClassVar[int]
    num_terms: ClassVar[int]

    @abstractmethod
    def pivots(self, tokens: Tensor, believed: Tensor, noise: Noise) -> Tensor:
        """Return pivots `(..., terms, candidates)` for a token and its rivals `(..., 1 + rivals, 1)`, to which a
        model gives the `believed` probabilities. Whatever those are, the null law must hold.
        """

    @abstractmethod
    def certainties(self, believed: Tensor, true: Tensor, others: Tensor) -> Tensor:
        """Return those pivots' certainties `(..., terms)`, from the believed and the true probabilities
        `(..., 1 + rivals)`, and the sum of the squares of all other true probabilities `(..., 1)`.
        """


class _GumbelMax(InformedPivots):
    """A strong rival that lost must have had a low label, so its label is evidence too."""

    num_rivals, num_terms = 2, 3

    def pivots(self, tokens: Tensor, believed: Tensor, noise: Noise) -> Tensor:
        return noise.labels(tokens)

    def certainties(self, believed: Tensor, true: Tensor, others: Tensor) -> Tensor:
        return true


class _InverseTransform(InformedPivots):
    """The label is only a rough guess at where the token lies in the running sum. The labels of its rivals tell
    which of them came first, and so give a better one.
    """

    num_rivals, num_terms = 16, 1

    def pivots(self, tokens: Tensor, believed: Tensor, noise: Noise) -> Tensor:
        labels = noise.labels(tokens)
        label, own = labels[..., :1, :], believed[..., :1, :]
        ahead = (labels[..., 1:, :] < label).double() - label
        guess = (label + (believed[..., 1:, :] * ahead).sum(-2, keepdim=True) + own * (0.5 - label)).clamp(0, 1)
        distance = (noise.uniform() - guess).abs()
        # In unmarked text U is independent of the guess, so the chance of coming this close is uniform.
        chance = (guess + distance).clamp_max(1) - (guess - distance).clamp_min(0)
        return torch.where(own > 0, LAWS["inverse"].null_quantile(chance), distance)

    def certainties(self, believed: Tensor, true: Tensor, others: Tensor) -> Tensor:
        # The root of the guess's mean squared error in marked text over that in unmarked text.
        def error(own: Tensor | float, rivals: Tensor | float) -> Tensor:
            of_rivals = (believed[..., 1:] - rivals).square().sum(-1, keepdim=True)
            return of_rivals + ((believed[..., :1] - own).square() + own * own) / 2

        return ((error(true[..., :1], true[..., 1:]) + others) / error(1.0, 0.0)).sqrt()


INFORMED_PIVOTS: dict[str, InformedPivots] = {"gumbel": _GumbelMax(), "inverse": _InverseTransform()}

"""The tests of transformers' own watermarks. Their formats' uniforms are the pivots, uniform in unmarked text."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any, NoReturn

import numpy as np
import torch
from scipy import special
from torch import Tensor

from hf_watermark.formats.of_transformers import green_share
from hf_watermark.schemes.base import Noise, Scheme
from hf_watermark.schemes.gumbel import GumbelDistribution
from hf_watermark.stats.rule import Rule
from hf_watermark.stats.sum_test import SumTest
from hf_watermark.stats.tails import log_binomial_above

# Only its null is used.
_UNIFORM = GumbelDistribution()


class TransformersScheme(Scheme):
    def decode(self, logits: Tensor, tokens: Tensor, noise: Noise) -> NoReturn:
        raise ValueError("This is one of transformers' own watermarks. To mark text, give its config to generate().")

    def pivot(self, tokens: Tensor, noise: Noise) -> Tensor:
        return noise.token_uniforms(tokens)

    @abstractmethod
    def test(self, settings: Mapping[str, Any]) -> SumTest: ...


class GreenList(TransformersScheme):
    """The count of green tokens is the most powerful score, whatever the bias, and has a binomial tail."""

    name = "green-list"

    def test(self, settings: Mapping[str, Any]) -> SumTest:
        return _count_test(green_share(settings))


class SynthId(TransformersScheme):
    """The score is Φ⁻¹ of the rank, so a sum has a normal tail for any number of tokens and any table."""

    name = "synthid"

    def test(self, settings: Mapping[str, Any]) -> SumTest:
        return _NORMAL_TEST


class _GreenCount(Rule):
    def __init__(self, share: float) -> None:
        super().__init__(_UNIFORM, None)
        self._share, self.exact_log_tail = share, partial(log_binomial_above, chance=share)

    def score(self, pivots: Tensor) -> Tensor:
        return (pivots > 1 - self._share).to(pivots.dtype)


@lru_cache(32)
def _count_test(share: float) -> SumTest:
    return SumTest(_GreenCount(share))


class _NormalScore(Rule):
    exact_log_tail = staticmethod(lambda n, total: special.log_ndtr(-total / np.sqrt(n)))

    def score(self, pivots: Tensor) -> Tensor:
        return torch.special.ndtri(pivots)  # type: ignore[no-any-return]


_NORMAL_TEST = SumTest(_NormalScore(_UNIFORM, None))

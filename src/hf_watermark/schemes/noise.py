"""The noise that a key gives, alone or mixed with fresh noise."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from hf_watermark.formats.base import Format
from hf_watermark.formats.splitmix import uniforms_at
from hf_watermark.scoring.rule import EDGE


class Noise(Protocol):
    """The ζ of a batch of steps: a uniform for every token, and one more uniform number. All are float64 in (0, 1)."""

    def token_uniforms(self, tokens: Tensor) -> Tensor:
        """Return the uniforms `(rows, n)` of `tokens` `(rows, n)` or `(n,)`, as a new tensor."""

    def step_uniform(self) -> Tensor:
        """Return U, `(rows, 1)`."""


@dataclass(frozen=True)
class KeyedNoise:
    """The noise of the steps whose contexts gave `seeds` `(..., candidates, words)`."""

    format: Format
    seeds: Tensor

    def token_uniforms(self, tokens: Tensor) -> Tensor:
        return self.format.token_uniforms(self.seeds, tokens)

    def step_uniform(self) -> Tensor:
        return self.format.step_uniform(self.seeds)


@dataclass(frozen=True)
class VariedNoise:
    """Keyed noise mixed with fresh: U′ = Φ(√(1 − v) Φ⁻¹(U) + √v η), for a standard normal η and v = `variety`.

    U′ is uniform too, so every token keeps its probability. η is a function of `fresh` `(rows, 1)` and the token.
    """

    keyed: KeyedNoise
    fresh: Tensor
    variety: float

    def token_uniforms(self, tokens: Tensor) -> Tensor:
        return self.keyed.token_uniforms(tokens)

    def step_uniform(self) -> Tensor:
        return self.keyed.step_uniform()

    def _mixed(self, uniforms: Tensor, places: Tensor) -> Tensor:
        normal: Tensor = torch.special.ndtri(uniforms).mul_(math.sqrt(1 - self.variety))
        normal.add_(torch.special.ndtri(uniforms_at(self.fresh, places)), alpha=math.sqrt(self.variety))
        # Within the range of the native uniforms, so that no logarithm is infinite and a scheme's reach holds.
        return normal.mul_(-math.sqrt(0.5)).erfc_().mul_(0.5).clamp_(EDGE, 1 - EDGE)


class VariedTokenUniforms(VariedNoise):
    def token_uniforms(self, tokens: Tensor) -> Tensor:
        return self._mixed(self.keyed.token_uniforms(tokens), tokens)


class VariedStepUniform(VariedNoise):
    def step_uniform(self) -> Tensor:
        return self._mixed(self.keyed.step_uniform(), torch.zeros_like(self.fresh))

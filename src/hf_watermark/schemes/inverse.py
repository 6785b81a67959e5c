"""The inverse-transform scheme: its pivot's distribution, its rules and its decoder."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.schemes.base import Noise, Scheme, VariedStepUniform
from hf_watermark.stats.rule import INVERSE_FLOOR, ModelError, Optimal, PivotDistribution, Rule

# The standard deviation of a uniform number's square.
EVIDENCE_SPREAD = (4 / 45) ** 0.5


class InverseDistribution(PivotDistribution):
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


class InverseOptimal(Optimal):
    """log(max(1 − r / (1 − Δ), floor) / ((1 − Δ)(1 − r)))."""

    lowest_logit, exponent = -3.0, 2.2


class Negative(Rule):
    """−r."""

    def score(self, pivots: Tensor) -> Tensor:
        return -pivots


class InverseTransform(Scheme):
    name = "inverse"
    # Beyond this, exp() is 0 in float64.
    reach = 746.0
    varied = VariedStepUniform
    distribution = InverseDistribution()
    rules: ClassVar = {"optimal": InverseOptimal, "negative": Negative}
    num_alternatives = 16
    kernel = "inverse"

    def decode(self, logits: Tensor, tokens: Tensor, noise: Noise) -> Tensor:
        order = noise.token_uniforms(tokens).argsort(dim=-1, stable=True)
        weights = logits.exp().gather(1, order)
        # Rounding must never pick a weight of 0, nor fail to pick any.
        sums = weights.cumsum(-1).masked_fill_(weights == 0, -1.0)
        total = sums.amax(-1, keepdim=True)
        passed = (sums > noise.step_uniform() * total) | (sums == total)
        return order.gather(1, passed.to(torch.uint8).argmax(-1, keepdim=True))[:, 0]

    def pivot(self, tokens: Tensor, noise: Noise) -> Tensor:
        return noise.token_uniforms(tokens).sub_(noise.step_uniform()).abs_()

    def evidence(self, pivots: Tensor) -> Tensor:
        """−q², standardised, where q is the chance that an unmarked token's pivot is as small."""
        return (1 / 3 - (pivots * (2 - pivots)).square_()).div_(EVIDENCE_SPREAD)

    def informed_pivots(self, tokens: Tensor, estimated: Tensor, noise: Noise) -> Tensor:
        # A token's uniform only hints at where it lies in the running sum of probabilities. The uniforms of its
        # alternatives tell which of them came before it.
        uniforms = noise.token_uniforms(tokens)
        uniform, of_token = uniforms[..., :1, :], estimated[..., :1, :]
        ahead = (uniforms[..., 1:, :] < uniform).double() - uniform
        of_alternatives = (estimated[..., 1:, :] * ahead).sum(-2, keepdim=True)
        guess = (uniform + of_alternatives + of_token * (0.5 - uniform)).clamp(0, 1)
        distance = (noise.step_uniform() - guess).abs()
        # In unmarked text U is independent of the guess, so the chance of coming this close is uniform.
        chance = (guess + distance).clamp_max(1) - (guess - distance).clamp_min(0)
        return torch.where(of_token > 0, self.distribution.null_quantile(chance), distance)

    def certainties(self, estimated: Tensor, true: Tensor, others: Tensor) -> Tensor:
        # The root of the guess's mean squared error in marked text over that in unmarked text.
        def error(of_token: Tensor | float, alternatives: Tensor | float) -> Tensor:
            of_alternatives = (estimated[..., 1:] - alternatives).square().sum(-1, keepdim=True)
            return of_alternatives + ((estimated[..., :1] - of_token).square() + of_token * of_token) / 2

        return ((error(true[..., :1], true[..., 1:]) + others) / error(1.0, 0.0)).sqrt()

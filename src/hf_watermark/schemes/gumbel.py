"""The Gumbel-max scheme: its pivot's distribution, its rules and its decoder."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.schemes.base import Noise, Scheme, VariedTokenUniforms
from hf_watermark.stats import tails
from hf_watermark.stats.rule import INVERSE_FLOOR, ModelError, Optimal, PivotDistribution, Rule

# The fitted scores level off where −log(1 − r) reaches this. Without the mark, it has this mean after the cap.
MOST_EVIDENCE = 6.0
MEAN_EVIDENCE = 1 - math.exp(-MOST_EVIDENCE)


class GumbelDistribution(PivotDistribution):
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


class GumbelOptimal(Optimal):
    """log(k r^(Δ / (1 − Δ)) + r^(D / (1 − D))), where k = ⌊1 / (1 − Δ)⌋ and D = k (1 − Δ)."""

    lowest_logit, exponent = -8.0, 0.5


class Aaronson(Rule):
    """−log(1 − r)."""

    exact_log_tail = staticmethod(tails.log_gamma_above)

    def score(self, pivots: Tensor) -> Tensor:
        return pivots.neg().log1p_().neg_()

    def combine(self, first: Tensor, second: Tensor, chance: float) -> Tensor:
        """The weighted mean, as vLLM has it."""
        return (1 - chance) * first + chance * second

    def exact_pair_log_tail(self, chance: float) -> Callable[[Array, Array], Array] | None:
        return (lambda n, total: tails.log_gamma_above(2 * n, 2 * total)) if chance == 0.5 else None


class Log(Rule):
    """log r."""

    exact_log_tail = staticmethod(lambda n, total: tails.log_gamma_below(n, -total))

    def score(self, pivots: Tensor) -> Tensor:
        return pivots.log()


class Indicator(Rule):
    """1 where r ≥ 1/e."""

    exact_log_tail = staticmethod(lambda n, total: tails.log_binomial_above(n, total, 1 - 1 / math.e))

    def score(self, pivots: Tensor) -> Tensor:
        return (pivots >= 1 / math.e).to(pivots.dtype)


class GumbelMax(Scheme):
    name = "gumbel"
    # Uniforms of at most 52 bits give Gumbel noise from -3.61 to 36.74.
    reach = 41.0
    varied = VariedTokenUniforms
    distribution = GumbelDistribution()
    rules: ClassVar = {"optimal": GumbelOptimal, "aaronson": Aaronson, "log": Log, "indicator": Indicator}
    # A strong alternative that lost must have had a low uniform, so its uniform is evidence too.
    num_alternatives, num_terms = 2, 3
    kernel = "gumbel"

    def decode(self, logits: Tensor, tokens: Tensor, noise: Noise) -> Tensor:
        # logit − log(−log U) orders tokens as log(U) / P does.
        return noise.token_uniforms(tokens).log_().neg_().log_().neg_().add_(logits).argmax(-1)

    def pivot(self, tokens: Tensor, noise: Noise) -> Tensor:
        return noise.token_uniforms(tokens)

    def evidence(self, pivots: Tensor) -> Tensor:
        """Aaronson's score up to a cap, less its mean."""
        return pivots.neg().log1p_().neg_().clamp_max_(MOST_EVIDENCE).sub_(MEAN_EVIDENCE)

"""The inverse-transform scheme."""

import torch
from torch import Tensor

from hf_watermark.samplers.base import Sampler
from hf_watermark.samplers.noise import VariedUniform
from hf_watermark.samplers.scheme import Noise, Scheme


class InverseTransform(Scheme):
    name = "inverse"
    # Beyond this, exp() is 0 in float64.
    reach = 746.0
    varied = VariedUniform

    def decode(self, logits: Tensor, tokens: Tensor, noise: Noise) -> Tensor:
        order = noise.labels(tokens).argsort(dim=-1, stable=True)
        weights = logits.exp().gather(1, order)
        # Rounding must never pick a weight of 0, nor fail to pick any.
        sums = weights.cumsum(-1).masked_fill_(weights == 0, -1.0)
        total = sums.amax(-1, keepdim=True)
        passed = (sums > noise.uniform() * total) | (sums == total)
        return order.gather(1, passed.to(torch.uint8).argmax(-1, keepdim=True))[:, 0]

    def pivot(self, tokens: Tensor, noise: Noise) -> Tensor:
        return noise.labels(tokens).sub_(noise.uniform()).abs_()


class InverseTransformSampler(Sampler):
    """Kuditipudi et al.'s inverse-transform watermark.

    Tokens are lined up by label, which is a uniform permutation. The decoder takes the first token at which the
    running sum of P passes a uniform U, and the pivot is |U − label|: it has the law 1 − (1 − r)² in unmarked
    text, and is closer to 0 in marked text.

    The arguments are those of `Watermark`.
    """

    _scheme = InverseTransform()

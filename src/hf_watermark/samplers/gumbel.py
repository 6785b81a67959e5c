"""The Gumbel-max scheme."""

from torch import Tensor

from hf_watermark.samplers.base import Sampler
from hf_watermark.samplers.noise import VariedLabels
from hf_watermark.samplers.scheme import Noise, Scheme


class GumbelMax(Scheme):
    name = "gumbel"
    # Labels of at most 52 bits give Gumbel noise from -3.61 to 36.74.
    reach = 41.0
    varied = VariedLabels

    def decode(self, logits: Tensor, tokens: Tensor, noise: Noise) -> Tensor:
        # logit − log(−log U) orders tokens as log(U) / P does.
        return noise.labels(tokens).log_().neg_().log_().neg_().add_(logits).argmax(-1)

    def pivot(self, tokens: Tensor, noise: Noise) -> Tensor:
        return noise.labels(tokens)


class GumbelMaxSampler(Sampler):
    """Aaronson's Gumbel-max watermark.

    Every token w has a label U_w, uniform on (0, 1). The decoder takes argmax_w log(U_w) / P_w, and the pivot
    is the chosen token's label: uniform in unmarked text, and closer to 1 in marked text.

    The arguments are those of `Watermark`.
    """

    _scheme = GumbelMax()

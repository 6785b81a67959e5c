"""The public sampler of the Gumbel-max scheme."""

from hf_watermark.samplers.base import Sampler
from hf_watermark.schemes.gumbel import GumbelMax


class GumbelMaxSampler(Sampler):
    """Aaronson's Gumbel-max watermark.

    Every token w has a uniform U_w, uniform on (0, 1). The decoder takes argmax_w log(U_w) / P_w, and the pivot
    is the chosen token's uniform: uniform in unmarked text, and closer to 1 in marked text.

    The arguments are those of `Watermark`.
    """

    _scheme = GumbelMax()

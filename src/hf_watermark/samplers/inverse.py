"""The public sampler of the inverse-transform scheme."""

from hf_watermark.samplers.base import Sampler
from hf_watermark.schemes.inverse import InverseTransform


class InverseTransformSampler(Sampler):
    """Kuditipudi et al.'s inverse-transform watermark.

    Tokens are lined up by uniform, which is a uniform permutation. The decoder takes the first token at which the
    running sum of P passes a uniform U, and the pivot is |U − uniform|: it follows 1 − (1 − r)² in unmarked
    text, and is closer to 0 in marked text.

    The arguments are those of `Watermark`.
    """

    _scheme = InverseTransform()

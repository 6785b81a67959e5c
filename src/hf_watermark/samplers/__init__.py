"""Schemes: each one's decoder and pivot."""

from hf_watermark.samplers.base import Sampler
from hf_watermark.samplers.gumbel import GumbelMaxSampler
from hf_watermark.samplers.inverse import InverseTransformSampler

SAMPLERS: dict[str, type[Sampler]] = {
    "gumbel": GumbelMaxSampler,
    "inverse": InverseTransformSampler,
}

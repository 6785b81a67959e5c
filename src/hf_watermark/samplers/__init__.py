"""Schemes: each one's decoder and pivot. `mark.py` puts one under a key."""

from hf_watermark.samplers.gumbel import GumbelMax
from hf_watermark.samplers.inverse import InverseTransform
from hf_watermark.samplers.scheme import Scheme

SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (GumbelMax(), InverseTransform())}

"""The schemes, one file each. A new one needs only its entry in `SCHEMES`."""

from collections import ChainMap

from hf_watermark.schemes import gumbel, inverse, of_transformers
from hf_watermark.schemes.base import Scheme

SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (gumbel.GumbelMax(), inverse.InverseTransform())}
# These can be detected, but not written.
OF_TRANSFORMERS = {scheme.name: scheme for scheme in (of_transformers.GreenList(), of_transformers.SynthId())}


ALL_SCHEMES = ChainMap[str, Scheme](SCHEMES, OF_TRANSFORMERS)  # type: ignore[arg-type]

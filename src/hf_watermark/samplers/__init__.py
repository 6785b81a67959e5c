"""Schemes: each one's decoder and pivot. `mark.py` puts one under a key."""

from typing import Any

from hf_watermark._util.validation import look_up
from hf_watermark.samplers.gumbel import GumbelMax
from hf_watermark.samplers.inverse import InverseTransform
from hf_watermark.samplers.mark import Mark
from hf_watermark.samplers.scheme import Scheme

SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (GumbelMax(), InverseTransform())}


def mark_for(
    key: Any,
    scheme: str = "gumbel",
    context_width: int = 4,
    warmup_tokens: int | None = None,
    format: str = "native",
    key_b: str | None = None,
    key_b_probability: float | None = None,
    variety: float | None = None,
) -> Mark:
    """Return what a `Watermark` with these arguments wraps."""
    return Mark.from_key(
        key,
        look_up(SCHEMES, scheme, "scheme"),
        context_width=context_width,
        format=format,
        key_b=key_b,
        key_b_probability=key_b_probability,
        warmup_tokens=warmup_tokens,
        variety=variety,
    )

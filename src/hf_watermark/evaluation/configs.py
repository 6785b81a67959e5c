"""The watermarks that measurements compare. Their keys are made from public seeds, never from a user's key."""

import random
from collections.abc import Callable
from typing import Any

from transformers import SynthIDTextWatermarkingConfig, WatermarkingConfig

from hf_watermark.watermark import Watermark

# The depth and the context of the example in transformers' documentation.
_SYNTHID_DEPTH = 9
_SYNTHID_NGRAM = 5


def our_key(seed: int) -> str:
    return f"public evaluation key {seed}"


def our_config(seed: int, scheme: Any, width: int) -> Watermark:
    return Watermark(our_key(seed), scheme, width)


def our_name(scheme: str, width: int) -> str:
    """Return what identifies texts of `our_config` in the cache."""
    return f"{scheme}/{width}/{our_config(0, scheme, width).variety}"


def green_list_config(seed: int) -> WatermarkingConfig:
    """transformers' defaults: a quarter of the vocabulary, a bias of 2 and one token of context."""
    return WatermarkingConfig(hashing_key=random.Random(seed).randrange(2**24, 2**31))


def synthid_config(seed: int) -> SynthIDTextWatermarkingConfig:
    keys = random.Random(seed).sample(range(2**16), _SYNTHID_DEPTH)
    return SynthIDTextWatermarkingConfig(keys=keys, ngram_len=_SYNTHID_NGRAM)


PEERS: dict[str, Callable[[int], Any]] = {"green-list": green_list_config, "synthid": synthid_config}

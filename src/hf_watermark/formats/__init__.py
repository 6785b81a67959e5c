"""Formats: the pseudorandom functions from (key, context, token) to a uniform number."""

from collections import ChainMap

from hf_watermark.formats.base import Key
from hf_watermark.formats.native import NativeKey
from hf_watermark.formats.of_transformers import GreenListKey, SynthIdKey, TransformersKey
from hf_watermark.formats.sglang import SGLangKey
from hf_watermark.formats.vllm import VllmKey

FORMATS: dict[str, type[Key]] = {format.name: format for format in (NativeKey, VllmKey, SGLangKey)}
_OF_TRANSFORMERS = (GreenListKey, SynthIdKey)
TRANSFORMERS_FORMATS: dict[str, type[TransformersKey]] = {format.name: format for format in _OF_TRANSFORMERS}
ALL_FORMATS = ChainMap[str, type[Key]](FORMATS, TRANSFORMERS_FORMATS)  # type: ignore[arg-type]

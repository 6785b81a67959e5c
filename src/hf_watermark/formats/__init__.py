"""Formats: the pseudorandom functions from (key, context, token) to a uniform number."""

from collections import ChainMap

from hf_watermark.formats.base import Format
from hf_watermark.formats.green_list import GreenListFormat
from hf_watermark.formats.native import NativeFormat
from hf_watermark.formats.of_transformers import TransformersFormat
from hf_watermark.formats.sglang import SGLangFormat
from hf_watermark.formats.synthid import SynthIdFormat
from hf_watermark.formats.vllm import VllmFormat

FORMATS: dict[str, type[Format]] = {format.name: format for format in (NativeFormat, VllmFormat, SGLangFormat)}
_OF_TRANSFORMERS = (GreenListFormat, SynthIdFormat)
TRANSFORMERS_FORMATS: dict[str, type[TransformersFormat]] = {format.name: format for format in _OF_TRANSFORMERS}
ALL_FORMATS = ChainMap[str, type[Format]](FORMATS, TRANSFORMERS_FORMATS)  # type: ignore[arg-type]

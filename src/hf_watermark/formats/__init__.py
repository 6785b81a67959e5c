"""Formats: the pseudorandom functions from (key, context, token) to a uniform number."""

from hf_watermark.formats.base import Format
from hf_watermark.formats.native import NativeFormat
from hf_watermark.formats.sglang import SGLangFormat
from hf_watermark.formats.vllm import VllmFormat

FORMATS: dict[str, type[Format]] = {kind.name: kind for kind in (NativeFormat, VllmFormat, SGLangFormat)}

"""Formats: the pseudorandom functions from (key, context, token) to a uniform number."""

from hf_watermark.formats.base import Format
from hf_watermark.formats.green_list import GreenListFormat
from hf_watermark.formats.native import NativeFormat
from hf_watermark.formats.of_transformers import TransformersFormat
from hf_watermark.formats.sglang import SGLangFormat
from hf_watermark.formats.synthid import SynthIdFormat
from hf_watermark.formats.vllm import VllmFormat
from hf_watermark.keys import SECOND_KEY_VARIABLE, key_from_environment

FORMATS: dict[str, type[Format]] = {kind.name: kind for kind in (NativeFormat, VllmFormat, SGLangFormat)}
TRANSFORMERS_FORMATS: dict[str, type[TransformersFormat]] = {
    kind.name: kind for kind in (GreenListFormat, SynthIdFormat)
}


def second_key(format: str | None, given: str | None) -> str | None:
    """Return the second key that was given, or else the environment's if the format takes one."""
    takes_one = format in FORMATS and FORMATS[format].takes_key_b
    return given or (key_from_environment(SECOND_KEY_VARIABLE) if takes_one else None)

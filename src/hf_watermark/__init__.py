"""Distortion-free text watermarks for Hugging Face transformers."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hf_watermark.detection.results import BatchDetection, Detection, Span
    from hf_watermark.detector import Detector
    from hf_watermark.generation.processor import WatermarkProcessor
    from hf_watermark.keyring import Keyring
    from hf_watermark.keys import derive_key, generate_key
    from hf_watermark.samplers.gumbel import GumbelMaxSampler
    from hf_watermark.samplers.inverse import InverseTransformSampler
    from hf_watermark.stats.testing import score_pivots
    from hf_watermark.watermark import Watermark

__all__ = [
    "BatchDetection",
    "Detection",
    "Detector",
    "GumbelMaxSampler",
    "InverseTransformSampler",
    "Keyring",
    "Span",
    "Watermark",
    "WatermarkProcessor",
    "derive_key",
    "generate_key",
    "score_pivots",
]

# Loaded on first use, so that `hf-watermark --help` need not wait for torch.
_HOMES = {
    "BatchDetection": "detection.results",
    "Detection": "detection.results",
    "Detector": "detector",
    "GumbelMaxSampler": "samplers.gumbel",
    "InverseTransformSampler": "samplers.inverse",
    "Keyring": "keyring",
    "Span": "detection.results",
    "Watermark": "watermark",
    "WatermarkProcessor": "generation.processor",
    "derive_key": "keys",
    "generate_key": "keys",
    "score_pivots": "stats.testing",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__

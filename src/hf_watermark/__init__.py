"""Distortion-free text watermarks for Hugging Face transformers."""

from importlib import import_module
from typing import TYPE_CHECKING

from hf_watermark import migrations

if TYPE_CHECKING:
    from hf_watermark.detection.results import Analysis, BatchDetection, Detection, NamedDetection, NamedSpan, Span
    from hf_watermark.detector import Detector
    from hf_watermark.generation.attachment import Attachment
    from hf_watermark.generation.processor import WatermarkProcessor
    from hf_watermark.keyring import Keyring
    from hf_watermark.keys import derive_key, generate_key
    from hf_watermark.marking.samplers import GumbelMaxSampler, InverseTransformSampler
    from hf_watermark.scoring.sum_test import PivotTests
    from hf_watermark.stats.by_name import score_pivots
    from hf_watermark.watermark import Watermark

__version__ = "0.3.0"

__all__ = [
    "Analysis",
    "Attachment",
    "BatchDetection",
    "Detection",
    "Detector",
    "GumbelMaxSampler",
    "InverseTransformSampler",
    "Keyring",
    "NamedDetection",
    "NamedSpan",
    "PivotTests",
    "Span",
    "Watermark",
    "WatermarkProcessor",
    "derive_key",
    "generate_key",
    "score_pivots",
]

# Loaded on first use, so that `hf-watermark --help` need not wait for torch.
_NAMES_IN = {
    "detection.results": ("Analysis", "BatchDetection", "Detection", "NamedDetection", "NamedSpan", "Span"),
    "detector": ("Detector",),
    "generation.attachment": ("Attachment",),
    "generation.processor": ("WatermarkProcessor",),
    "keyring": ("Keyring",),
    "keys": ("derive_key", "generate_key"),
    "marking.samplers": ("GumbelMaxSampler", "InverseTransformSampler"),
    "scoring.sum_test": ("PivotTests",),
    "stats.by_name": ("score_pivots",),
    "watermark": ("Watermark",),
}

migrations.serve_retired_modules()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_IN.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

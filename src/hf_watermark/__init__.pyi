from .detection.results import Analysis, BatchDetection, Detection, NamedDetection, NamedSpan, Span
from .detector import Detector
from .generation.attachment import Attachment
from .generation.decoding_step import DecodingStep
from .generation.processor import WatermarkProcessor
from .generation.samplers import GumbelMaxSampler, InverseTransformSampler
from .keyring import Keyring
from .keys import derive_key, generate_key
from .stats.sum_test import PivotTests
from .stats.theory import score_pivots
from .watermark import Watermark

__version__: str

__all__ = [
    "Analysis",
    "Attachment",
    "BatchDetection",
    "DecodingStep",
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

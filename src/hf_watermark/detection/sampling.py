"""The sampling settings that a text was, or will be, generated with."""

import math
from dataclasses import dataclass
from typing import Any

from hf_watermark._util.validation import fraction, whole_number


@dataclass(frozen=True)
class Sampling:
    """Temperature, top-k and top-p. None is "unknown" to a detector, and "off" to generation."""

    temperature: float | None = None
    top_k: int | None = None
    top_p: float | None = None

    def __post_init__(self) -> None:
        temperature = self.temperature
        if temperature is not None and not (isinstance(temperature, int | float) and 0 < temperature < math.inf):
            raise ValueError(f"temperature must be above 0, got {temperature!r}: greedy text cannot carry a mark.")
        if self.top_k is not None:
            whole_number(self.top_k, "top_k", 0)
        if self.top_p is not None:
            fraction(self.top_p, "top_p", one=True)

    def generate_arguments(self) -> dict[str, Any]:
        """Return the arguments that make `generate()` sample so, whatever the model's own defaults."""
        return {
            "do_sample": True,
            "num_beams": 1,
            "temperature": float(self.temperature or 1),
            "top_k": self.top_k or 0,
            "top_p": self.top_p or 1.0,
        }

    def warpers(self) -> Any:
        """Return the processors that `generate()` applies for these settings."""
        from transformers import LogitsProcessorList, TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

        warpers = LogitsProcessorList([TemperatureLogitsWarper(float(self.temperature or 1))])
        if self.top_k:
            warpers.append(TopKLogitsWarper(self.top_k))
        if self.top_p is not None and self.top_p < 1:
            warpers.append(TopPLogitsWarper(self.top_p))
        return warpers

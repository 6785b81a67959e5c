"""What a server marks with."""

from dataclasses import dataclass
from typing import Any

from hf_watermark.config.detector_config import DetectorConfig
from hf_watermark.detection.text.splitters import tokenizer_digest
from hf_watermark.generation.greedy import outcome
from hf_watermark.keys import Key
from hf_watermark.watermark import Watermark, watermark_of


@dataclass(frozen=True)
class Serving:
    """`tokenizer` is the digest of the saved detector's, if there is one. A pickle of this holds the key."""

    watermark: Watermark
    greedy: str
    tokenizer: str | None = None

    @classmethod
    def of(cls, config: DetectorConfig, key: Key, greedy: str) -> "Serving":
        outcome(greedy)
        (mark,), tokenizer = config.marks([key])
        return cls(watermark_of(mark), greedy, None if tokenizer is None else tokenizer_digest(tokenizer))

    def __str__(self) -> str:
        return f"Marking with {self.watermark!r}. Greedy requests {outcome(self.greedy)}."

    def check_tokenizer(self, of_model: Any) -> None:
        if self.tokenizer is not None and self.tokenizer != tokenizer_digest(of_model):
            raise ValueError("The model's tokenizer is not the detector's, which would miss the mark. Save a new one.")

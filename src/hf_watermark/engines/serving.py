"""What a server marks with."""

from dataclasses import dataclass
from typing import Any

from hf_watermark.config.detector_config import DetectorConfig
from hf_watermark.detection.text.splitters import tokenizer_digest
from hf_watermark.generation.greedy import near_ties, outcome
from hf_watermark.generation.narrowing import Narrowing
from hf_watermark.keys import Key
from hf_watermark.marking.mark import mark_of
from hf_watermark.watermark import Watermark, watermark_of


def default_policy(*, has_near_ties: bool) -> str:
    """A server refuses greedy requests, unless there are near-ties to sample them among."""
    return "sample" if has_near_ties else "raise"


@dataclass(frozen=True)
class Serving:
    """`tokenizer` is the digest of the saved detector's, if there is one. A pickle of this holds the key."""

    watermark: Watermark
    greedy: str
    tokenizer: str | None = None

    @classmethod
    def of(cls, config: DetectorConfig, key: Key, greedy: str | None) -> "Serving":
        if greedy:
            outcome(greedy)
        (mark,), tokenizer = config.with_environment().marks([key])
        policy = greedy or default_policy(has_near_ties=mark.options.near_ties is not None)
        return cls(watermark_of(mark), policy, None if tokenizer is None else tokenizer_digest(tokenizer))

    def __str__(self) -> str:
        start, of_greedy = f"Marking with {self.watermark!r}.", f"Greedy requests {outcome(self.greedy)}."
        if self.watermark.near_ties is None:
            return f"{start} {of_greedy}"
        among_ties = "requests are sampled among near-ties, which changes what the model writes."
        if self.greedy == "sample":
            return f"{start} Greedy and cold {among_ties}"
        return f"{start} {of_greedy} Other cold {among_ties}"

    def near_ties(self, narrowing: Narrowing) -> float:
        """Return the ratio of the near-ties to sample a request among, or 0."""
        return near_ties(mark_of(self.watermark).options, self.greedy, narrowing)

    def check_tokenizer(self, of_model: Any) -> None:
        if self.tokenizer is not None and self.tokenizer != tokenizer_digest(of_model):
            raise ValueError("The model's tokenizer is not the detector's, which would miss the mark. Save a new one.")

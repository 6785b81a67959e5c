"""What a `Detector` wraps: its settings, and the way from texts or ids to verdicts."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from hf_watermark.detection.assisted.assistant import Assistant
from hf_watermark.detection.evidence import Evidence
from hf_watermark.detection.results import BatchDetection, Detection, Span
from hf_watermark.detection.sampling import Sampling
from hf_watermark.detection.scorer import Scorer, checked_batch
from hf_watermark.detection.text import tokens
from hf_watermark.devices import result_on, with_float64
from hf_watermark.digests import digest, tokenizer_digest
from hf_watermark.samplers.mark import Mark
from hf_watermark.stats.arrays import Score
from hf_watermark.stats.priors import assisted_test
from hf_watermark.stats.testing import sum_test
from hf_watermark.wrapping import unwrap

_CPU = torch.device("cpu")


@dataclass(frozen=True, eq=False, repr=False)
class Examiner:
    """The fields are `Detector`'s arguments. Nothing changes once it is built, so threads may share one.

    Attributes:
        calibration: counts that fit the weights of `model` to a writer.
        measured: error rates that were measured with these settings, for a card.
    """

    mark: Mark
    tokenizer: Any
    rule: str | Score
    delta: float | None
    alpha: float
    device: torch.device
    model: Any
    sampling: Sampling
    calibration: Tensor | None = None
    measured: dict[str, Any] | None = None
    scorer: Scorer = field(init=False)

    def __post_init__(self) -> None:
        scheme, coin = self.mark.scheme.name, self.mark.hidden_coin
        test, assistant = sum_test(scheme, self.rule, self.delta, coin), None
        if self.model is not None:
            if self.rule != "optimal" or self.delta is not None or self.tokenizer is None:
                raise ValueError("Model-assisted detection has its own score: give a tokenizer, and no rule or delta.")
            assistant = Assistant(self.model, self.tokenizer, self.sampling, scheme)
            test = assisted_test(scheme, self.calibration, coin)
        elif self.sampling != Sampling():
            raise ValueError("temperature, top_k and top_p help only a detector with a model: pass model too.")
        object.__setattr__(self, "scorer", Scorer(self.mark, self.tokenizer, test, assistant))

    @property
    def model_name(self) -> str | None:
        return None if self.model is None else str(self.model.name_or_path)

    def identity(self) -> dict[str, Any]:
        """Return everything but the key that verdicts depend on."""
        return {
            **{name: value for name, value in self.mark.settings.items() if name != "variety"},
            **asdict(self.sampling),
            "rule": self.rule,
            "delta": self.delta,
            "alpha": self.alpha,
            "model": self.model_name,
            "tokenizer": tokenizer_digest(self.tokenizer),
            "calibration": None if self.calibration is None else digest(self.calibration.tolist()),
        }

    def required_tokenizer(self) -> Any:
        if self.tokenizer is None:
            raise ValueError("This detector has no tokenizer, so it takes only ids. Give it one, or use detect_ids.")
        return self.tokenizer

    def detect(self, texts: Sequence[str], prompts: Sequence[str | None]) -> list[Detection]:
        results: dict[int, Detection] = {}
        rows = tokens.tokenize(self.required_tokenizer(), texts)["input_ids"] if texts else []
        for members, ids, mask in tokens.padded_batches(rows):
            ids, mask = with_float64(ids.to(self.device)), with_float64(mask.to(self.device))
            totals, counts = self.scorer.totals(ids, mask, [prompts[row] for row in members])
            results.update(zip(members, self._detections(totals, counts), strict=True))
        return [results[row] for row in range(len(texts))]

    def detect_ids(self, input_ids: Tensor, attention_mask: Tensor | None) -> BatchDetection:
        ids, mask = checked_batch(input_ids, attention_mask)
        return self._verdicts(*self.scorer.totals(ids, mask, [None] * len(ids)), input_ids.device)

    def pivots(self, input_ids: Tensor, attention_mask: Tensor | None) -> tuple[Tensor, Tensor]:
        ids, mask = checked_batch(input_ids, attention_mask)
        positions = self.scorer.positions(ids, mask)
        pivots = self.scorer.pivots(ids, positions.contexts)
        pivots = pivots.reshape(*input_ids.shape, *pivots.shape[2:])
        return result_on(input_ids.device, pivots), positions.scored.reshape(input_ids.shape).to(input_ids.device)

    def examine(self, document: str, prompt: str | None = None, *, capped: bool) -> "Examination":
        """Score a document token by token. `capped` stops where the format's engine stops marking."""
        row, offsets = tokens.tokenize_with_offsets(self.required_tokenizer(), document)
        ids = with_float64(torch.tensor([row], dtype=torch.int64, device=self.device))
        evidence = Evidence.gather(self.scorer, ids, offsets, prompt, capped=capped)
        return Examination(evidence, evidence.spans(self.alpha, self.mark.width))

    def verdict(self, evidence: Evidence) -> Detection:
        """Return the verdict on the whole of a document that has been scored already."""
        return self._detections(evidence.totals, torch.tensor([len(evidence.places)]))[0]

    def _detections(self, totals: Tensor, counts: Tensor) -> list[Detection]:
        columns = [column.tolist() for column in vars(self._verdicts(totals, counts, _CPU)).values()]
        return list(map(Detection, *columns))

    def _verdicts(self, totals: Tensor, counts: Tensor, device: torch.device) -> BatchDetection:
        tests = self.scorer.test.conclude(totals, device)
        flagged = tests.log_p_value <= math.log(self.alpha)
        return BatchDetection(flagged, tests.p_value, tests.log_p_value, tests.score, counts.to(device))


@dataclass(frozen=True)
class Examination:
    """A document's scores, and the marked passages among them."""

    evidence: Evidence
    spans: list[Span]


def examiner_of(detector: object) -> Examiner:
    """Return what a `Detector` wraps."""
    return unwrap(detector, Examiner, "a Detector")

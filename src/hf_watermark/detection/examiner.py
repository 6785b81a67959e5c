"""What a `Detector` wraps: its settings, and the way from texts or ids to verdicts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.devices import result_on, usable_device, with_float64
from hf_watermark._util.digests import digest
from hf_watermark._util.validation import fraction
from hf_watermark._util.wrapping import unwrap
from hf_watermark.detection.assisted.assistant import Assistant
from hf_watermark.detection.batches import padded_batches
from hf_watermark.detection.evidence import Evidence
from hf_watermark.detection.positions import hashes_of_wording
from hf_watermark.detection.results import BatchDetection, Detection
from hf_watermark.detection.sampling import Sampling
from hf_watermark.detection.scorer import Prepared, Scorer, checked_batch
from hf_watermark.detection.text.splitters import Splitter, special_ids, splitter_of, tokenizer_digest
from hf_watermark.detection.text.tokenising import Placed, Tokenised, spellings
from hf_watermark.detection.verdicts import Examination, corrected, over_readings, strongest
from hf_watermark.keys import Secret
from hf_watermark.samplers.mark import Mark
from hf_watermark.stats.arrays import Array, Score
from hf_watermark.stats.priors import assisted_test
from hf_watermark.stats.rule import PRIOR
from hf_watermark.stats.testing import sum_test


@dataclass(frozen=True, eq=False, repr=False)
class Examiner:
    """The fields are `Detector`'s arguments. Nothing changes once it is built, so threads may share one.

    Attributes:
        prior: the number of the prior that `delta=None` stands for.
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
    repair: bool = True
    ignore: tuple[str, ...] = ()
    prior: int = PRIOR
    calibration: Tensor | None = None
    measured: dict[str, Any] | None = None
    scorer: Scorer = field(init=False)

    def __post_init__(self) -> None:
        scheme, coin = self.mark.scheme.name, self.mark.hidden_key_b_probability
        test, assistant = sum_test(scheme, self.rule, self.delta, coin, self.prior), None
        if self.model is not None:
            if self.rule != "optimal" or self.delta is not None or self.tokenizer is None:
                raise ValueError("Model-assisted detection has its own score: give a tokenizer, and no rule or delta.")
            assistant = Assistant(self.model, self.tokenizer, self.sampling, scheme)
            test = assisted_test(scheme, self.calibration, coin, self.prior)
        elif self.sampling != Sampling():
            raise ValueError("temperature, top_k and top_p help only a detector with a model: pass model too.")
        ignored = hashes_of_wording(spellings(self.ignore, self.splitter), self.mark.width) if self.ignore else None
        object.__setattr__(self, "scorer", Scorer(self.mark, special_ids(self.tokenizer), test, assistant, ignored))

    @cached_property
    def splitter(self) -> Splitter:
        return splitter_of(self.required_tokenizer())

    @property
    def secret(self) -> Secret:
        return self.mark.secret

    @property
    def has_model(self) -> bool:
        return self.model is not None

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
            "ignore": digest(self.ignore) if self.ignore else None,
            "repair": self.repair,
            "prior": self.prior,
        }

    def required_tokenizer(self) -> Any:
        if self.tokenizer is None:
            raise ValueError("This detector has no tokenizer, so it takes only ids. Give it one, or use detect_ids.")
        return self.tokenizer

    def detect(self, texts: Sequence[str], prompts: Sequence[str | None]) -> list[Detection]:
        if not texts:
            return []
        tokenised = Tokenised.of(texts, self.splitter, repair=self.repair)
        of_rows = [prompt for prompt, of_one in zip(prompts, tokenised.readings, strict=True) for _ in of_one]
        totals, counts = np.zeros((len(of_rows), 1 + self.scorer.test.num_classes)), np.zeros(len(of_rows), int)
        is_alone = len(of_rows) == 1 and self.device.type == "cpu"
        if quick := is_alone and self.scorer.totals_of_one(tokenised.rows[0]):
            totals[0], counts[0] = quick, quick[1]
        for members, ids, mask in () if quick else padded_batches(tokenised.rows):
            found = self.scorer.totals(self.here(ids), self.here(mask), [of_rows[row] for row in members])
            totals[members], counts[members] = (part.cpu().numpy() for part in found)
        return over_readings(tokenised.readings, self.log_p(totals), totals[:, 0], counts, self.alpha)[0]

    def detect_ids(self, input_ids: Tensor, attention_mask: Tensor | None) -> BatchDetection:
        ids, mask = checked_batch(input_ids, attention_mask)
        totals, counts = self.scorer.totals(ids, mask, [None] * len(ids))
        tests = self.scorer.test.conclude(totals, input_ids.device)
        flagged = tests.log_p_value <= math.log(self.alpha)
        return BatchDetection(flagged, tests.p_value, tests.log_p_value, tests.score, counts.to(input_ids.device))

    def pivots(self, input_ids: Tensor, attention_mask: Tensor | None) -> tuple[Tensor, Tensor]:
        ids, mask = checked_batch(input_ids, attention_mask)
        positions = self.scorer.positions(ids, mask)
        pivots = self.scorer.pivots(ids, positions.contexts)
        pivots = pivots.reshape(*input_ids.shape, *pivots.shape[2:])
        return result_on(input_ids.device, pivots), positions.scored.reshape(input_ids.shape).to(input_ids.device)

    def examine(self, document: str, prompt: str | None = None, *, capped: bool) -> Examination:
        """Score a document token by token. `capped` stops where the format's engine stops marking."""
        placed = Placed.all_of(document, self.splitter, repair=self.repair)
        prepared = []
        for one in placed:
            ids = self.here(torch.from_numpy(one.ids)[None])
            positions = self.scorer.positions(ids, torch.ones_like(ids, dtype=torch.bool), capped=capped)
            prepared.append(self.scorer.prepare(ids, positions, [prompt]))
        return self.examined(placed, prepared, self.mark, self.alpha)

    def examined(self, placed: list[Placed], prepared: list[Prepared], mark: Mark, alpha: float) -> Examination:
        """Finish an examination, under any mark of this one's kind."""
        readings = [one.reading for one in placed]
        pairs = zip(prepared, placed, strict=True)
        evidence = [Evidence.gather(self.scorer, terms, one.offsets, mark) for terms, one in pairs]
        totals = torch.cat([one.totals for one in evidence]).cpu().numpy()
        counts = np.array([len(one.places) for one in evidence])
        (whole,), (best,) = over_readings([readings], self.log_p(totals), totals[:, 0], counts, alpha)
        spans = {
            replace(corrected(span, reading.weight), repairs=reading.repairs): one
            for reading, one in zip(readings, evidence, strict=True)
            for span in one.spans(alpha * reading.weight, mark.width)
        }
        telling = min(spans.items(), key=lambda pair: pair[0].log_p_value)[1] if spans else evidence[best]
        return Examination(whole, strongest(spans), evidence[best] if whole.is_watermarked else telling)

    def here(self, tensor: Tensor) -> Tensor:
        return with_float64(tensor.to(self.device))

    def log_p(self, totals: Array) -> Array:
        return self.scorer.test.log_tail(totals[:, 1:].astype(np.int64), totals[:, 0])


def examiner_for(
    mark: Mark,
    tokenizer: Any,
    rule: str | Score = "optimal",
    delta: float | None = None,
    alpha: float = 0.001,
    device: str | torch.device | None = None,
    *,
    model: Any = None,
    temperature: float | None = None,
    top_k: int | None = None,
    top_p: float | None = None,
    repair: bool = True,
    ignore: Iterable[str] | None = (),
) -> Examiner:
    """Check the arguments of `Detector`."""
    if tokenizer is not None and not hasattr(tokenizer, "all_special_ids"):
        raise TypeError(f"Expected a tokenizer, got {type(tokenizer).__name__}. Load one with AutoTokenizer.")
    wording = (ignore,) if isinstance(ignore, str) else tuple(ignore or ())
    if not all(isinstance(text, str) for text in wording):
        raise TypeError("ignore takes the wording itself, as a list of strings. Read a file first.")
    return Examiner(
        mark=mark,
        tokenizer=tokenizer,
        rule=rule,
        delta=None if delta is None else fraction(delta, "delta"),
        alpha=fraction(alpha, "alpha"),
        device=usable_device(device),
        model=model,
        sampling=Sampling(temperature, top_k, top_p),
        repair=bool(repair),
        ignore=wording,
    )


def texts_and_prompts(texts: object, prompt: str | Iterable[str | None] | None) -> tuple[list[str], list[str | None]]:
    """Check the arguments of `detect` for many texts."""
    if isinstance(texts, bytes | Tensor) or not isinstance(texts, Iterable):
        raise TypeError(f"Expected a string or a list of them, got {type(texts).__name__}. For ids, use detect_ids.")
    batch = list(texts)
    prompts = [prompt] * len(batch) if prompt is None or isinstance(prompt, str) else list(prompt)
    if len(prompts) != len(batch):
        raise ValueError(f"Got {len(prompts)} prompts for {len(batch)} texts. Give one for all, or one each.")
    return batch, prompts


def examiner_of(detector: object) -> Examiner:
    """Return what a `Detector` wraps."""
    return unwrap(detector, Examiner, "a Detector")

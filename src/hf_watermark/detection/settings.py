"""Everything but the key that a detector's verdicts depend on."""

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hf_watermark._util.storing import digest
from hf_watermark._util.tensors import usable_device
from hf_watermark._util.validation import fraction
from hf_watermark.detection import EDITION
from hf_watermark.detection.helper_model import HelperModel
from hf_watermark.detection.positions import PositionFinder, hashes_of_wording
from hf_watermark.detection.sampling import Sampling
from hf_watermark.detection.text.splitters import Splitter, splitter_of, tokenizer_digest
from hf_watermark.formats import FORMATS, TRANSFORMERS_FORMATS
from hf_watermark.schemes import OF_TRANSFORMERS, SCHEMES
from hf_watermark.scoring.fitted import FittedClasses, chat_helper_counts, fitted_classes
from hf_watermark.scoring.priors import assisted_test, contextual_test
from hf_watermark.scoring.rule import PRIOR, Score
from hf_watermark.scoring.sum_test import SumTest
from hf_watermark.stats.by_name import CONTEXTUAL, make_rule, sum_test


@dataclass(frozen=True, eq=False, repr=False)
class DetectorSettings:
    """`Detector`'s arguments, and what is built from them. Nothing changes once it is built, so threads may share one.

    Attributes:
        watermark: the arguments of `Watermark`, but for the keys.
        prior: the number of the prior that `delta=None` stands for.
        calibration: counts that fit the weights of `model` to a writer.
        measured: error rates that were measured with these settings, for a card.
        edition: of the repairs and the fitted distributions.
    """

    watermark: dict[str, Any]
    tokenizer: Any
    rule: str | Score = "optimal"
    delta: float | None = None
    alpha: float = 0.001
    device: str | torch.device | None = None
    model: Any = None
    temperature: float | None = None
    top_k: int | None = None
    top_p: float | None = None
    repair: bool = True
    ignore: tuple[str, ...] = ()
    prior: int = PRIOR
    calibration: Tensor | None = None
    measured: dict[str, Any] | None = None
    edition: int = EDITION
    test: SumTest = field(init=False)
    helper: HelperModel | None = field(init=False, default=None)
    fitted_classes: FittedClasses | None = field(init=False, default=None)
    find_positions: PositionFinder = field(init=False)

    def __post_init__(self) -> None:
        if self.tokenizer is not None and not hasattr(self.tokenizer, "all_special_ids"):
            raise TypeError(f"Expected a tokenizer, got {type(self.tokenizer).__name__}. Load one with AutoTokenizer.")
        wording = (self.ignore,) if isinstance(self.ignore, str) else tuple(self.ignore or ())
        if not all(isinstance(text, str) for text in wording):
            raise TypeError("ignore takes the wording itself, as a list of strings. Read a file first.")
        own = vars(self)
        own["delta"] = None if self.delta is None else fraction(self.delta, "delta")
        own.update(alpha=fraction(self.alpha, "alpha"), device=usable_device(self.device))
        own.update(repair=bool(self.repair), ignore=wording)

        scheme, format = self.watermark["scheme"], (FORMATS | TRANSFORMERS_FORMATS)[self.watermark["format"]]
        hidden = format.hidden_key_b_probability(self.watermark["key_b_probability"])
        if scheme in OF_TRANSFORMERS:
            if (self.rule, self.delta, self.model, self.sampling) != ("optimal", None, None, Sampling()):
                raise ValueError(
                    f"transformers' {scheme} has one test. Give it no rule, delta, model or sampling settings."
                )
            # A model may lack a few tokens that were added to its tokenizer.
            if self.watermark.get("vocab_size", math.inf) < 0.99 * getattr(self.tokenizer, "vocab_size", 0):
                raise ValueError("vocab_size is smaller than the tokenizer's. Take it from the model's config.json.")
            own["test"] = OF_TRANSFORMERS[scheme].test(self.watermark)
        elif self.model is not None:
            if self.rule not in ("optimal", CONTEXTUAL) or self.delta is not None or self.tokenizer is None:
                raise ValueError("Model-assisted detection has its own score: give a tokenizer, and no rule or delta.")
            own["helper"] = HelperModel(self.model, self.tokenizer, self.sampling, scheme, self.edition)
            fitted = chat_helper_counts(self.edition, scheme) if self.tokenizer.chat_template else None
            own["test"] = assisted_test(
                make_rule(scheme, "optimal", None, self.prior), self.calibration, hidden, fitted
            )
        elif self.sampling != Sampling():
            raise ValueError("temperature, top_k and top_p help only a detector with a model: pass model too.")
        elif self.rule == CONTEXTUAL:
            if self.tokenizer is None:
                raise ValueError("The contextual rule looks at how tokens are spelt, so it needs the tokenizer.")
            own["fitted_classes"] = classes = fitted_classes(self.edition, scheme)
            own["test"] = contextual_test(classes, SCHEMES[scheme].distribution, hidden)
        else:
            own["test"] = sum_test(scheme, self.rule, self.delta, hidden, self.prior)
        ignored = hashes_of_wording(wording, self.splitter, self.width, self.edition) if wording else None
        own["find_positions"] = PositionFinder(
            self.width, format, self.tokenizer, ignored, format.repeats(self.watermark)
        )

    @cached_property
    def splitter(self) -> Splitter:
        return splitter_of(self.required_tokenizer())

    @property
    def tokenisation(self) -> tuple[object, ...]:
        """Equal for settings that make the same tokens of any text."""
        return id(self.tokenizer), self.repair, self.repair and self.edition

    @property
    def is_on_cpu(self) -> bool:
        return self.device is None or torch.device(self.device).type == "cpu"

    @property
    def width(self) -> int:
        return int(self.watermark["context_width"])

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.temperature, self.top_k, self.top_p)

    @property
    def model_name(self) -> str | None:
        return None if self.model is None else str(self.model.name_or_path)

    def identity(self) -> dict[str, Any]:
        """Return these settings as plain data. Unfinished runs and receipts hold it or its digest, so it is fixed."""
        return {
            **{name: value for name, value in self.watermark.items() if name != "variety"},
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

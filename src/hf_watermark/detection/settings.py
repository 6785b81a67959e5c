"""Everything but the key that a detector's verdicts depend on."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from hf_watermark._util.storing import digest
from hf_watermark._util.tensors import usable_device
from hf_watermark._util.validation import items_of
from hf_watermark.detection.helper_model import HelperModel
from hf_watermark.detection.positions import PositionFinder, hashes_of_wording
from hf_watermark.detection.text.splitters import Splitter, splitter_of, tokenizer_digest
from hf_watermark.formats import ALL_FORMATS
from hf_watermark.schemes import OF_TRANSFORMERS, SCHEMES
from hf_watermark.settings import ONLY_FOR_MARKING, DetectorOptions, Sampling, WatermarkOptions
from hf_watermark.stats.priors import (
    FittedClasses,
    assisted_test,
    chat_helper_counts,
    classes_among_near_ties,
    contextual_test,
    fitted_classes,
    has_fitted_classes,
)
from hf_watermark.stats.rule import Score
from hf_watermark.stats.sum_test import SumTest
from hf_watermark.stats.theory import CONTEXTUAL, NEAR_TIES, RULES_WITH_CLASSES, make_rule, refuse_idle_delta, sum_test


@dataclass(frozen=True, repr=False, kw_only=True)
class DetectorSettings(DetectorOptions):
    """`Detector`'s arguments, and what is built from them. Nothing changes once it is built, so threads may share one.

    Attributes:
        calibration: counts that fit the weights of `model` to a writer.
        measured: error rates that were measured with these settings, for a card.
    """

    watermark: WatermarkOptions
    tokenizer: Any
    device: str | torch.device | None = None
    model: Any = None
    ignore: tuple[str, ...] = ()
    calibration: Tensor | None = None
    measured: dict[str, Any] | None = None
    test: SumTest = field(init=False)
    helper: HelperModel | None = field(init=False, default=None)
    fitted_classes: FittedClasses | None = field(init=False, default=None)
    find_positions: PositionFinder = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tokenizer is not None and not hasattr(self.tokenizer, "all_special_ids"):
            raise TypeError(f"Expected a tokenizer, got {type(self.tokenizer).__name__}. Give its name or folder.")
        given = (self.ignore,) if isinstance(self.ignore, str) else self.ignore
        wording = () if given is None else tuple(items_of(given, "texts to ignore"))
        if not all(isinstance(text, str) for text in wording):
            raise TypeError("ignore takes the wording itself, as a list of strings. Read a file first.")
        built = vars(self)
        built.update(device=usable_device(self.device), ignore=wording)
        if self.rule is None:
            built["rule"] = self._default_rule()
        self._check_combination()

        scheme, format = self.watermark.scheme, ALL_FORMATS[self.watermark.format]
        if self.model is not None:
            built["helper"] = HelperModel(self.model, self.tokenizer, self.sampling, scheme)
        elif self.rule in RULES_WITH_CLASSES:
            fitted = classes_among_near_ties if self.rule == NEAR_TIES else fitted_classes
            built["fitted_classes"] = fitted(scheme)
        built["test"] = self._test_of_one_pivot().with_second_pivot(format.second_seed_chance(self.watermark))
        ignored = hashes_of_wording(wording, self.splitter, self.watermark) if wording else None
        repeats = format.repeats(self.watermark)
        built["find_positions"] = PositionFinder(self.watermark, format, self.tokenizer, ignored, repeats)

    def _default_rule(self) -> str:
        can_classify = self.tokenizer is not None and has_fitted_classes(self.watermark.scheme)
        return CONTEXTUAL if can_classify and self.delta is None else "optimal"

    @property
    def chosen_rule(self) -> str | Score:
        """`rule`, which is never None once the settings are built."""
        return cast("str | Score", self.rule)

    def _check_combination(self) -> None:
        refuse_idle_delta(self.rule, self.delta)
        if (scheme := self.watermark.scheme) in OF_TRANSFORMERS:
            if (self.rule, self.delta, self.model, self.sampling) != ("optimal", None, None, Sampling()):
                raise ValueError(
                    f"transformers' {scheme} is always tested in one way. Give it no rule, delta, model or "
                    "sampling settings."
                )
            # A model may lack a few tokens that were added to its tokenizer.
            vocab_size = self.watermark.format_options.get("vocab_size", math.inf)
            if vocab_size < 0.99 * getattr(self.tokenizer, "vocab_size", 0):
                raise ValueError("vocab_size is smaller than the tokenizer's. Take it from the model's config.json.")
        elif self.model is not None:
            if self.rule not in ("optimal", *RULES_WITH_CLASSES) or self.delta is not None or self.tokenizer is None:
                raise ValueError("Model-assisted detection has its own score: give a tokenizer, and no rule or delta.")
        elif self.sampling != Sampling():
            raise ValueError("temperature, top_k and top_p help only a detector with a model: pass model too.")
        elif self.rule in RULES_WITH_CLASSES and self.tokenizer is None:
            raise ValueError(f"The {self.rule} rule looks at how tokens are spelt, so it needs the tokenizer.")

    def _test_of_one_pivot(self) -> SumTest:
        scheme = self.watermark.scheme
        if scheme in OF_TRANSFORMERS:
            return OF_TRANSFORMERS[scheme].test(self.watermark.format_options)
        if self.model is not None:
            fitted = chat_helper_counts(scheme) if self.tokenizer.chat_template else None
            return assisted_test(make_rule(scheme, "optimal", None), self.calibration, fitted)
        if self.fitted_classes is not None:
            return contextual_test(self.fitted_classes, SCHEMES[scheme].distribution)
        return sum_test(scheme, self.chosen_rule, self.delta)

    @cached_property
    def splitter(self) -> Splitter:
        return splitter_of(self.required_tokenizer())

    @property
    def tokenisation(self) -> tuple[object, ...]:
        """Equal for settings that make the same tokens of any text."""
        return id(self.tokenizer), self.repair

    @property
    def is_on_cpu(self) -> bool:
        return self.device is None or torch.device(self.device).type == "cpu"

    @property
    def model_name(self) -> str | None:
        return None if self.model is None else str(self.model.name_or_path)

    def identity(self) -> dict[str, Any]:
        """Return these settings as plain data. Unfinished runs hold it, and receipts its digest."""
        return {
            **{name: value for name, value in self.watermark.to_dict().items() if name not in ONLY_FOR_MARKING},
            **DetectorOptions.pick(vars(self)),
            "model": self.model_name,
            "tokenizer": tokenizer_digest(self.tokenizer),
            "calibration": None if self.calibration is None else digest(self.calibration.tolist()),
            "ignore": digest(self.ignore) if self.ignore else None,
        }

    def required_tokenizer(self) -> Any:
        if self.tokenizer is None:
            raise ValueError("This detector has no tokenizer, so it takes only ids. Give it one, or use detect_ids.")
        return self.tokenizer

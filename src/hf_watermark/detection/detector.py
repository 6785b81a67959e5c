"""The detector's verdicts. `hub/detector.py` adds saving and loading, and is the public class."""

import math
from collections.abc import Iterable
from typing import Any, overload

import torch
from torch import Tensor

from hf_watermark.detection.assisted.assistant import Assistant
from hf_watermark.detection.evidence import Evidence
from hf_watermark.detection.results import BatchDetection, Detection, Span
from hf_watermark.detection.sampling import Sampling
from hf_watermark.detection.scorer import Scorer, checked_batch
from hf_watermark.detection.text import tokens as texts
from hf_watermark.devices import result_on, with_float64
from hf_watermark.samplers.mark import mark_of
from hf_watermark.stats.arrays import Score
from hf_watermark.stats.priors import assisted_test
from hf_watermark.stats.testing import sum_test
from hf_watermark.validation import fraction
from hf_watermark.watermark import Watermark


class BaseDetector:
    """Says whether a text carries a watermark. It needs neither the model that wrote the text nor the prompt.

    The score is S = Σ h(pivot) over the scored tokens, and the p-value is the chance of a score at least that high
    for a text written without the key.

    Args:
        watermark: the key and settings that the text was marked with.
        tokenizer: the writing model's. With None, only ids can be tested, and none counts as special.
        rule: h. `"optimal"`, `"aaronson"`, `"log"` or `"indicator"` for Gumbel-max; `"optimal"` or `"negative"` for
            inverse transform; or your own function on float64 tensors.
        delta: Δ for `"optimal"`. None averages over Δ and needs no tuning.
        alpha: the false-positive rate to accept.
        device: where texts are scored; the CPU by default. Ids are always scored where they are.
        model: a language model with the same vocabulary, to weigh each token by how much choice there was.
        temperature, top_k, top_p: the writer's sampling settings, if known. Only `model` uses them.
    """

    def __init__(
        self,
        watermark: Watermark,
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
    ) -> None:
        if not isinstance(watermark, Watermark):
            raise TypeError(f"Expected a Watermark, got {type(watermark).__name__}. Pass Watermark(key=...).")
        if tokenizer is not None and not hasattr(tokenizer, "all_special_ids"):
            raise TypeError(f"Expected a tokenizer, got {type(tokenizer).__name__}. Load one with AutoTokenizer.")
        self._watermark = watermark
        self._tokenizer = tokenizer
        self._rule = rule
        self._delta = None if delta is None else fraction(delta, "delta")
        self._alpha = fraction(alpha, "alpha")
        self._device = _usable(device)
        self._sampling = Sampling(temperature, top_k, top_p)
        self._calibration: Tensor | None = None

        test = sum_test(watermark.scheme, rule, delta, mark_of(watermark).hidden_coin)
        self._scorer = Scorer(mark_of(watermark), tokenizer, test, None)
        if model is not None:
            if rule != "optimal" or delta is not None or tokenizer is None:
                raise ValueError("Model-assisted detection has its own score: give a tokenizer, and no rule or delta.")
            self._scorer.assistant = Assistant(model, tokenizer, self._sampling, watermark.scheme)
            self._calibrate(None)
        elif self._sampling != Sampling():
            raise ValueError("temperature, top_k and top_p help only a detector with a model: pass model too.")

    @property
    def watermark(self) -> Watermark:
        """The key and settings, which configure `generate()` too."""
        return self._watermark

    @property
    def tokenizer(self) -> Any:
        return self._tokenizer

    @property
    def rule(self) -> str | Score:
        return self._rule

    @property
    def delta(self) -> float | None:
        return self._delta

    @property
    def alpha(self) -> float:
        return self._alpha

    def __repr__(self) -> str:
        return f"Detector({self.watermark!r}, rule={self.rule!r}, delta={self.delta}, alpha={self.alpha})"

    @overload
    def detect(self, text: str, prompt: str | None = None) -> Detection: ...  # type: ignore[overload-overlap]

    @overload
    def detect(self, text: Iterable[str], prompt: str | Iterable[str | None] | None = None) -> list[Detection]: ...

    def detect(
        self, text: str | Iterable[str], prompt: str | Iterable[str | None] | None = None
    ) -> Detection | list[Detection]:
        """Test one text, or each of many. A text with no scored token gets a p-value of 1.

        Args:
            prompt: what the text was written in answer to: one for all, or one each. Only a `model` reads it.
        """
        if isinstance(text, str):
            return self.detect([text], prompt)[0]
        if isinstance(text, bytes | Tensor) or not isinstance(text, Iterable):
            raise TypeError(f"Expected a string or a list of them, got {type(text).__name__}. For ids, use detect_ids.")
        batch = list(text)
        prompts = [prompt] * len(batch) if prompt is None or isinstance(prompt, str) else list(prompt)
        if len(prompts) != len(batch):
            raise ValueError(f"Got {len(prompts)} prompts for {len(batch)} texts. Give one for all, or one each.")
        results: dict[int, Detection] = {}
        rows = texts.tokenize(self._required_tokenizer(), batch)["input_ids"] if batch else []
        for members, ids, mask in texts.padded_batches(rows):
            ids, mask = with_float64(ids.to(self._device)), with_float64(mask.to(self._device))
            verdicts = self._verdicts(ids, mask, [prompts[row] for row in members], torch.device("cpu"))
            columns = [column.tolist() for column in vars(verdicts).values()]
            results.update(zip(members, map(Detection, *columns), strict=True))
        return [results[row] for row in range(len(batch))]

    def detect_ids(self, input_ids: Tensor, attention_mask: Tensor | None = None) -> BatchDetection:
        """Test each row of `input_ids` `(batch, length)`, padded on either side. Leave the prompt out, or mask it.

        Returns the fields of `Detection` as tensors `(batch,)` on the ids' device. Ids `(length,)` count as one row.
        """
        ids, mask = checked_batch(input_ids, attention_mask)
        return self._verdicts(ids, mask, [None] * len(ids), input_ids.device)

    def pivots(self, input_ids: Tensor, attention_mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return each token's float64 pivot, and whether it is scored, both shaped like `input_ids`.

        With vLLM's two keys, the pivots have a last dimension of 2. Pivots help a forger: keep them private.
        """
        ids, mask = checked_batch(input_ids, attention_mask)
        positions = self._scorer.positions(ids, mask)
        pivots = self._scorer.pivots(ids, positions.contexts)
        pivots = pivots.reshape(*input_ids.shape, *pivots.shape[2:])
        return result_on(input_ids.device, pivots), positions.scored.reshape(input_ids.shape).to(input_ids.device)

    def locate(self, document: str) -> list[Span]:
        """Return the marked passages of a document, in order, as character offsets into it.

        A document with no mark yields any span with a chance of at most α.
        """
        return self._evidence(document, capped=False).spans(self.alpha, self.watermark.context_width)

    def _evidence(self, document: str, prompt: str | None = None, *, capped: bool) -> Evidence:
        tokens, offsets = texts.tokenize_with_offsets(self._required_tokenizer(), document)
        ids = with_float64(torch.tensor([tokens], dtype=torch.int64, device=self._device))
        return Evidence.gather(self._scorer, ids, offsets, prompt, capped=capped)

    def _verdicts(self, ids: Tensor, mask: Tensor, prompts: list[Any], device: torch.device) -> BatchDetection:
        totals, counts = self._scorer.totals(ids, mask, prompts)
        tests = self._scorer.test.conclude(totals, device)
        flagged = tests.log_p_value <= math.log(self.alpha)
        return BatchDetection(flagged, tests.p_value, tests.log_p_value, tests.score, counts.to(device))

    def _calibrate(self, calibration: Tensor | None) -> None:
        self._calibration = calibration
        coin = mark_of(self.watermark).hidden_coin
        self._scorer.test = assisted_test(self.watermark.scheme, calibration, coin)

    def _required_tokenizer(self) -> Any:
        if self.tokenizer is None:
            raise ValueError("This detector has no tokenizer, so it takes only ids. Give it one, or use detect_ids.")
        return self.tokenizer


def _usable(device: str | torch.device | None) -> torch.device:
    try:
        return torch.empty(0, device=device or "cpu").device
    except (RuntimeError, AssertionError) as error:  # torch asserts that it was built for the device.
        raise ValueError(f"Cannot use the device {device!r}: {str(error).splitlines()[0]}") from None

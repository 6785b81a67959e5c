"""The public `Detector`."""

import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, overload

import torch
from torch import Tensor

from hf_watermark.detection.examiner import Examiner, examiner_for, texts_and_prompts
from hf_watermark.detection.results import BatchDetection, Detection, Span
from hf_watermark.keys import key_from_environment
from hf_watermark.samplers.mark import mark_of
from hf_watermark.saved import writing
from hf_watermark.saved.loading import load
from hf_watermark.saved.storage import Settings
from hf_watermark.stats.arrays import Score
from hf_watermark.watermark import Watermark, watermark_of


class Detector:
    """Says whether a text carries a watermark. It needs neither the model that wrote the text nor the prompt.

    The score is S = Σ h(pivot) over the scored tokens, and the p-value is the chance of a score at least that high
    for a text written without the key.

    Args:
        watermark: the key and settings that the text was marked with.
        tokenizer: the writing model's. With None, only ids can be tested, and none counts as special.
        rule: h. `"optimal"`, `"aaronson"`, `"log"` or `"indicator"` for Gumbel-max; `"optimal"` or `"negative"` for
            inverse transform; or your own function on float64 tensors.
        delta: Δ for `"optimal"`. None mixes many values and needs no tuning.
        alpha: the false-positive rate to accept.
        device: where texts are scored; the CPU by default. Ids are always scored where they are.
        model: a language model with the same vocabulary, to weigh each token by how much choice there was.
        temperature, top_k, top_p: the writer's sampling settings, if known. Only `model` uses them.
        repair: also test the text with damage undone, such as hidden characters and wrapped lines. The p-value is
            corrected for the readings tried.
        ignore: known wording, such as a form or a licence. No token is scored that follows the same context there.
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
        repair: bool = True,
        ignore: Iterable[str] = (),
    ) -> None:
        if not isinstance(watermark, Watermark):
            raise TypeError(f"Expected a Watermark, got {type(watermark).__name__}. Pass Watermark(key=...).")
        self._watermark = watermark
        sampling: dict[str, Any] = {"temperature": temperature, "top_k": top_k, "top_p": top_p}
        self.__wrapped__ = examiner_for(
            mark_of(watermark),
            tokenizer,
            rule,
            delta,
            alpha,
            device,
            model=model,
            **sampling,
            repair=repair,
            ignore=ignore,
        )

    @property
    def watermark(self) -> Watermark:
        """The key and settings, which configure `generate()` too."""
        return self._watermark

    @property
    def tokenizer(self) -> Any:
        return self.__wrapped__.tokenizer

    @property
    def rule(self) -> str | Score:
        return self.__wrapped__.rule

    @property
    def delta(self) -> float | None:
        return self.__wrapped__.delta

    @property
    def alpha(self) -> float:
        return self.__wrapped__.alpha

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
        return self.__wrapped__.detect(*texts_and_prompts(text, prompt))

    def detect_ids(self, input_ids: Tensor, attention_mask: Tensor | None = None) -> BatchDetection:
        """Test each row of `input_ids` `(batch, length)`, padded on either side. Leave the prompt out, or mask it.

        Returns the figures of `Detection` as tensors `(batch,)` on the ids' device. Ids `(length,)` count as one row.
        """
        return self.__wrapped__.detect_ids(input_ids, attention_mask)

    def pivots(self, input_ids: Tensor, attention_mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return each token's float64 pivot, and whether it is scored, both shaped like `input_ids`.

        With vLLM's two keys, the pivots have a last dimension of 2. Pivots help a forger: keep them private.
        """
        return self.__wrapped__.pivots(input_ids, attention_mask)

    def locate(self, document: str) -> list[Span]:
        """Return the marked passages of a document, in order, as character offsets into it.

        A document with no mark yields any span with a chance of at most α.
        """
        return self.__wrapped__.examine(document, capped=False).spans

    def save_pretrained(self, save_directory: str | os.PathLike[str]) -> None:
        """Write the settings, the tokenizer, any calibration and a card to a folder. The key is not written."""
        writing.save(contents_of(self.__wrapped__), Path(save_directory))

    def push_to_hub(
        self,
        repo_id: str,
        *,
        private: bool | None = None,
        token: str | bool | None = None,
        revision: str | None = None,
        commit_message: str = "Upload watermark detector",
    ) -> str:
        """Upload what `save_pretrained` writes, creating the repository and the branch `revision` if need be.

        Returns the commit's URL.
        """
        contents = contents_of(self.__wrapped__)
        return writing.push(contents, repo_id, private=private, token=token, revision=revision, message=commit_message)

    @classmethod
    def from_pretrained(
        cls,
        name_or_folder: str | os.PathLike[str],
        key: str | int | None = None,
        *,
        key_b: str | None = None,
        revision: str | None = None,
        token: str | bool | None = None,
        subfolder: str | None = None,
        cache_dir: str | os.PathLike[str] | None = None,
        local_files_only: bool = False,
        device: str | torch.device | None = None,
        **overrides: Any,
    ) -> "Detector":
        """Load a detector from a folder or a Hub repository, and refuse a wrong key.

        Args:
            key: by default `$HF_WATERMARK_KEY`.
            key_b: SGLang's second key, by default `$HF_WATERMARK_KEY_B`.
            overrides: `rule`, `delta`, `alpha`, `model`, `temperature`, `top_k`, `top_p`, `repair`, `ignore` or
                `variety`, in place of the saved ones. A detector saved with a model loads it by name; `model=None`
                does without.
        """
        access: dict[str, Any] = {"token": token, "cache_dir": cache_dir, "local_files_only": local_files_only}
        keys = [key_from_environment() if key is None else key]
        loaded = load(
            name_or_folder, keys, key_b, overrides, device=device, subfolder=subfolder, revision=revision, **access
        )
        detector = cls(watermark_of(loaded.marks[0]), loaded.tokenizer, **loaded.options)
        # A subclass's constructor takes only the public arguments, so the rest is added before anyone holds it.
        detector.__wrapped__ = loaded.completed(detector.__wrapped__)
        return detector


def contents_of(examiner: Examiner) -> writing.Contents:
    """Return what is saved of a detector."""
    tokenizer, model = examiner.required_tokenizer(), examiner.model_name
    if not isinstance(examiner.rule, str):
        raise ValueError("A detector with your own score function cannot be saved, since no code is. Name a rule.")
    settings = Settings(
        watermark=examiner.mark.settings,
        rule=examiner.rule,
        delta=examiner.delta,
        alpha=examiner.alpha,
        # A local path would mean nothing on another machine, and would tell others about this one.
        model="" if model and Path(model).exists() else model,
        sampling=asdict(examiner.sampling),
        key_fingerprint=examiner.mark.secret.fingerprint(),
        measured=examiner.measured,
        repair=examiner.repair,
        ignore=list(examiner.ignore),
        prior=examiner.prior,
    )
    return writing.Contents(settings, tokenizer, examiner.calibration)

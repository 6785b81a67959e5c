"""The public `Detector`: what it accepts, what it answers, and how it is pickled."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import torch
from torch import Tensor
from transformers.generation.configuration_utils import BaseWatermarkingConfig

from hf_watermark._util.storing import write_whole
from hf_watermark._util.tensors import check_ids, result_on, with_float64
from hf_watermark.detection import DETECTION_VERSION, pipeline, pretrained, saved, scan
from hf_watermark.detection.inputs import OnePrompt, Prompts, Texts, texts_and_prompts
from hf_watermark.detection.key_set import KeyGroup, KeySet, group_of
from hf_watermark.detection.pipeline import together
from hf_watermark.detection.results import Analysis, BatchDetection, Detection, KeyName, Span, Verdicts
from hf_watermark.detection.saved import load
from hf_watermark.detection.select_terms import Terms
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.formats.base import WORD
from hf_watermark.formats.of_transformers import TransformersKey
from hf_watermark.generation import callers
from hf_watermark.generation.mark import Mark, config_of, mark_of, mark_of_config
from hf_watermark.keys import GivenKey, Secret, config_in, default_key
from hf_watermark.migrations import current_settings
from hf_watermark.settings import WatermarkOptions
from hf_watermark.stats.rule import Score
from hf_watermark.watermark import Watermark, is_left_out_by_torch, reduced_for_hashing, watermark_of


def checked_batch(input_ids: Tensor, attention_mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Return int64 ids and any boolean mask, both `(batch, length)`, on a device that has float64."""
    ids, mask = with_float64(check_ids(input_ids, "input_ids")), None
    if ids.ndim not in (1, 2):
        raise ValueError(f"input_ids must be shaped (batch, length) or (length,), got {tuple(ids.shape)}.")
    if attention_mask is not None:
        if not isinstance(attention_mask, Tensor) or attention_mask.shape != ids.shape:
            raise ValueError(f"attention_mask must be a tensor shaped like input_ids, {tuple(ids.shape)}.")
        mask = torch.atleast_2d(attention_mask.to(ids.device).bool())
        ids = ids * mask
    if ids.numel():
        lowest, highest = torch.stack(ids.aminmax()).cpu().numpy()
        if lowest < 0 or highest >= WORD:
            raise ValueError(
                f"input_ids holds {lowest if lowest < 0 else highest}, which is no token id: ids are never negative "
                "and fit in 32 bits. If it is padding, set attention_mask to 0 there."
            )
    return torch.atleast_2d(ids), mask


_PICKLE_VERSION = 2


class PickledAsSettings:
    """It is pickled as its keys and settings, so that inner classes are free to change."""

    __wrapped__: KeySet

    def __reduce_ex__(self, protocol: Any) -> Any:
        if callers.is_hashed_by_datasets():
            state = self.__getstate__()
            for group in state["__wrapped__"]["groups"]:
                del group["secrets"]
            return reduced_for_hashing((type(self), state), self.__wrapped__.secret)
        return (type(None), ()) if is_left_out_by_torch(self) else super().__reduce_ex__(protocol)

    def __getstate__(self) -> dict[str, Any]:
        """A subclass's own attributes are kept as they are."""
        keys = self.__wrapped__
        plain = {"version": _PICKLE_VERSION, "alpha": keys.alpha, "groups": list(map(_plain, keys.groups))}
        return {name: value for name, value in vars(self).items() if name != "_watermark"} | {"__wrapped__": plain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if (stored := state["__wrapped__"])["version"] > _PICKLE_VERSION:
            raise ValueError("This pickle was made by a later release. Upgrade hf-watermark.")
        self.__wrapped__ = KeySet([_group(**group) for group in stored["groups"]], stored["alpha"])


def _plain(group: KeyGroup) -> dict[str, Any]:
    settings = {field.name: getattr(group.settings, field.name) for field in fields(DetectorSettings) if field.init}
    return {
        "settings": settings
        | {"watermark": group.settings.watermark.to_dict(), "detection_version": DETECTION_VERSION},
        "secrets": [key.reveal() for key in group.keys],
        "names": [key_name.name for key_name in group.key_names],
        "entries": [key_name[1:] for key_name in group.key_names],
    }


def _group(settings: dict[str, Any], names: list[str], secrets: list[bytes], entries: Sequence[Any] = ()) -> KeyGroup:
    options = WatermarkOptions.from_dict(settings["watermark"])
    key_names = [KeyName(name, *entry) for name, entry in zip(names, entries or [()] * len(names), strict=True)]
    mark = Mark.restored(map(Secret, secrets), options)
    settings = current_settings(settings) | {"watermark": options}
    return KeyGroup(DetectorSettings(**settings), mark.keys, key_names)


AnyTable = TypeVar("AnyTable")


class TextChecker(PickledAsSettings):
    """What `Detector` and `Keyring` share."""

    @property
    def alpha(self) -> float:
        """The share of unmarked texts that may be flagged."""
        return self.__wrapped__.alpha

    @overload
    def detect(self, text: str, prompt: OnePrompt = None) -> Detection: ...  # type: ignore[overload-overlap]

    @overload
    def detect(self, text: Iterable[str], prompt: Prompts = None) -> list[Detection]: ...

    def detect(self, text: Texts, prompt: Prompts = None) -> Detection | list[Detection]:
        """Test one text as a whole, or each of many.

        Args:
            text: a string, or any collection of them, such as a list or one column of a data frame.
            prompt: what the text was written in answer to: one for all, or one each. Only a `model` reads it: a
                string as it is, and a list of messages in the tokenizer's chat template.

        Returns:
            One result for a string, which is true if the text is marked. For many texts, a list of them, which raises
            if it is tested for its truth. A text with no scored token gets a p-value of 1.

        Raises:
            TypeError: for a table or a mapping, or an item that is no string, such as None. The message names its row.
            ValueError: if the prompts do not match the texts in number, or there is no tokenizer.
        """
        results = pipeline.detections(self.__wrapped__, *texts_and_prompts(text, prompt))
        return results[0] if isinstance(text, str) else Verdicts(results)

    @overload
    def analyze(self, text: str, prompt: OnePrompt = None) -> Analysis: ...  # type: ignore[overload-overlap]

    @overload
    def analyze(self, text: Iterable[str], prompt: Prompts = None) -> list[Analysis]: ...

    def analyze(self, text: Texts, prompt: Prompts = None) -> Analysis | list[Analysis]:
        """Give one verdict on a text and its passages, as the command, `detect_table` and the service do.

        p = min(the whole's p / 0.9, the best passage's p / 0.1), so unmarked text is flagged at most α of the time.

        Args:
            text: a string, or any collection of them, such as a list or one column of a data frame.
            prompt: as for `detect`.

        Returns:
            One `Analysis` for a string, and else a list of them.

        Raises:
            TypeError: for a table or a mapping, or an item that is no string, such as None. The message names its row.
            ValueError: if the prompts do not match the texts in number, or there is no tokenizer.
        """
        analyses = pipeline.analyses(self.__wrapped__, *texts_and_prompts(text, prompt))
        return analyses[0] if isinstance(text, str) else Verdicts(analyses)

    def detect_together(self, texts: Iterable[str], prompt: Prompts = None) -> Detection:
        """Give one verdict on many texts, such as one author's posts, each of which may be too short alone.

        Their scores are summed. A context counts once in the whole group, so copies add nothing. Choose the texts
        without looking at their own verdicts, or the p-value does not hold.

        Args:
            texts: any collection of strings.
            prompt: as for `detect`.

        Returns:
            One result for them all.

        Raises:
            TypeError: for a table or a mapping, or an item that is no string, such as None. The message names its row.
            ValueError: if the prompts do not match the texts in number, or there is no tokenizer.
        """
        return together(self.__wrapped__, *texts_and_prompts(texts, prompt)).whole

    def locate(self, document: str) -> list[Span]:
        """Find the marked passages of a document. One with no mark yields any with a chance of at most α.

        Args:
            document: one text, of any length.

        Returns:
            The passages in order, as character offsets into it.

        Raises:
            TypeError: if it is no string.
            ValueError: if there is no tokenizer.
        """
        if not isinstance(document, str):
            raise TypeError(f"Expected one document as a string, got {type(document).__name__}. For many, use analyze.")
        (verdict,) = pipeline.verdicts(self.__wrapped__, *texts_and_prompts([document], None), pipeline.PASSAGES)
        return verdict.spans

    def detect_table(self, table: AnyTable, field: str = "text", prefix: str = "") -> AnyTable:
        """Give each row of a table the verdict of `analyze`, as `hf-watermark detect --field FIELD` does.

        A row that cannot be read gets its `error`, and nulls in the other new columns. The other rows go on.

        Args:
            table: a pandas or Polars `DataFrame`, an Arrow `Table` or `RecordBatch`, or a dict of columns.
            field: the column of texts, conversations or token ids, or a path into one, such as `"response.text"`.
            prefix: is put before the name of each new column.

        Returns:
            A new table of the same kind, with the same rows and index, and the columns of `result_schema` at its end.

        Raises:
            TypeError: for another kind of table.
            ValueError: if it lacks that column, already has one of the new ones, or there is no tokenizer.
        """
        from hf_watermark.tools import tables  # Late, since it brings all the readers of files.

        return cast("AnyTable", tables.with_results(self.__wrapped__, table, field, prefix))

    def result_schema(self, prefix: str = "") -> Any:
        """Describe the columns that `detect_table` adds. They are the same for every table, also an empty one.

        Args:
            prefix: as for `detect_table`.

        Returns:
            A `pyarrow.Schema`. A keyring's also has `name`, `entry` and `revoked`.

        Raises:
            ValueError: if pyarrow is not installed.
        """
        from hf_watermark.tools import tables

        return tables.result_schema(self.__wrapped__, prefix)


class Detector(TextChecker):
    """Says whether a text carries a watermark. It needs neither the model that wrote the text nor the prompt.

    The score is S = Σ h(pivot) over the scored tokens, and the p-value is the chance of a score at least that high
    for a text written without the key.

    Args:
        watermark: the key and settings that the text was marked with. This may also be transformers' own
            `WatermarkingConfig` or `SynthIDTextWatermarkingConfig`, which takes no `rule` or `model`.
        tokenizer: the writing model's, or its Hub name or folder. With None, only ids can be tested, and none counts
            as special.
        rule: h. `"optimal"`, `"aaronson"`, `"log"` or `"indicator"` for Gumbel-max; `"optimal"` or `"negative"` for
            inverse transform; or your own element-wise function on float64 tensors. `"contextual"`, for both, finds
            the most: its h also depends on the token's class, which it reads off the text. `"near-ties"` is the same,
            but is fitted to text that was sampled with a min-p of 0.3, as near-ties were in 0.3. The default
            is `"contextual"`, or `"optimal"` with a `delta` or without a tokenizer.
        delta: Δ for `"optimal"`, and an error with any other rule. None mixes many values.
        alpha: the false-positive rate to accept.
        device: where texts are scored; the CPU by default. Ids are always scored where they are.
        model: a helper model with the same vocabulary, to weigh each token by how much choice there was. The
            literature calls it a *proxy model*.
        temperature: the writer's, if known. Only `model` uses it.
        top_k: the same.
        top_p: the same.
        repair: also test the text with damage undone, such as hidden characters and wrapped lines. The p-value is
            corrected for the variants tried.
        ignore: known wording, such as a form or a licence. No token is scored that follows the same context there.
        vocab_size: for a `WatermarkingConfig`, the model's, which may differ from the tokenizer's.
        marked_on: for transformers' watermarks, the kind of device that generated, such as `"cpu"` or `"cuda"`.

    Raises:
        TypeError: if `watermark`, `tokenizer`, `model` or `ignore` is of another kind.
        ValueError: for a setting that is out of range, or that does not go with the others; for a score that is not
            element-wise; or for a tokenizer that mangles plain text.
        OSError: if a tokenizer that is named cannot be loaded.

    Examples:
        >>> detector = Detector(watermark, tokenizer)
        >>> detector.detect(marked_text).is_watermarked
        True
    """

    def __init__(
        self,
        watermark: Watermark | BaseWatermarkingConfig,
        tokenizer: Any,
        rule: str | Score | None = None,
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
        vocab_size: int | None = None,
        marked_on: str | torch.device | None = None,
    ) -> None:
        if config_in(watermark) is not None:
            watermark = watermark_of(mark_of_config(watermark, vocab_size, marked_on))
        elif isinstance(watermark, Watermark) and (vocab_size, marked_on) != (None, None):
            raise ValueError("vocab_size and marked_on are for transformers' own watermarks. Ours needs neither.")
        if not isinstance(watermark, Watermark):
            raise TypeError(f"Expected a Watermark, got {type(watermark).__name__}. Pass Watermark(key=...).")
        if isinstance(tokenizer, str | os.PathLike):
            tokenizer = pretrained.load_tokenizer(os.fspath(tokenizer))
        parts: dict[str, Any] = {"tokenizer": tokenizer, "device": device, "model": model, "ignore": ignore}
        sampling = {"temperature": temperature, "top_k": top_k, "top_p": top_p}
        group = KeyGroup.of(mark_of(watermark), rule=rule, delta=delta, alpha=alpha, repair=repair, **parts, **sampling)
        self._watermark = watermark
        self.__wrapped__ = KeySet.alone(group)

    @property
    def watermark(self) -> Any:
        """The `Watermark`, which configures `generate()` too; or transformers' config, whose repr shows its key."""
        key = group_of(self).keys[0]
        return config_of(key) if isinstance(key, TransformersKey) else self._watermark

    @property
    def tokenizer(self) -> Any:
        """The tokenizer that texts are split with."""
        return group_of(self).settings.tokenizer

    @property
    def rule(self) -> str | Score:
        """The rule's name, or your own score function."""
        return group_of(self).settings.chosen_rule

    @property
    def delta(self) -> float | None:
        """The Δ of the optimal rule, or None for its mixture of many."""
        return group_of(self).settings.delta

    @cached_property
    def _watermark(self) -> Watermark:
        return watermark_of(group_of(self).mark)

    def __repr__(self) -> str:
        key = group_of(self).keys[0]
        shown = f"{key.config_class}(<secret>)" if isinstance(key, TransformersKey) else repr(self._watermark)
        return f"Detector({shown}, rule={self.rule!r}, delta={self.delta}, alpha={self.alpha})"

    def detect_ids(self, input_ids: Tensor, attention_mask: Tensor | None = None) -> BatchDetection:
        """Test each row of token ids, on the device where they are.

        Args:
            input_ids: `(batch, length)`, padded on either side, or `(length,)` for one row.
            attention_mask: of the same shape, and 0 at padding. Leave the prompt out, or mask it too.

        Returns:
            The figures of `Detection` as tensors `(batch,)` on that device.

        Raises:
            TypeError: if the ids are no tensor of integers.
            ValueError: for other shapes, or an id that is negative or does not fit in 32 bits.
        """
        return pipeline.detect_ids(group_of(self), *checked_batch(input_ids, attention_mask), input_ids.device)

    def pivots(self, input_ids: Tensor, attention_mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Compute each token's pivot. Pivots help a forger: keep them private.

        Args:
            input_ids: `(batch, length)`, padded on either side, or `(length,)` for one row.
            attention_mask: of the same shape, and 0 at padding. Leave the prompt out, or mask it too.

        Returns:
            The float64 pivots, and whether each is scored, both shaped like `input_ids`. With vLLM's two keys, the
            pivots have a last dimension of 2.

        Raises:
            TypeError: if the ids are no tensor of integers.
            ValueError: for other shapes, or an id that is negative or does not fit in 32 bits.
        """
        group, (ids, mask) = group_of(self), checked_batch(input_ids, attention_mask)
        positions = group.settings.find_positions(ids, mask)
        pivots = scan.pivots(Terms(positions, ids), group.mark)
        pivots = result_on(input_ids.device, pivots.reshape(*input_ids.shape, *pivots.shape[3:]))
        return pivots, positions.summed.reshape(input_ids.shape).to(input_ids.device)

    def save_pretrained(self, save_directory: str | os.PathLike[str]) -> None:
        """Write the settings, the tokenizer, any calibration and a card to a folder. The key is not written.

        Args:
            save_directory: made if it is missing. It may also hold a model with the same tokenizer.

        Raises:
            ValueError: if there is no tokenizer, the rule is a function, or the folder holds another tokenizer.
            OSError: if the files cannot be written.
        """
        write_whole(saved.files_for(group_of(self), Path(save_directory)))

    def push_to_hub(
        self,
        repo_id: str,
        *,
        private: bool | None = None,
        token: str | bool | None = None,
        revision: str | None = None,
        commit_message: str = "Upload watermark detector",
    ) -> str:
        """Upload what `save_pretrained` writes, in one commit.

        Args:
            repo_id: such as `"acme/detector"`. The repository is created if need be.
            private: create it as private, and refuse one that is public.
            token: the Hub's access token; by default the one that you logged in with.
            revision: a branch, which is created if need be.
            commit_message: the commit's message.

        Returns:
            The commit's URL.

        Raises:
            ValueError: as for `save_pretrained`, or if `private` is set and the repository is public.
            OSError: if the Hub refuses.
        """
        group = group_of(self)
        return saved.push(group, repo_id, private=private, token=token, revision=revision, message=commit_message)

    @classmethod
    def from_pretrained(
        cls,
        name_or_folder: str | os.PathLike[str],
        key: str | bytes | int | os.PathLike[str] | BaseWatermarkingConfig | None = None,
        *,
        key_b: str | os.PathLike[str] | None = None,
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
            name_or_folder: a folder that `save_pretrained` wrote, or a repository.
            key: the key, or the `Path` of its file. By default `$HF_WATERMARK_KEY`, or the file that
                `$HF_WATERMARK_KEY_FILE` names. For one of transformers' watermarks, its config.
            key_b: SGLang's second key, by default `$HF_WATERMARK_KEY_B`.
            revision: the repository's branch, tag or commit.
            token: the Hub's access token.
            subfolder: where the detector lies inside the folder or the repository.
            cache_dir: where downloads are kept.
            local_files_only: use that cache, and do not ask the Hub.
            device: where texts are scored.
            **overrides: `rule`, `delta`, `alpha`, `model`, `temperature`, `top_k`, `top_p`, `repair`, `ignore`,
                `variety`, `near_ties`, `cold_below` or `grace_tokens`, in place of the saved ones.
                A detector saved with a model loads
                it by name; `model=None` does without.

        Returns:
            A detector that finds the same marks. Its p-values are the same too, unless another release saved it.

        Raises:
            ValueError: if the key is missing or wrong, or the files are damaged or from a later release.
            FileNotFoundError: if there is no such detector, or the Hub refuses.
        """
        access: dict[str, Any] = {"token": token, "cache_dir": cache_dir, "local_files_only": local_files_only}
        keys = [GivenKey(default_key() if key is None else key, key_b)]
        (group,) = load(
            name_or_folder, keys, overrides, device=device, subfolder=subfolder, revision=revision, **access
        )
        detector = cls.__new__(cls)
        detector.__wrapped__ = KeySet.alone(group)
        return detector

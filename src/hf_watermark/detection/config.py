"""Detectors and marks from plain settings, as flags or a keyring file give them. torch is imported only on use."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hf_watermark.keys import GivenKey, checked_bytes, config_in, refuse_config
from hf_watermark.settings import (
    ONLY_FOR_MARKING,
    RECOMMENDED_NEAR_TIES,
    DetectorOptions,
    Options,
    WatermarkOptions,
    setting,
)

if TYPE_CHECKING:
    from hf_watermark.detection.key_set import KeyGroup
    from hf_watermark.generation.mark import Mark

DEVICE_HELP = "Where to run, such as cpu, cuda:1 or mps. Use auto to shard a model. Default: a GPU if there is one."
DTYPE_HELP = "The model's precision: auto, float32, bfloat16 or float16."
# For each setting of pacing: its variable, its type, and what that must hold.
_VARIABLES: dict[str, tuple[str, type, str]] = {
    "near_ties": ("HF_WATERMARK_NEAR_TIES", float, f"a ratio between 0 and 1, such as {RECOMMENDED_NEAR_TIES}"),
    "cold_below": ("HF_WATERMARK_COLD_BELOW", float, "a temperature, such as 0.5"),
    "grace_tokens": ("HF_WATERMARK_GRACE_TOKENS", int, "a whole number of 0 or more, such as 32"),
}


@dataclass(frozen=True)
class SavedDetector(Options):
    """Where a saved detector is."""

    detector: str | None = setting(str, None, "Take the settings from the detector in this folder or repository.")
    revision: str | None = setting(str, None, "The saved detector's branch, tag or commit.")


@dataclass(frozen=True)
class DetectorParts(Options):
    """The arguments of `Detector` that are named here and must be loaded, and those for transformers' own marks."""

    tokenizer: str | None = setting(str, None, "The Hub name or folder of the model that wrote the text.")
    model: str | None = setting(str, None, "A small helper model with the same vocabulary. It finds more short texts.")
    device: str | None = setting(str, None, DEVICE_HELP)
    dtype: str = setting(str, "auto", DTYPE_HELP)
    ignore: Sequence[Path] = setting(
        list[Path], (), "Do not score the wording in this file, such as a form. Repeatable."
    )
    vocab_size: int | None = setting(int, None, "For transformers' green list: the model's vocabulary size.")
    marked_on: str | None = setting(str, None, "For transformers' own marks: the device that generated, such as cuda.")


@dataclass(frozen=True)
class DetectorConfig(SavedDetector, DetectorParts):
    """`stated` holds all that the user gave. Any other option keeps its default, or is as `detector` was saved."""

    stated: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "DetectorConfig":
        stated = {name: value for options in OPTION_CLASSES for name, value in options.pick(values).items()}
        return cls(**cls.pick(values), stated=stated)

    @property
    def sources(self) -> list[Path | str | None]:
        """The files and folders that it names."""
        wording = [file for path in self.ignore for file in (path, *path.rglob("*"))]
        return [self.detector, self.tokenizer, self.model, *wording]

    def with_environment(self) -> "DetectorConfig":
        """Return the config to mark with. It has the environment's settings of near-ties, unless they were stated."""
        return replace(self, stated=near_ties_in_environment() | dict(self.stated))

    def marks(self, keys: Sequence[GivenKey]) -> tuple[list["Mark"], Any]:
        """Return a mark to write with for each key, and the saved detector's tokenizer if there is one."""
        for key in keys:
            refuse_config(key.value)
        if self.detector is not None:
            groups = self._load(keys, {"model": None}, bare=True)
            if groups[0].settings.watermark.format == "native":
                checked_bytes(keys[0])  # A weak key may find old text, but it must mark no more.
            return [group.mark for group in groups], groups[0].settings.tokenizer
        return list(map(self._mark, keys)), None

    def _mark(self, key: GivenKey) -> "Mark":
        from hf_watermark.generation.mark import Mark, checked_format, mark_of_config

        if config_in(key.value) is not None:
            return mark_of_config(key.value, self.vocab_size, self.marked_on)
        if self.marked_on is not None and key.value.startswith("{"):
            raise ValueError("The key begins like JSON, but it is not a config with a hashing_key or keys.")
        options = WatermarkOptions.of(self.stated)
        return Mark.of(checked_format(options).completed_key(key), options)

    def groups(
        self,
        keys: Sequence[GivenKey],
        wording: Sequence[str],
        *,
        bare: bool,
        loaded_parts: dict[object, Any] | None = None,
    ) -> list["KeyGroup"]:
        """Return a group for each key. One of them must be a saved detector's own.

        Args:
            wording: the texts in the files to `ignore`.
            bare: whether they will only detect, and so can do without transformers' tokenizer class.
            loaded_parts: the models and tokenizers that other configs have loaded. This one's are added.
        """
        if self.detector is not None and self.tokenizer is not None:
            raise ValueError("A saved detector has its own tokenizer. Give --detector or --tokenizer, not both.")
        if not (self.detector or self.tokenizer or self.model):
            raise ValueError("Give --tokenizer with the writing model's name, or --detector with a saved detector.")
        parts = {} if loaded_parts is None else loaded_parts

        def part(load: Callable[..., Any], *arguments: Any) -> Any:
            if (load, arguments) not in parts:
                parts[load, arguments] = load(*arguments)
            return parts[load, arguments]

        from hf_watermark.detection import pretrained
        from hf_watermark.detection.key_set import KeyGroup

        model_device = self.device or pretrained.default_device()
        device = None if model_device == "auto" else model_device
        options = DetectorOptions.pick(self.stated)
        marks = [] if self.detector else list(map(self._mark, keys))
        if self.model is not None:
            options["model"] = part(pretrained.load_model, self.model, model_device, self.dtype)
        if self.detector is None:
            tokenizer = part(pretrained.load_tokenizer, self.tokenizer or str(self.model))
            return [KeyGroup.of(mark, tokenizer=tokenizer, device=device, ignore=wording, **options) for mark in marks]
        return self._load(keys, options, more_wording=wording, bare=bare, device=device)

    def _load(self, keys: Sequence[GivenKey], overrides: dict[str, Any], **how: Any) -> list["KeyGroup"]:
        from hf_watermark.detection.saved import load

        fixed = WatermarkOptions.pick(self.stated) | {"vocab_size": self.vocab_size, "marked_on": self.marked_on}
        overrides = overrides | {name: fixed.pop(name) for name in ONLY_FOR_MARKING if name in fixed}
        groups = load(str(self.detector), keys, overrides, revision=self.revision, **how)
        for name, saved in groups[0].settings.watermark.to_dict().items():
            if fixed.get(name) not in (None, saved):
                raise ValueError(f"The saved detector has {name} {saved}, not {fixed[name]}. Leave that option out.")
        return groups


def near_ties_in_environment() -> dict[str, Any]:
    """Return the settings of pacing that variables give."""
    settings = {}
    for name, (variable, number_type, expected) in _VARIABLES.items():
        if text := os.environ.get(variable, "").strip():
            try:
                settings[name] = getattr(WatermarkOptions.of({name: number_type(text)}), name)
            except ValueError:
                # The value is not repeated, since it may be a key in the wrong variable.
                raise ValueError(f"{variable} must be {expected}.") from None
    return settings


OPTION_CLASSES: tuple[type[Options], ...] = (SavedDetector, WatermarkOptions, DetectorParts, DetectorOptions)

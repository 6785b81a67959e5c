"""Detectors and marks from plain settings, as options or a keyring file give them. torch is imported only on use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hf_watermark.config.files import read_wording
from hf_watermark.keys import config_in

if TYPE_CHECKING:
    from hf_watermark.detection.key_set import KeyGroup
    from hf_watermark.samplers.mark import Mark
    from hf_watermark.saved.loading import Loaded

_OF_MARK = ("scheme", "context_width", "warmup_tokens", "format", "key_b_probability")
_OF_DETECTOR = ("rule", "delta", "alpha", "temperature", "top_k", "top_p", "repair")


@dataclass(frozen=True)
class DetectorConfig:
    """None leaves a setting at its default, or as `detector` was saved."""

    detector: str | None = None
    revision: str | None = None
    scheme: str | None = None
    context_width: int | None = None
    warmup_tokens: int | None = None
    variety: float | None = None
    format: str | None = None
    key_b_probability: float | None = None
    tokenizer: str | None = None
    rule: str | None = None
    delta: float | None = None
    alpha: float | None = None
    model: str | None = None
    temperature: float | None = None
    top_k: int | None = None
    top_p: float | None = None
    device: str | None = None
    dtype: str = "auto"
    repair: bool | None = None
    ignore: Sequence[Path] | None = None
    vocab_size: int | None = None
    marked_on: str | None = None

    @property
    def sources(self) -> list[Path | str | None]:
        """The files and folders that it names."""
        wording = [file for path in self.ignore or () for file in (path, *path.rglob("*"))]
        return [self.detector, self.tokenizer, self.model, *wording]

    def marks(self, keys: Sequence[str], key_b: str | None) -> tuple[list["Mark"], Any]:
        """Return a mark to write with for each key, and the saved detector's tokenizer if there is one."""
        if any(map(config_in, keys)):
            raise ValueError(
                "This key is a config of transformers' own watermark, which only its generate() can write."
            )
        if self.detector is not None:
            loaded = self._load(keys, key_b, {"model": None}, bare=True)
            return loaded.marks, loaded.tokenizer
        return [self._mark(key, key_b) for key in keys], None

    def _mark(self, key: str, key_b: str | None) -> "Mark":
        from hf_watermark.formats import second_key
        from hf_watermark.samplers.mark import mark_for
        from hf_watermark.samplers.transformers_marks import mark_of_config

        if config_in(key) is not None:
            return mark_of_config(key, self.vocab_size, self.marked_on)
        if self.marked_on is not None and key.startswith("{"):
            raise ValueError("The key begins like JSON, but is no watermarking config with a hashing_key or keys.")
        return mark_for(key, key_b=second_key(self.format, key_b), **self._given(*_OF_MARK, "variety"))

    def groups(
        self, keys: Sequence[str], key_b: str | None, *, bare: bool, loaded_parts: dict[object, Any] | None = None
    ) -> list["KeyGroup"]:
        """Return a group for each key. One of them must be a saved detector's own.

        Args:
            bare: whether they will only detect, and so can do without transformers' tokenizer class.
            loaded_parts: the models and tokenizers that other configs have loaded. This one's are added.
        """
        if self.detector is not None and self.tokenizer is not None:
            raise ValueError("A saved detector has its own tokenizer. Give --detector or --tokenizer, not both.")
        if not (self.detector or self.tokenizer or self.model):
            raise ValueError("Give --tokenizer with the writing model's name, or --detector with a saved detector.")
        wording = [text for path in self.ignore or () for text in read_wording(path)]
        parts = {} if loaded_parts is None else loaded_parts

        def part(load: Callable[..., Any], *arguments: Any) -> Any:
            if (load, arguments) not in parts:
                parts[load, arguments] = load(*arguments)
            return parts[load, arguments]

        from hf_watermark.detection.key_set import KeyGroup
        from hf_watermark.saved import pretrained

        device = self.device or pretrained.default_device()
        options, place = self._given(*_OF_DETECTOR), None if device == "auto" else device
        marks = [] if self.detector else [self._mark(key, key_b) for key in keys]
        if self.model is not None:
            options["model"] = part(pretrained.load_model, self.model, device, self.dtype)
        if self.detector is None:
            tokenizer = part(pretrained.load_tokenizer, self.tokenizer or str(self.model))
            return [KeyGroup.of(mark, tokenizer, device=place, ignore=wording, **options) for mark in marks]
        loaded = self._load(keys, key_b, options, bare=bare, device=place)
        groups = [loaded.completed(KeyGroup.of(mark, loaded.tokenizer, **loaded.options)) for mark in loaded.marks]
        return [one.with_settings(ignore=(*one.settings.ignore, *wording)) for one in groups] if wording else groups

    def _load(self, keys: Sequence[str], key_b: str | None, overrides: dict[str, Any], **how: Any) -> "Loaded":
        from hf_watermark.saved.loading import load

        loaded = load(
            str(self.detector), keys, key_b, overrides | self._given("variety"), revision=self.revision, **how
        )
        for name, value in self._given(*_OF_MARK, "vocab_size", "marked_on").items():
            if value != (saved := loaded.settings.watermark.get(name, value)):
                raise ValueError(f"The saved detector has {name} {saved}, not {value}. Leave that option out.")
        return loaded

    def _given(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

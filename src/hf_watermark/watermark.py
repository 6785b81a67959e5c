"""The settings and the key: the one object that marking and detection share."""

import json
import os
import sys
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, NoReturn

import torch
from torch import Tensor
from transformers import LogitsProcessor
from transformers.generation.configuration_utils import BaseWatermarkingConfig

from hf_watermark._util.storing import write_whole
from hf_watermark._util.tensors import uncompiled
from hf_watermark._util.validation import flag
from hf_watermark.generation import callers
from hf_watermark.generation.attachment import Attachment
from hf_watermark.generation.continuous import reserve
from hf_watermark.generation.llama_cpp import attach_to_llama
from hf_watermark.generation.mark import Mark, checked_format
from hf_watermark.generation.processor import ConfiguredProcessor, WatermarkProcessor, marked_scores
from hf_watermark.keys import GivenKey, Secret, create_key_file, default_key, read_key, refuse_config
from hf_watermark.settings import WatermarkOptions, Width


class _FieldsForTransformersOnly:
    """transformers' base class is a dataclass without fields, which `dataclasses.asdict` and pydantic would turn into
    `{}`: the green list under its public default key. Only a config's JSON needs the watermark to be one.
    """

    def __get__(self, instance: object, owner: type) -> dict[str, Any]:
        if not callers.is_config_serialising():
            raise AttributeError("__dataclass_fields__")
        return {}


class Watermark(BaseWatermarkingConfig):
    """A secret key and the settings that go with it. `attach` it, or pass it to one call of `generate()`.

    That takes it as `watermarking_config`, or in the list `logits_processor`, where it acts as a `WatermarkProcessor`.

    It is immutable, and keeps only material derived from the key. That material is in no repr or JSON, but it is
    in a pickle, which must be kept as secret as the key.

    Args:
        key: a string from `generate_key()`, or the `Path` of a file that holds one. A string is refused if it looks
            like a path, seems miscopied or is short enough to guess. `bytes` are the key exactly as they stand, with no
            check, and give the mark that their text would. With an engine's format, it is that engine's key.
        scheme: `"gumbel"` (Gumbel-max) or `"inverse"` (inverse transform).
        context_width: the number of earlier tokens that seed each step's noise. With `"adaptive"`, each step takes the
            fewest of its last four tokens that are rare and new in the answer. The mark then survives more edits,
            and is easier to forge.
        warmup_tokens: the number of new tokens to sample unmarked at first, so that one prompt gives many texts.
            By default `context_width`, or 4 for `"adaptive"`: a detector without the prompt cannot score those anyway.
            It is at most an eighth of a call's `max_new_tokens`, so that short calls do not add up to unmarked text.
        format: the hash: `"native"`, or `"vllm"` or `"sglang"` to share text with that engine.
        key_b: SGLang's second key, or the `Path` of its file.
        key_b_probability: the chance that a step uses an engine's second key.
        variety: the share v of each step's noise that is fresh, in [0, 1), so that samples differ even after an
            opening that leaves no choice: U′ = Φ(√(1 − v) Φ⁻¹(U) + √v η). Every token keeps its probability, and the
            detector need not know it. By default 0.04, but 0 with `warmup_tokens=0`. A paced request that
            samples gets at least 0.5, unless it is 0.
        near_ties: a ratio r in (0, 1) that has cold requests *paced*; we recommend 0.02. After its grace, an answer
            is steered so that it is found by its 200th token. No token w is put in unless P(w) ≥ r max P. Unlike every
            other setting, **this changes what the model writes**. Greedy calls are paced even without it, at 0.02.
            Warm requests are never steered.
        cold_below: a request is cold if its temperature, top-k, top-p and other settings together leave less choice
            than this temperature alone. Without `near_ties`, a cold request that samples gives one warning.
        grace_tokens: how many of a paced answer's first tokens are exactly what the request asked for. Give 0 if many
            short calls must not add up to unmarked text.

    Raises:
        ValueError: if the key is missing or refused, its file cannot be read, or a setting is bad.
        TypeError: if the native format's key is no string, bytes or path.

    Examples:
        >>> watermark = Watermark(generate_key())
        >>> output = model.generate(**inputs, do_sample=True, watermarking_config=watermark)
        >>> Detector(watermark, tokenizer).detect(tokenizer.decode(output[0])).is_watermarked
        True
    """

    scheme: str
    context_width: Width
    warmup_tokens: int
    format: str
    key_b_probability: float | None
    variety: float
    near_ties: float | None
    cold_below: float
    grace_tokens: int
    __wrapped__: Mark
    __dataclass_fields__ = _FieldsForTransformersOnly()

    def __init__(
        self,
        key: str | bytes | int | os.PathLike[str],
        scheme: Literal["gumbel", "inverse"] = "gumbel",
        context_width: Width = 4,
        *,
        warmup_tokens: int | None = None,
        format: Literal["native", "vllm", "sglang"] = "native",
        key_b: str | os.PathLike[str] | None = None,
        key_b_probability: float | None = None,
        variety: float | None = None,
        near_ties: float | None = None,
        cold_below: float = 0.5,
        grace_tokens: int = 32,
    ) -> None:
        options = WatermarkOptions(
            scheme,
            context_width,
            warmup_tokens,
            format,
            key_b_probability,
            variety,
            near_ties,
            cold_below,
            grace_tokens,
        )
        given = GivenKey(key, key_b)
        if isinstance(key, os.PathLike):
            refuse_config(given.value)
        _wrap(self, Mark.of(given, options))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, create: bool = False, **settings: Any) -> "Watermark":
        """Read the key as `--key-file` does: one line of UTF-8 or UTF-16, without the white space around it.

        Args:
            path: a file such as `hf-watermark keygen --output` writes.
            create: make the file with a new key if there is none. Only you can read it, and processes that start
                together all get the same key. Back it up, since nothing can be detected without it.
            **settings: the other arguments of `Watermark`. SGLang's second key is by default `$HF_WATERMARK_KEY_B`.

        Returns:
            The watermark of that key.

        Raises:
            ValueError: if the file cannot be read or made, if it holds no good key, or for a bad setting.
        """
        if flag(create, "create"):
            if settings.get("format", "native") != "native":
                raise ValueError("Only a key of the native format can be created. Use the engine's own key.")
            create_key_file(Path(path))
        return cls._as_the_command_would(read_key(Path(path), "Watermark.from_file"), settings)

    @classmethod
    def from_env(cls, **settings: Any) -> "Watermark":
        """Take the key from `$HF_WATERMARK_KEY`, or from the file that `$HF_WATERMARK_KEY_FILE` names.

        Args:
            **settings: the other arguments of `Watermark`. SGLang's second key is by default `$HF_WATERMARK_KEY_B`.

        Returns:
            The watermark of that key.

        Raises:
            ValueError: if neither is set, if they give different keys, or for a bad setting.
        """
        return cls._as_the_command_would(default_key(), settings)

    @classmethod
    def _as_the_command_would(cls, key: str, settings: dict[str, Any]) -> "Watermark":
        refuse_config(key)
        whole = checked_format(WatermarkOptions.of(settings)).completed_key(GivenKey(key, settings.pop("key_b", None)))
        return cls(whole.value, key_b=whole.second, **settings)

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return uncompiled(self.__call__, input_ids, scores)
        return marked_scores(self, self.__wrapped__, input_ids, scores)

    def __deepcopy__(self, memo: object) -> "Watermark":
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        if callers.is_hashed_by_datasets():
            return reduced_for_hashing(dict(self), self.__wrapped__.key)
        return (type(None), ()) if is_left_out_by_torch(self) else super().__reduce_ex__(protocol)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: object, handler: object) -> dict[str, Any]:
        return {"type": "is-instance", "cls": cls}

    def __getstate__(self) -> dict[str, Any]:
        # Stored pickles depend on this layout, and on nothing else of the inner objects.
        return {**dict(self), "keyed_format": self.__wrapped__.key}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _wrap(self, Mark(WatermarkOptions.of(state), (state["keyed_format"],)))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A Watermark cannot be changed, since its key is bound to its settings. Make a new one.")

    def __iter__(self) -> Any:
        return iter(self.__wrapped__.options.to_dict().items())

    def __repr__(self) -> str:
        return f"Watermark(key=<secret>, {', '.join(f'{name}={value!r}' for name, value in self)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Watermark) and self.__wrapped__ == other.__wrapped__

    def __hash__(self) -> int:
        return hash(tuple(self))

    def to_dict(self) -> Any:
        """Give the settings without the key.

        Returns:
            The arguments of `Watermark`, but for the keys. While transformers saves a generation config, it is None,
            with a warning: transformers would reload any dictionary as one of its own watermarks.
        """
        if callers.is_saving_to_file():
            _warn_left_out("the saved generation config")
            return None
        return dict(self)

    def to_json_string(self) -> str:
        """Give the settings without the key.

        Returns:
            `to_dict()` as JSON.
        """
        return json.dumps(dict(self), indent=2) + "\n"

    def to_json_file(self, json_file_path: str | os.PathLike[str]) -> None:
        """Write the settings without the key. `Watermark(key, **json.load(file))` gives the watermark back.

        Args:
            json_file_path: the file to write or replace.

        Raises:
            OSError: if it cannot be written.
        """
        write_whole({Path(json_file_path): self.to_json_string().encode()})

    def validate(self) -> None:
        """Called by transformers. The constructor has checked everything, and nothing can change."""

    def construct_processor(self, vocab_size: int, device: object = None) -> LogitsProcessor:
        """Called by transformers, once for each `generate()` or continuous-batching manager.

        Args:
            vocab_size: not used, since the mark does not depend on it.
            device: not used, since each step runs where its logits are.

        Returns:
            The processor that marks that call.

        Raises:
            ValueError: for settings of continuous batching that cannot carry the mark.
        """
        if (batching := callers.manager_being_built()) is not None:
            return reserve(self.__wrapped__, *batching)
        processor = WatermarkProcessor(self) if callers.has_custom_decoding() else ConfiguredProcessor(self)
        if (processors := callers.processors_being_built()) is not None:
            # transformers adds it last, where top-k and top-p would already have cut the first step's choice away.
            processors.insert(0, processor)
        return processor

    def attach(self, model: Any, *, greedy: Literal["sample", "raise", "unmarked"] = "sample") -> Attachment:
        """Mark every later `generate`, continuous batch and pipeline call on this model object, whatever its config.

        A call that cannot be marked raises. A call's own `Watermark` takes precedence. Nothing of this is saved with
        the model.

        Args:
            model: a model or a pipeline of transformers, or a `llama_cpp.Llama`, whose own samplers and grammar then
                act first.
            greedy: what to do with a call that has no `do_sample=True`, or whose settings leave no choice, such as
                `top_k=1` or a temperature of at most 0.01. `"sample"` paces it: a short answer stays as it is, and a
                long one is steered so that it is found. `"raise"` refuses it, and `"unmarked"` returns the greedy text,
                with one warning. A logits processor that keeps only the best token raises, but under `"unmarked"`.

        Returns:
            The attachment. Undo it with its `remove()`, or use it in a `with` statement.

        Raises:
            TypeError: if `model` cannot generate.
            ValueError: for another value of `greedy`, or a version of llama-cpp-python that fails our checks.
            RuntimeError: if a continuous-batching manager is running unmarked on the model.
        """
        if isinstance(model, getattr(sys.modules.get("llama_cpp"), "Llama", ())):
            return attach_to_llama(self.__wrapped__, model, greedy)
        return Attachment(self, model, greedy)


def reduced_for_hashing(settings: object, secret: Secret) -> tuple[Any, ...]:
    """Return what `datasets` is to hash in place of an object that holds a key.

    Its hash is fast and not cryptographic, and ends up in file names and on the Hub. So it gets only the key's slow
    fingerprint. The salt is fixed, or no cache would be found again.
    """
    return tuple, ((version("hf-watermark"), settings, secret.fingerprint(b"datasets")),)


def is_left_out_by_torch(holder: object) -> bool:
    """Say, with a warning, whether `torch.save` is about to write the holder of a key that it was not asked to.

    Trainers write their arguments with it, and upload the file.
    """
    if is_left_out := any(not _is_named_in(saved, holder) for saved in callers.saved_by_torch()):
        _warn_left_out("what torch.save writes")
    return is_left_out


def _is_named_in(saved: Any, holder: object) -> bool:
    """Say whether the user asked to save this very object: alone, in a plain container, or in its processor."""
    if type(saved) in (list, tuple, dict):
        return any(_is_named_in(item, holder) for item in (saved.values() if isinstance(saved, dict) else saved))
    is_ours = any(base.__module__.startswith("hf_watermark.") for base in type(saved).__mro__)
    return saved is holder or (is_ours and getattr(saved, "watermark", None) is holder)


def watermark_of(mark: Mark) -> Watermark:
    """Return the `Watermark` that wraps a mark."""
    watermark = Watermark.__new__(Watermark)
    _wrap(watermark, mark)
    return watermark


def _wrap(watermark: Watermark, mark: Mark) -> None:
    vars(watermark).update(mark.options.to_dict(), variety=mark.options.effective_variety, __wrapped__=mark)


def _warn_left_out(place: str) -> None:
    warnings.warn(
        f"The watermark is left out of {place}, to keep its key secret. What is reloaded writes UNMARKED text until "
        "you pass or set watermarking_config again.",
        stacklevel=3,
    )

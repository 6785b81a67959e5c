"""The settings and the key: the one object that marking and detection share."""

import json
import warnings
from typing import Any, Literal, NoReturn

from transformers.generation.configuration_utils import BaseWatermarkingConfig

from hf_watermark.generation import callers
from hf_watermark.generation.processor import ConfiguredProcessor, WatermarkProcessor
from hf_watermark.samplers import SCHEMES
from hf_watermark.samplers.mark import Mark, mark_of
from hf_watermark.validation import look_up


class Watermark(BaseWatermarkingConfig):
    """A secret key and the settings that go with it. Pass it to `generate()` as `watermarking_config`.

    It is immutable, and keeps only material derived from the key. That material is in no repr or JSON, but it is
    in a pickle, which must be kept as secret as the key.

    Args:
        key: any non-empty string, best from `generate_key()`; with an engine's format, that engine's key.
        scheme: `"gumbel"` (Gumbel-max) or `"inverse"` (inverse transform).
        context_width: the number of earlier tokens that seed each step's noise.
        warmup_tokens: the number of new tokens to sample unmarked at first, so that one prompt gives many texts.
            By default `context_width`: a detector without the prompt cannot score those anyway.
        format: the hash: `"native"`, or `"vllm"` or `"sglang"` to share text with that engine.
        key_b: SGLang's second key.
        key_b_probability: the chance that a step uses an engine's second key.
    """

    scheme: str
    context_width: int
    warmup_tokens: int
    format: str
    key_b_probability: float | None
    __wrapped__: Mark

    def __init__(
        self,
        key: str | int,
        scheme: Literal["gumbel", "inverse"] = "gumbel",
        context_width: int = 4,
        *,
        warmup_tokens: int | None = None,
        format: Literal["native", "vllm", "sglang"] = "native",
        key_b: str | None = None,
        key_b_probability: float | None = None,
    ) -> None:
        mark = Mark.from_key(
            key,
            look_up(SCHEMES, scheme, "scheme"),
            context_width=context_width,
            format=format,
            key_b=key_b,
            key_b_probability=key_b_probability,
            warmup_tokens=warmup_tokens,
        )
        vars(self).update(mark.settings, __wrapped__=mark)

    def __getstate__(self) -> dict[str, Any]:
        # Stored pickles depend on this layout, and on nothing else of the inner objects.
        return {**dict(self), "keyed_format": self.__wrapped__.format}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release kept the key in a sampler.
        keyed = mark_of(state["_sampler"]).format if "_sampler" in state else state["keyed_format"]
        mark = Mark(SCHEMES[state["scheme"]], keyed, state["context_width"], state["warmup_tokens"])
        vars(self).update(mark.settings, __wrapped__=mark)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A Watermark cannot be changed, since its key is bound to its settings. Make a new one.")

    def __iter__(self) -> Any:
        return iter(self.__wrapped__.settings.items())

    def __repr__(self) -> str:
        return f"Watermark(key=<secret>, {', '.join(f'{name}={value!r}' for name, value in self)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Watermark) and self.__wrapped__ == other.__wrapped__

    def __hash__(self) -> int:
        return hash(tuple(self))

    def to_dict(self) -> Any:
        """Return the settings without the key; for a saved generation config, nothing at all.

        transformers would reload any dictionary as one of its own watermarks.
        """
        if callers.is_saving_to_file():
            warnings.warn(
                "The watermark is left out of the saved generation config, to keep its key secret. The reloaded "
                "model writes UNMARKED text until you pass or set watermarking_config again.",
                stacklevel=2,
            )
            return None
        return dict(self)

    def to_json_string(self) -> str:
        return json.dumps(dict(self), indent=2) + "\n"

    def validate(self) -> None:
        """Called by transformers. The constructor has checked everything, and nothing can change."""

    def construct_processor(self, vocab_size: int, device: object = None) -> WatermarkProcessor:
        """Called by transformers, once for each `generate()`."""
        if callers.is_continuous_batching():
            raise ValueError(
                "Continuous batching cannot carry the watermark: it shows a processor only the last token. "
                "Use generate() on padded batches, or serve with vLLM or SGLang and detect with that format."
            )
        return ConfiguredProcessor(self)

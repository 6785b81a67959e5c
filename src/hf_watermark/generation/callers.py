"""Finds out from the call stack who is calling a processor. No other module looks at frames.

transformers gives a processor only ids and scores, and runs those in `logits_processor=` before temperature and
truncation. To act last, and to know the prompt's length and the decoding mode, we need the arguments of the running
decoding method. Their names are the interface that `generate(custom_generate=...)` documents. Nothing is patched.
"""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from types import FrameType
from typing import Any

from torch import Tensor
from transformers import GenerationConfig, LogitsProcessorList, StoppingCriteriaList
from transformers.generation.candidate_generator import PromptLookupCandidateGenerator

_DECODING_ARGUMENTS = {"input_ids", "logits_processor", "stopping_criteria", "generation_config"}
_PASSING_THROUGH = ("hf_watermark", "dataclasses")
_PROBE = PromptLookupCandidateGenerator.get_candidates.__code__


@dataclass(frozen=True)
class Decoding:
    """A running decoding method. `generate()` makes both of its lists anew, so they are ours to add to."""

    processors: LogitsProcessorList
    stopping_criteria: StoppingCriteriaList
    config: Any
    input_ids: Tensor
    # True at the padding of `input_ids`; None where there is none.
    padding: Tensor | None
    drafts_in_other_vocabulary: bool


def calling_list(processor: object) -> tuple[LogitsProcessorList | None, bool]:
    """Return the list that is calling `processor`, and whether prompt lookup is only probing it with fake scores."""
    for frame in _frames():
        if frame.f_code is LogitsProcessorList.__call__.__code__:
            processors = frame.f_locals["self"]
            if not any(entry is processor for entry in processors):
                break
            caller = frame.f_back
            return processors, caller is not None and caller.f_code is _PROBE
    return None, False


def running_decodings() -> list[Decoding]:
    """Return this thread's decoding methods, innermost first: a draft model's comes before its target's."""
    decodings = []
    for frame in _frames():
        code = frame.f_code
        if not _DECODING_ARGUMENTS.issubset(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]):
            continue
        values = _variables(frame)
        if isinstance(values["logits_processor"], LogitsProcessorList):
            decodings.append(
                Decoding(
                    processors=values["logits_processor"],
                    stopping_criteria=values["stopping_criteria"],
                    config=values["generation_config"],
                    input_ids=values["input_ids"],
                    padding=_padding(values["input_ids"], values.get("model_kwargs", {})),
                    drafts_in_other_vocabulary=values.get("assistant_tokenizer") is not None,
                )
            )
    return decodings


def manager_being_built() -> tuple[Any, Any] | None:
    """If continuous batching is calling, return its manager and its config, each None where it cannot be found."""
    for frame in _frames():
        if _module_of(frame).startswith("transformers.generation.continuous_batching"):
            values = _variables(frame)
            return values.get("self"), values.get("continuous_batching_config")
    return None


def has_custom_decoding() -> bool:
    """Say whether the `generate()` that is calling was given a decoding method of the user's own."""
    for frame in _frames():
        if frame.f_code.co_name == "generate" and "custom_generate" in frame.f_code.co_varnames:
            return _variables(frame).get("custom_generate") is not None
    return False


def saved_by_torch() -> list[object]:
    """Return the object that `torch.save` is writing in this thread, in a list that is empty if there is none."""
    saving = (frame for frame in _frames() if frame.f_code.co_name == "save")
    return [_variables(frame).get("obj") for frame in saving if _module_of(frame) == "torch.serialization"][:1]


def is_config_serialising() -> bool:
    """Say whether the code that is asking about a watermark, through `dataclasses`, is transformers' config."""
    outside = (module for module in map(_module_of, _frames()) if module.split(".")[0] not in _PASSING_THROUGH)
    return next(outside, None) == GenerationConfig.__module__


def is_saving_to_file() -> bool:
    """Say whether transformers is serialising a config for a file, and not for a repr or a hash."""
    return any(frame.f_code.co_name == "to_json_file" for frame in _frames())


def _padding(input_ids: Tensor, model_kwargs: dict[str, Any]) -> Tensor | None:
    mask = model_kwargs.get("decoder_attention_mask" if "encoder_outputs" in model_kwargs else "attention_mask")
    length = input_ids.shape[1]
    # The mask is longer than the ids after a step, and with `inputs_embeds`.
    return mask[:, :length] == 0 if isinstance(mask, Tensor) and mask.ndim == 2 and mask.shape[1] >= length else None


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _variables(frame: FrameType) -> dict[str, Any]:
    """Return a copy of the variables of a function's frame."""
    snapshot = frame.f_locals
    values = dict(snapshot)
    # Before Python 3.13 the frame keeps this snapshot, and with it the prefill's logits, until it returns.
    if isinstance(snapshot, dict):
        snapshot.clear()
    return values


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back

"""Finds out from the call stack who is calling a processor. No other module looks at frames.

transformers gives a processor only ids and scores, and runs those in `logits_processor=` before temperature and
truncation. To act last, and to know the prompt's length and the decoding mode, we need the arguments of the running
decoding method. Their names are the interface that `generate(custom_generate=...)` documents. Nothing is patched.
"""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, FrameType
from typing import Any

from torch import Tensor
from transformers import GenerationConfig, GenerationMixin, LogitsProcessorList, StoppingCriteriaList, __version__
from transformers.generation.candidate_generator import PromptLookupCandidateGenerator

_DECODING_ARGUMENTS = {"input_ids", "logits_processor", "stopping_criteria", "generation_config"}
_PASSING_THROUGH = ("hf_watermark", "dataclasses")
_GENERATE = inspect.unwrap(GenerationMixin.generate).__code__
_RUN_LIST = LogitsProcessorList.__call__.__code__
# The one private method that we rely on. Every `generate()` and every manager builds its processors with it.
BUILD_PROCESSORS = GenerationMixin._get_logits_processor.__name__  # noqa: SLF001
_HEAL = GenerationMixin.heal_tokens.__code__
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
    model: object
    # Whether the method learns that it may stop only a step later, so as never to wait for its device.
    defers_stop_check: bool
    # Whether it is transformers' own loop that draws one token after another.
    is_plain_sampling: bool


def calling_list(processor: object) -> tuple[LogitsProcessorList | None, bool]:
    """Return the list that is calling `processor`, and whether prompt lookup is only probing it with fake scores.

    A decoding method's list counts also if it holds only a function, or another list, that wraps the processor.
    """
    calls: list[FrameType] = []
    for frame in _frames():
        if frame.f_code is _RUN_LIST:
            calls.append(frame)
        elif calls and _is_decoding(frame.f_code):
            caller = calls[-1].f_back
            return calls[-1].f_locals["self"], caller is not None and caller.f_code is _PROBE
    if calls and any(entry is processor for entry in calls[0].f_locals["self"]):
        return calls[0].f_locals["self"], False
    return None, False


def _is_decoding(code: CodeType) -> bool:
    return _DECODING_ARGUMENTS.issubset(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])


def running_decodings() -> list[Decoding]:
    """Return this thread's decoding methods, innermost first: a draft model's comes before its target's."""
    decodings = []
    for frame in _frames():
        code = frame.f_code
        if not _is_decoding(code):
            continue
        values = _variables(frame)
        ids, processors, criteria = map(values.get, ("input_ids", "logits_processor", "stopping_criteria"))
        # A user's own function may have arguments of these names too.
        if not (isinstance(processors, LogitsProcessorList) and isinstance(ids, Tensor) and ids.ndim == 2):
            continue
        arguments = inspect.getargs(code)
        decodings.append(
            Decoding(
                processors=processors,
                stopping_criteria=StoppingCriteriaList() if criteria is None else criteria,
                config=values["generation_config"],
                input_ids=ids,
                padding=_padding(ids, values.get(arguments.varkw or "model_kwargs") or {}),
                drafts_in_other_vocabulary=values.get("assistant_tokenizer") is not None,
                model=values.get(arguments.args[0]),
                defers_stop_check=type(values.get("stop_check")).__name__ == "DeferredStopCheck",
                is_plain_sampling=code.co_name == "_sample" and _module_of(frame) == GenerationMixin.__module__,
            )
        )
    return decodings


def refuse_unknown_decoding(processor: object) -> None:
    """Raise if one of transformers' own decoding methods is calling a processor that could not find its arguments."""
    frame = next((frame for frame in _frames() if frame.f_code is _GENERATE), None)
    values = {} if frame is None else _variables(frame)
    lists = (value for value in values.values() if isinstance(value, LogitsProcessorList))
    if values.get("custom_generate") is None and any(
        entry is processor for processors in lists for entry in processors
    ):
        raise RuntimeError(
            f"The watermark cannot find its place in generate(): the decoding method of transformers {__version__} "
            f"does not have the arguments {', '.join(sorted(_DECODING_ARGUMENTS))}, or calls its processors in an "
            "unknown way. Upgrade hf-watermark, or use an earlier transformers."
        )


def is_drafting() -> bool:
    """Say whether transformers is asking a draft model for candidates. Any caller can set `is_assistant` itself."""
    return any(_module_of(frame) == PromptLookupCandidateGenerator.__module__ for frame in _frames())


def is_healing() -> bool:
    """Say whether token healing is calling `generate()`. It only chooses the last token of a prompt again."""
    return any(frame.f_code is _HEAL for frame in _frames())


def processors_being_built() -> LogitsProcessorList | None:
    """If `generate()` or a manager is building its processors, return their list so far."""
    frame = next((frame for frame in _frames() if frame.f_code.co_name == BUILD_PROCESSORS), None)
    processors = None if frame is None else _variables(frame).get("processors")
    return processors if isinstance(processors, LogitsProcessorList) else None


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


def is_hashed_by_datasets() -> bool:
    """Say whether `datasets` is pickling an object only to name its cache, and not to send it to a worker."""
    return any(_module_of(frame) == "datasets.fingerprint" and frame.f_code.co_name == "hash" for frame in _frames())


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

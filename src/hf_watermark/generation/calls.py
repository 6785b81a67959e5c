"""Gives one call on an attached model the watermark, and checks afterwards that its text carries it."""

import copy
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from transformers import GenerationConfig, LogitsProcessorList
from transformers.generation.configuration_utils import BaseWatermarkingConfig

from hf_watermark.generation import callers, choice_log, greedy
from hf_watermark.generation.continuous import MarkedProcessors
from hf_watermark.generation.managers import kept_manager, mark_of_manager
from hf_watermark.generation.narrowing import SETTINGS, Narrowing
from hf_watermark.generation.placement import POLICY
from hf_watermark.generation.processor import WatermarkProcessor, is_marking, take_watermark
from hf_watermark.marking.mark import is_watermark, mark_of

Method = Callable[..., Any]
Arguments = tuple[Any, ...]
Options = dict[str, Any]

_OPTION = "watermarking_config"


class Policy(NamedTuple):
    """The arguments of `attach`.

    Attributes:
        is_of_part: whether this is for a generator inside the attached model, such as its speech decoder. When the
            model itself calls that, the call is left as the model made it.
    """

    watermark: BaseWatermarkingConfig
    greedy: str
    is_of_part: bool = False


def generate(method: Method, model: Any, policy: Policy, args: Arguments, options: Options) -> Any:
    # Models differ in the order of their arguments, so these are known by their types.
    given = [*args, options.get("generation_config"), options.get("logits_processor")]
    config = next((value for value in given if isinstance(value, GenerationConfig)), None)
    if _is_no_text(config) or (policy.is_of_part and choice_log.is_inside_call(model)):
        return method(*args, **options)

    listed = next((value for value in given if isinstance(value, list) and any(map(callable, value))), [])
    processor = next(filter(is_marking, listed), None)
    named = options.get(_OPTION) or getattr(config, _OPTION, None)
    of_model = getattr(model, "generation_config", None)
    default = getattr(of_model, _OPTION, None)
    # Rows that a list of watermarks leaves unmarked keep the call's own sampling, so that cannot be changed.
    has_row_marks = isinstance(getattr(processor, "watermark", None), list)
    changes = {} if has_row_marks else greedy.accepted_temperature(_settings(options, config, of_model))
    if has_row_marks:
        take_watermark(processor)  # No config can hold these. If the model drops the processor, `_checked` raises.
    elif named is not None and is_watermark(named):
        if _OPTION in options:
            options = options | {_OPTION: named}  # An explicit None would override the config's.
    elif named is not None or not (default is None or is_watermark(default)):
        # One of transformers' own watermarks has the config's place. It goes on working, and ours acts after it.
        if processor is None:
            extended = LogitsProcessorList([*listed, WatermarkProcessor(policy.watermark)])
            args, options = _with(args, options, "logits_processor", listed, extended)
    else:
        # The config reaches modes and models that drop `logits_processor`.
        changes[_OPTION] = policy.watermark if processor is None else take_watermark(processor)

    # A keyword overrides the config, and transformers warns of a call that has both.
    options = options | {name: value for name, value in changes.items() if config is None or name in options}
    if config is not None and changes:
        args, options = _with(args, options, "generation_config", config, _changed(config, changes))
    return _checked(method, model, policy, args, options)


def build_processors(method: Method, model: Any, policy: Policy, args: Arguments, options: Options) -> Any:
    """Mark a call that has gone round our stand-ins, such as `type(model).generate(model)`. All calls come here."""
    config = next(value for value in (*args, options.get("generation_config")) if isinstance(value, GenerationConfig))
    if _is_no_text(config) or choice_log.is_inside_call(model):
        return method(*args, **options)
    named = getattr(config, _OPTION, None)
    is_marked = is_watermark(named) or any(map(is_marking, options.get("logits_processor") or ()))
    if callers.has_custom_decoding() or not (is_marked or named is None):
        raise RuntimeError(
            "This call has gone round the attached watermark, and has a custom_generate or another kind of watermark, "
            "so it might write UNMARKED text. Call model.generate itself. If a library has replaced that, attach again."
        )
    if not is_marked:
        args, options = _with(args, options, "generation_config", config, _changed(config, {_OPTION: policy.watermark}))
    with choice_log.logging_choices(model, policy.greedy):
        processors = method(*args, **options)
    setattr(processors, POLICY, policy.greedy)
    return processors


def _is_no_text(config: Any) -> bool:
    """A draft's tokens are only guesses, which its target decides on. A healed token belongs to the prompt."""
    return (getattr(config, "is_assistant", False) and callers.is_drafting()) or callers.is_healing()


def generate_batch(method: Method, model: Any, policy: Policy, args: Arguments, options: Options) -> Any:
    call = _batching_call(method, model, policy, args, options)
    return _checked(method, model, policy, call.args, call.kwargs) if call.arguments["inputs"] else {}


def make_manager(method: Method, model: Any, policy: Policy, args: Arguments, options: Options) -> Any:
    call = _batching_call(method, model, policy, args, options)
    with choice_log.logging_choices(model, policy.greedy):
        result = method(*call.args, **call.kwargs)
    if hasattr(result, "logit_processor") and mark_of_manager(result) is None:
        raise RuntimeError(_unmarked(model, "its manager did not take the watermark's step"))
    return result


def save_pretrained(method: Method, model: Any, policy: Policy, args: Arguments, options: Options) -> Any:
    warn_of_unsaved_attachment()
    return method(*args, **options)


def warn_of_unsaved_attachment() -> None:
    warnings.warn(
        "The watermark is not saved with the model, to keep its key secret. The reloaded model writes UNMARKED text "
        "until you attach it again.",
        stacklevel=4,
    )


def _batching_call(
    method: Method, model: Any, policy: Policy, args: Arguments, options: Options
) -> inspect.BoundArguments:
    """Continuous batching reads one config, and ignores both the model's and other arguments."""
    options = dict(options)
    named, listed = options.pop(_OPTION, None), options.pop("logits_processor", None) or []
    call = inspect.signature(method).bind(*args, **options)
    config = call.arguments.get("generation_config")
    processors = [take_watermark(entry) for entry in listed if is_marking(entry)]
    chosen = named or getattr(config, _OPTION, None) or next(iter(processors), policy.watermark)
    if isinstance(chosen, list):
        raise ValueError(
            "Continuous batching takes no list of watermarks. To give each request its own, pass that to the manager's "
            "add_request as watermarking_config."
        )
    if not is_watermark(chosen):
        raise ValueError("Continuous batching takes one watermarking_config, and this call brings one of another kind.")
    manager, config = kept_manager(model), config or model.generation_config
    settings = _settings({}, config)
    may_be_unmarked = policy.greedy == "unmarked" and Narrowing.of_settings(settings).is_greedy
    if manager is not None and (
        mark_of_manager(manager) != mark_of(chosen)
        or (getattr(manager.logit_processor, "leaves_unmarked", False) and not may_be_unmarked)
    ):
        raise RuntimeError(
            "This model has a persistent continuous-batching manager that was started without this watermark, and "
            "it ignores every later config. Call model.destroy_cached_continuous_batching_manager() first."
        )
    changes = greedy.accepted_temperature(settings) | {_OPTION: chosen}
    call.arguments["generation_config"] = _changed(config, changes)
    return call


def _checked(method: Method, model: Any, policy: Policy, args: Arguments, options: Options) -> Any:
    with choice_log.logging_choices(model, policy.greedy) as log:
        log.note_config(getattr(model, "generation_config", None))
        manager = kept_manager(model)
        if manager is not None and isinstance(manager.logit_processor, MarkedProcessors):
            log.note_batching(manager.logit_processor)
        output = method(*args, **options)
    if cause := log.why_unmarked(output):
        raise RuntimeError(_unmarked(model, cause))
    return output


def _unmarked(model: Any, cause: str) -> str:
    return (
        f"This call on {type(model).__name__} wrote UNMARKED text, which is withheld: {cause}. The watermark needs a "
        "decoding method that samples one token after another from what the logits processors return."
    )


def _settings(options: Options, *configs: Any) -> Options:
    """Return a call's sampling settings. Its keywords come first, and then the first config that has a value."""
    settings = {}
    for name in SETTINGS:
        values = (getattr(config, name, None) for config in configs)
        settings[name] = options.get(name, next((value for value in values if value is not None), None))
    return settings


def _changed(config: GenerationConfig, changes: Options) -> GenerationConfig:
    changed = copy.copy(config)
    for name, value in changes.items():
        setattr(changed, name, value)
    return changed


def _with(args: Arguments, options: Options, name: str, old: object, new: object) -> tuple[Arguments, Options]:
    """Replace an argument, whether it was given by position or by name."""
    if any(value is old for value in args):
        return tuple(new if value is old else value for value in args), options
    return args, options | {name: new}

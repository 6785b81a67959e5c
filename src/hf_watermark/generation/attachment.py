"""`attach`: stands in for the generating methods of one model object, and of every generator inside it.

Each call is given the watermark, and its text is checked afterwards.
"""

import copy
import inspect
import sys
import warnings
from collections.abc import Callable
from functools import partial, wraps
from types import MethodType
from typing import Any, NamedTuple

from torch import nn
from transformers import GenerationConfig, GenerationMixin, LogitsProcessorList, PreTrainedModel
from transformers.generation.configuration_utils import BaseWatermarkingConfig

from hf_watermark.generation import callers, choice_log, greedy
from hf_watermark.generation.continuous import MarkedProcessors, adopt_managers, kept_manager, mark_of_manager
from hf_watermark.generation.greedy import SETTINGS, Narrowing, outcome
from hf_watermark.generation.mark import is_watermark, mark_of
from hf_watermark.generation.placement import POLICY
from hf_watermark.generation.processor import WatermarkProcessor, is_marking, take_watermark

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


_STAND_INS = {
    "generate": generate,
    callers.BUILD_PROCESSORS: build_processors,
    "generate_batch": generate_batch,
    "init_continuous_batching": make_manager,
    "continuous_batching_context_manager": make_manager,
    "save_pretrained": save_pretrained,
}


class Attachment:
    """What `Watermark.attach` returns. It lasts until `remove()`, or the end of its `with` block.

    Args:
        watermark: marks every call that brings no `Watermark` of its own.
        model: a model of transformers, a wrapper of one, or a pipeline.
        greedy: as for `Watermark.attach`.

    Raises:
        TypeError: if `model` cannot generate.
        ValueError: for an unknown value of `greedy`.
        RuntimeError: if a continuous-batching manager is running unmarked on the model.

    Examples:
        >>> with watermark.attach(model, greedy="raise"):
        ...     output = model.generate(**inputs, do_sample=True)
        >>> detector.detect(tokenizer.decode(output[0])).is_watermarked
        True
    """

    def __init__(self, watermark: BaseWatermarkingConfig, model: Any, greedy: str = "sample") -> None:
        # Whoever has a pipeline has imported its module, which is slow.
        pipelines = sys.modules.get("transformers.pipelines.base")
        if pipelines is not None and isinstance(model, pipelines.Pipeline):
            model = model.model
        if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
            raise TypeError(
                f"{type(model).__name__} only splits the forward pass, and has no generate(). Attach to its .module, "
                "and call generate() on that."
            )
        if not (isinstance(model, nn.Module) and hasattr(model, "generate")):
            raise TypeError(f"attach takes a model that can generate, or its pipeline, got {type(model).__name__}.")
        outcome(greedy)
        self._release_managers = adopt_managers(model, mark_of(watermark), greedy)
        whole_models = {model, *_models_inside(model)}
        generators = {part for part in model.modules() if isinstance(part, GenerationMixin | PreTrainedModel)}
        self._stand_ins = [
            _StandIn(part, name, Policy(watermark, greedy, is_of_part=part not in whole_models))
            for part in whole_models | {part for part in generators if hasattr(part, "generate")}
            for name in _STAND_INS
            if hasattr(part, name)
        ]
        for stand_in in self._stand_ins:
            stand_in.install()

    def remove(self) -> None:
        """Give the model its own methods back. A manager that was made or started meanwhile goes on marking."""
        self._release_managers()
        while self._stand_ins:
            self._stand_ins.pop().remove()

    def __enter__(self) -> "Attachment":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


def _models_inside(module: nn.Module) -> list[nn.Module]:
    """Return the models in a wrapper, such as PEFT's or `torch.compile`'s. They outlive it, and can be called alone."""
    if isinstance(module, PreTrainedModel):
        return [module] if hasattr(module, "generate") else []
    return [model for child in module.children() for model in _models_inside(child)]


class _StandIn:
    """Acts like a bound method. It is an object, so that a copy of the model gets one that calls the copy."""

    def __init__(self, model: Any, name: str, policy: Policy | None) -> None:
        self._model, self._name, self._policy = model, name, policy
        # What the object itself held under this name: another attachment, or another library's wrapper.
        self._previous = vars(model).get(name)

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """The method stood in for, where `inspect.signature` looks for it."""
        method: Callable[..., Any] | None = self._previous
        if method is None:
            model_class = type(self._model)
            function = getattr(model_class, self._name, None)
            # Wrappers such as PEFT's have some of their methods only through `__getattr__`.
            method = MethodType(function, self._model) if function else model_class.__getattr__(self._model, self._name)
        return method

    @property
    def __name__(self) -> str:
        return self._name

    @property
    def __self__(self) -> Any:
        return self._model

    @property
    def __func__(self) -> Callable[..., Any]:
        """A library that binds this anew must not get around the watermark."""

        @wraps(getattr(self.__wrapped__, "__func__", self.__wrapped__))
        def function(model: Any, *args: Any, **options: Any) -> Any:
            if model is self._model:
                return self(*args, **options)
            method = MethodType(getattr(type(model), self._name), model)
            return self._call(method, model, args, options)

        return function

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._call(self.__wrapped__, self._model, args, options)

    def _call(self, method: Callable[..., Any], model: Any, args: Arguments, options: Options) -> Any:
        if self._policy is None:
            return method(*args, **options)
        return _STAND_INS[self._name](method, model, self._policy, args, options)

    def install(self) -> None:
        vars(self._model)[self._name] = self

    def remove(self) -> None:
        """If another wrapper has since wrapped this one, this one stays in the chain and only passes calls on."""
        self._policy = None
        while isinstance(top := vars(self._model).get(self._name), _StandIn) and top.is_removed():
            top.restore_previous()

    def is_removed(self) -> bool:
        return self._policy is None

    def restore_previous(self) -> None:
        if self._previous is None:
            del vars(self._model)[self._name]
        else:
            vars(self._model)[self._name] = self._previous

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not callers.saved_by_torch():
            return super().__reduce_ex__(protocol)
        if self._name == "generate" and self._policy is not None:
            warn_of_unsaved_attachment()
        # The file gets the plain method, and loads without this package.
        method = self.__wrapped__
        return partial, (method.__func__, method.__self__) if isinstance(method, MethodType) else (method,)

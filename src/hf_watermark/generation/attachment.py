"""Stands in for the generating methods of one model object, and of every generator inside it."""

import sys
from collections.abc import Callable
from functools import partial, wraps
from types import MethodType
from typing import Any

from torch import nn
from transformers import GenerationMixin, PreTrainedModel
from transformers.generation.configuration_utils import BaseWatermarkingConfig

from hf_watermark.generation import callers, calls
from hf_watermark.generation.greedy import outcome
from hf_watermark.generation.managers import adopt_managers
from hf_watermark.marking.mark import mark_of

_STAND_INS = {
    "generate": calls.generate,
    callers.BUILD_PROCESSORS: calls.build_processors,
    "generate_batch": calls.generate_batch,
    "init_continuous_batching": calls.make_manager,
    "continuous_batching_context_manager": calls.make_manager,
    "save_pretrained": calls.save_pretrained,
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
            _StandIn(part, name, calls.Policy(watermark, greedy, is_of_part=part not in whole_models))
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

    def __init__(self, model: Any, name: str, policy: calls.Policy | None) -> None:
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

    def _call(self, method: Callable[..., Any], model: Any, args: calls.Arguments, options: calls.Options) -> Any:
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_watermark" in state:  # An earlier release pickled this model.
            watermark = state.pop("_watermark")
            state["_policy"] = watermark and calls.Policy(watermark, "sample")
        vars(self).update(state)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not callers.saved_by_torch():
            return super().__reduce_ex__(protocol)
        if self._name == "generate" and self._policy is not None:
            calls.warn_of_unsaved_attachment()
        # The file gets the plain method, and loads without this package.
        method = self.__wrapped__
        return partial, (method.__func__, method.__self__) if isinstance(method, MethodType) else (method,)

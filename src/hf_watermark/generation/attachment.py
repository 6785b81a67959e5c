"""Stands in for the generating methods of one model object."""

from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any

from torch import nn
from transformers.generation.configuration_utils import BaseWatermarkingConfig

from hf_watermark.generation import callers, calls
from hf_watermark.generation.continuous.managers import mark_of_manager, running_managers

_STAND_INS = {
    "generate": calls.generate,
    "generate_batch": calls.generate_batch,
    "init_continuous_batching": calls.make_manager,
    "continuous_batching_context_manager": calls.make_manager,
    "save_pretrained": calls.save_pretrained,
}


class Attachment:
    """What `Watermark.attach` returns. It lasts until `remove()`, or the end of its `with` block."""

    def __init__(self, watermark: BaseWatermarkingConfig, model: Any) -> None:
        if not (isinstance(model, nn.Module) and hasattr(model, "generate")):
            raise TypeError(
                f"attach takes a model that can generate, got {type(model).__name__}. For a pipeline, pass its .model."
            )
        if any(mark_of_manager(manager) is None for manager in running_managers(model)):
            raise RuntimeError(
                "A continuous-batching manager is running unmarked on this model, and cannot be changed. Stop it, "
                "attach the watermark, and make a new one."
            )
        self._stand_ins = [_StandIn(model, name, watermark) for name in _STAND_INS if hasattr(model, name)]
        for stand_in in self._stand_ins:
            stand_in.install()

    def remove(self) -> None:
        """Give the model its own methods back. A manager that was made meanwhile goes on marking."""
        while self._stand_ins:
            self._stand_ins.pop().remove()

    def __enter__(self) -> "Attachment":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


class _StandIn:
    """An object, not a closure, so that a copy of the model gets one that calls the copy."""

    def __init__(self, model: Any, name: str, watermark: BaseWatermarkingConfig) -> None:
        self._model, self._name = model, name
        self._watermark: BaseWatermarkingConfig | None = watermark
        # What the object itself held under this name: another attachment, or another library's wrapper.
        self._previous = vars(model).get(name)

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """The method stood in for, where `inspect.signature` looks for it."""
        method: Callable[..., Any] | None = self._previous
        if method is None:
            kind = type(self._model)
            own = getattr(kind, self._name, None)
            # Wrappers such as PEFT's have some of their methods only through `__getattr__`.
            method = kind.__getattr__(self._model, self._name) if own is None else MethodType(own, self._model)
        return method

    def __call__(self, *args: Any, **options: Any) -> Any:
        if self._watermark is None:
            return self.__wrapped__(*args, **options)
        return _STAND_INS[self._name](self.__wrapped__, self._model, self._watermark, args, options)

    def install(self) -> None:
        vars(self._model)[self._name] = self

    def remove(self) -> None:
        """If another wrapper has since wrapped this one, this one stays in the chain and only passes calls on."""
        self._watermark = None
        own = vars(self._model)
        while isinstance(top := own.get(self._name), _StandIn) and top.is_removed():
            top.restore_previous()

    def is_removed(self) -> bool:
        return self._watermark is None

    def restore_previous(self) -> None:
        if self._previous is None:
            del vars(self._model)[self._name]
        else:
            vars(self._model)[self._name] = self._previous

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not callers.saved_by_torch():
            return super().__reduce_ex__(protocol)
        if self._name == "generate" and self._watermark is not None:
            calls.warn_of_unsaved_attachment()
        # The file gets the plain method, and loads without this package.
        method = self.__wrapped__
        return partial, (method.__func__, method.__self__) if isinstance(method, MethodType) else (method,)

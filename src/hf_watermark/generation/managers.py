"""Puts the marking step into a continuous-batching manager, or refuses with the reason."""

import gc
import importlib
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakSet

import transformers
from packaging.version import Version
from torch import Tensor
from transformers import LogitsProcessor

from hf_watermark.generation import callers, choice_log
from hf_watermark.generation.continuous import Defaults, MarkedProcessors
from hf_watermark.generation.greedy import check_call, loosened
from hf_watermark.generation.narrowing import SETTINGS, Narrowing, too_narrow
from hf_watermark.generation.ranks import fresh_nonce
from hf_watermark.marking import gpu
from hf_watermark.marking.mark import Mark

_PACKAGE = "transformers.generation.continuous_batching"
# A manager sizes its tensors in the first of these that is called.
_BEGINNINGS = ("warmup", "start")
_LIST_INTERFACE = ("tensors_required", "logits_processor", "check_kwargs", "fill_defaults", "prepare_tensor_args")
_STEP = "_generation_step"
_OLDEST = (5, 11)
_TOO_OLD = (
    f"Continuous batching cannot carry the watermark in transformers {transformers.__version__}. Before 5.11 it lacks "
    "the hooks for it, or gives wrong results with them. Upgrade transformers, or use generate() on padded batches."
)


class Reservation(LogitsProcessor):
    """A placeholder in a new manager's list of processors, which does not exist yet when we are asked for one."""

    supports_continuous_batching = True

    def __init__(self, mark: Mark) -> None:
        self.mark = mark

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        raise RuntimeError("This manager began without its start() or warmup(), so it cannot carry the watermark.")


def reserve(mark: Mark, manager: Any, batching_config: Any) -> Reservation:
    """Arrange for a `manager` that is still being built to mark its requests."""
    try:
        _refuse(manager, batching_config)
        if getattr(batching_config, "use_async_batching", None):
            raise ValueError(
                "Asynchronous batching cannot carry the watermark: it prepares a step before the last token is known. "
                "Leave out use_async_batching."
            )
        install = _checked_installer(mark, manager, choice_log.greedy_policy(), callers.processors_being_built())
    except ValueError:
        # It has switched the model's attention already, and only stopping it would switch that back.
        if attention := getattr(manager, "_original_attn_impl", None):
            manager.model.set_attn_implementation(attention)
        raise
    _before_beginning(manager, install)
    return Reservation(mark)


def adopt_managers(model: Any, mark: Mark, greedy: str) -> Callable[[], None]:
    """Have a model's unmarked managers mark, or refuse, when they are started. Return the function that undoes this."""
    unmarked = WeakSet(manager for manager in _managers_of(model) if mark_of_manager(manager) is None)
    if any(manager.is_running() for manager in unmarked):
        raise RuntimeError(
            "A continuous-batching manager is running unmarked on this model, and cannot be changed. Stop it, "
            "attach the watermark, and make a new one."
        )

    def adopt(manager: Any) -> None:
        if manager in unmarked and mark_of_manager(manager) is None:
            if manager.batch_processor is not None:
                raise RuntimeError("This manager was warmed up before the watermark was attached. Make a new one.")
            _refuse(manager, getattr(manager, "continuous_batching_config", None))
            _checked_installer(mark, manager, greedy, None)()

    for manager in unmarked:
        _before_beginning(manager, partial(adopt, manager))
    return unmarked.clear


def mark_of_manager(manager: Any) -> Mark | None:
    processors = manager.logit_processor
    entries = [processors, *getattr(processors, "logits_processor", ())]
    return next((entry.mark for entry in entries if isinstance(entry, MarkedProcessors | Reservation)), None)


def kept_manager(model: Any) -> Any:
    """Return the persistent manager that will serve the model's next batch whatever its config, or None."""
    return getattr(model, "_cached_continuous_batching_manager", None)


def _managers_of(model: Any) -> list[Any]:
    """Return the managers of a model and its parts. Only their owners keep a list, so ask the garbage collector."""
    manager_class = importlib.import_module(_PACKAGE).ContinuousBatchingManager
    referrers = gc.get_referrers(manager_class, type(model))
    if not any(item is model for item in referrers):
        # `gc.freeze()` has hidden the model from that search, and so perhaps its managers.
        gc.collect()
        gc.unfreeze()
        referrers = gc.get_referrers(manager_class)
        gc.freeze()
    managers = [item for item in referrers if type(item) is manager_class]
    parts = set(map(id, model.modules()))
    # One whose constructor has failed has no processors.
    of_model = [manager for manager in managers if id(getattr(manager, "model", None)) in parts]
    return [manager for manager in of_model if hasattr(manager, "logit_processor")]


def _refuse(manager: Any, batching_config: Any) -> None:
    if manager is None or batching_config is None or Version(transformers.__version__).release < _OLDEST:
        raise ValueError(_TOO_OLD)
    if getattr(batching_config, "return_logprobs", False):
        raise ValueError(
            "With the watermark, continuous batching cannot return log-probabilities: it would take them after the "
            "token is chosen, where all are 0. Leave out return_logprobs, or use generate() with output_scores."
        )


def _checked_installer(mark: Mark, manager: Any, greedy: str, being_built: list[Any] | None) -> Callable[[], None]:
    """Apply the policy to the manager's generation config, and return the function that installs the step.

    Args:
        being_built: the manager's processors, if it has not yet taken them.
    """
    settings = {name: getattr(manager.generation_config, name, None) for name in SETTINGS}
    is_unmarked = check_call(mark, greedy, Narrowing.of_settings(settings))
    if changes := loosened(mark, greedy, settings):
        if being_built is None:
            raise ValueError("This manager was made with greedy settings, which cannot be changed now. Make a new one.")
        for warper in too_narrow(being_built):
            being_built.remove(warper)
    return partial(_install, manager, mark, Defaults(settings | changes, greedy, is_unmarked))


def _before_beginning(manager: Any, action: Callable[[], None]) -> None:
    """Do this when the manager is next started or warmed up."""

    def begin(method: Callable[[], None]) -> None:
        action()
        for name in _BEGINNINGS:
            vars(manager).pop(name, None)
        method()

    for name in _BEGINNINGS:
        if hasattr(manager, name):
            vars(manager)[name] = partial(begin, getattr(manager, name))


def _install(manager: Any, mark: Mark, defaults: Defaults) -> None:
    processors, config = manager.logit_processor, manager.continuous_batching_config
    if isinstance(processors, MarkedProcessors):
        return
    if not (all(hasattr(processors, name) for name in _LIST_INTERFACE) and hasattr(manager, _STEP)):
        raise ValueError(_TOO_OLD)
    gpu.supports(mark.format, manager.model.device)  # Its first check cannot run inside a graph.
    listed = processors.logits_processor
    listed[:] = [entry for entry in listed if not isinstance(entry, Reservation)]
    nonce = fresh_nonce(manager.model, getattr(config, "seed", None))
    manager.logit_processor = MarkedProcessors(processors, mark, nonce, defaults)
    vars(manager)[_STEP] = partial(_step_and_fail, getattr(manager, _STEP), manager.logit_processor)
    # The manager's own copy, in which it may have switched this on by itself.
    config.use_async_batching = False
    for log in choice_log.open_logs():
        log.note_batching(manager.logit_processor)


def _step_and_fail(step: Callable[[], None], processors: MarkedProcessors) -> None:
    step()
    for state in processors.failed_states():
        # The manager calls this next, with the token.
        vars(state)["update_and_check_completion"] = partial(_finish_with_error, state)


def _finish_with_error(state: Any, *_: object) -> bool:
    state.error = "The watermark could not choose a token. The logits may hold NaN or +inf, or allow no token."
    state.status = type(state.status).FINISHED  # With FAILED, the manager would not deliver the result.
    return True

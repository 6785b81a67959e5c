"""Puts the marking step into a continuous-batching manager, or refuses with the reason."""

import gc
import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import transformers
from torch import Tensor
from transformers import LogitsProcessor

from hf_watermark.generation import choice_log
from hf_watermark.generation.cautions import warn_of_surprises
from hf_watermark.generation.continuous.step import MarkedProcessors
from hf_watermark.samplers import fused
from hf_watermark.samplers.mark import Mark

_PACKAGE = "transformers.generation.continuous_batching"
# A manager sizes its tensors in the first of these that is called.
_BEGINNINGS = ("warmup", "start")
_LIST_INTERFACE = ("tensors_required", "logits_processor", "check_kwargs", "fill_defaults", "prepare_tensor_args")
_TOO_OLD = (
    f"Continuous batching cannot carry the watermark in transformers {transformers.__version__}, which does not show "
    "its processors each request's tokens. Upgrade transformers, or use generate() on padded batches."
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
    if refusal := _refusal(manager, batching_config):
        # It has switched the model's attention already, and only stopping it would switch that back.
        if attention := getattr(manager, "_original_attn_impl", None):
            manager.model.set_attn_implementation(attention)
        raise ValueError(refusal)
    warn_of_surprises(mark, manager.generation_config, manager.generation_config.max_new_tokens)
    reservation = Reservation(mark)
    for name in _BEGINNINGS:
        vars(manager)[name] = partial(_install_and_call, reservation, manager, getattr(manager, name))
    return reservation


def mark_of_manager(manager: Any) -> Mark | None:
    processors = manager.logit_processor
    entries = [processors, *getattr(processors, "logits_processor", ())]
    return next((entry.mark for entry in entries if isinstance(entry, MarkedProcessors | Reservation)), None)


def kept_manager(model: Any) -> Any:
    """Return the persistent manager that will serve the model's next batch whatever its config, or None."""
    return getattr(model, "_cached_continuous_batching_manager", None)


def running_managers(model: Any) -> list[Any]:
    """Return the running managers of a model and its parts. Only their owners keep a list, so ask the collector."""
    kind = importlib.import_module(_PACKAGE).ContinuousBatchingManager
    parts = set(map(id, model.modules()))
    managers = [item for item in gc.get_referrers(kind) if type(item) is kind]
    return [manager for manager in managers if id(getattr(manager, "model", None)) in parts and manager.is_running()]


def _refusal(manager: Any, batching_config: Any) -> str | None:
    if manager is None or batching_config is None or not importlib.util.find_spec(f"{_PACKAGE}.cb_logits_processors"):
        return _TOO_OLD
    if getattr(batching_config, "return_logprobs", False):
        return (
            "With the watermark, continuous batching cannot return log-probabilities: it would take them after the "
            "token is chosen, where all are 0. Leave out return_logprobs, or use generate() with output_scores."
        )
    if getattr(batching_config, "use_async_batching", None):
        return (
            "Asynchronous batching cannot carry the watermark: it prepares a step before the last token is known. "
            "Leave out use_async_batching."
        )
    return None


def _install_and_call(reservation: Reservation, manager: Any, method: Callable[[], None]) -> None:
    processors = manager.logit_processor
    if not isinstance(processors, MarkedProcessors):
        if not all(hasattr(processors, name) for name in _LIST_INTERFACE):
            raise ValueError(_TOO_OLD)
        fused.serves(reservation.mark.format, manager.model.device)  # Its first check cannot run inside a graph.
        processors.logits_processor.remove(reservation)
        manager.logit_processor = MarkedProcessors(processors, reservation.mark)
        # The manager's own copy, in which it may have switched this on by itself.
        manager.continuous_batching_config.use_async_batching = False
        for log in choice_log.open_logs():
            log.note_batching(manager.logit_processor)
    for name in _BEGINNINGS:
        vars(manager).pop(name, None)
    method()

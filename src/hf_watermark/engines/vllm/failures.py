"""Fails single requests. vLLM gives a processor no way to: an exception stops the engine. All our hooks are here.

The model runner's output names the requests that failed in its step, and the scheduler ends them with an error.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache, wraps
from typing import Any

from torch import Tensor
from vllm.outputs import RequestError
from vllm.v1.core.sched.scheduler import Scheduler

_ATTRIBUTE = "hf_watermark_failures"
_ERROR = RequestError("watermark_error", "The watermark could not choose a token, so this request was stopped.")


@dataclass
class StepFailures:
    """The slots whose tokens must be dropped after one step."""

    _slots: set[int] = field(default_factory=set)
    _unchecked: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    def add(self, slot: int) -> None:
        self._slots.add(slot)

    def add_unless_finite(self, slots: Tensor, top: Tensor) -> None:
        """The copies do not wait. vLLM itself waits for the step's tokens, which come later in the same stream."""
        self._unchecked.append((slots.to("cpu", non_blocking=True, copy=True), top.to("cpu", non_blocking=True)))

    def slots(self) -> set[int]:
        """Call this once the step's tokens are on the host."""
        return self._slots.union(*(slots[~top.isfinite()].tolist() for slots, top in self._unchecked))


@dataclass(frozen=True)
class _FailedRequests:
    """Unpickling this imports the module, and so hooks a scheduler that runs in another process."""

    ids: Iterable[str]


@cache
def hook_model_runner(processor_class: type, scheduler_class: type) -> None:
    """Have each step report what its last logits processor, which must be ours, has found."""
    from vllm.v1.worker.gpu.model_runner import GPUModelRunner

    if scheduler_class.update_from_output is not Scheduler.update_from_output:  # type: ignore[attr-defined]
        raise ValueError("With a scheduler of your own, the watermark could not stop a request that it fails to mark.")
    sample_tokens = GPUModelRunner.sample_tokens

    @wraps(sample_tokens)
    def sample_and_report(runner: Any, *args: Any, **options: Any) -> Any:
        processor = getattr(runner.sampler, "logits_processors", [None])[-1]
        if not isinstance(processor, processor_class):
            return sample_tokens(runner, *args, **options)
        failures = processor.begin_step()  # type: ignore[attr-defined]
        output = sample_tokens(runner, *args, **options)
        if hasattr(output, "get_output"):
            # By the time that the output is read, slots may have new requests.
            output.get_output = _reporting(output.get_output, failures, runner.req_states.index_to_req_id.copy())
        return output

    GPUModelRunner.sample_tokens = sample_and_report


def _reporting(get_output: Callable[[], Any], failures: StepFailures, request_ids: dict[int, str]) -> Callable[[], Any]:
    def get_reported_output() -> Any:
        output = get_output()
        if failed := [request_ids[slot] for slot in failures.slots()]:
            for request_id in failed:
                output.sampled_token_ids[output.req_id_to_index[request_id]].clear()
            setattr(output, _ATTRIBUTE, _FailedRequests(failed))
        return output

    return get_reported_output


def _hook_scheduler() -> None:
    update_from_output = Scheduler.update_from_output

    @wraps(update_from_output)
    def update_and_fail(scheduler: Any, scheduled: Any, output: Any) -> Any:
        if (failed := getattr(output, _ATTRIBUTE, None)) is not None:
            # The scheduler ends all that are listed here, whatever their errors.
            scheduler.grammar_compile_error_reqs.update(dict.fromkeys(failed.ids, _ERROR))
        return update_from_output(scheduler, scheduled, output)

    Scheduler.update_from_output = update_and_fail


_hook_scheduler()

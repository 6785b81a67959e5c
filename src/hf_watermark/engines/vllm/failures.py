"""Fails single requests. vLLM gives a processor no way to: an exception stops the engine.

The model runner's output names the requests that failed in its step, and the scheduler ends them with an error.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, wraps
from typing import Any

from torch import Tensor
from vllm.outputs import RequestError
from vllm.v1.core.sched.scheduler import Scheduler

from hf_watermark._util.hooks import refusing_on_error
from hf_watermark.engines.vllm.hooks import ENGINE

_ERROR = RequestError(
    "watermark_error",
    "The watermark could not choose a token, or this request has bypassed its middleware. So it was stopped.",
)


@dataclass
class StepFailures:
    """The slots whose tokens must be dropped after one step."""

    _slots: set[int] = field(default_factory=set)
    _unchecked: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    def add(self, *slots: int) -> None:
        self._slots.update(slots)

    def add_unless_finite(self, slots: Tensor, top: Tensor) -> None:
        """The copies do not wait. vLLM itself waits for the step's tokens, which come later in the same stream."""
        self._unchecked.append((slots.to("cpu", non_blocking=True, copy=True), top.to("cpu", non_blocking=True)))

    def slots(self) -> set[int]:
        """Call this once the step's tokens are on the host."""
        return self._slots.union(*(slots[~top.isfinite()].tolist() for slots, top in self._unchecked))


class _TokensWithFailures(list[list[int]]):
    """Stands in for an output's `sampled_token_ids`, since the output itself takes no new attribute.

    Unpickling this imports the module, and so hooks a scheduler that runs in another process.
    """

    def __init__(self, tokens: list[list[int]], failed_ids: list[str]) -> None:
        super().__init__(tokens)
        self.failed_ids = failed_ids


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
                output.sampled_token_ids[output.req_ids.index(request_id)].clear()
            output.sampled_token_ids = _TokensWithFailures(output.sampled_token_ids, failed)
        return output

    return get_reported_output


def check_reporting() -> None:
    """Send a failure through one of vLLM's outputs, which would else be tried first when a request fails."""
    with refusing_on_error(ENGINE, "its model runner reports its tokens in another way"):
        from vllm.v1.outputs import EMPTY_MODEL_RUNNER_OUTPUT

        output = replace(EMPTY_MODEL_RUNNER_OUTPUT, req_ids=["sound", "failed"], sampled_token_ids=[[1], [2]])
        failures = StepFailures()
        failures.add(0)
        tokens = pickle.loads(pickle.dumps(_reporting(lambda: output, failures, {0: "failed"})())).sampled_token_ids
        if (tokens, tokens.failed_ids) != ([[1], []], ["failed"]):
            raise RuntimeError("the failure was lost")


def _hook_scheduler() -> None:
    update_from_output = Scheduler.update_from_output

    @wraps(update_from_output)
    def update_and_fail(scheduler: Any, scheduled: Any, output: Any) -> Any:
        if isinstance(tokens := output.sampled_token_ids, _TokensWithFailures):
            # The scheduler ends all that are listed here, whatever their errors.
            scheduler.grammar_compile_error_reqs.update(dict.fromkeys(tokens.failed_ids, _ERROR))
        return update_from_output(scheduler, scheduled, output)

    Scheduler.update_from_output = update_and_fail


_hook_scheduler()

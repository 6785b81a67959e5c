"""What we use of vLLM's insides, and the checks that it is still there."""

import inspect
import pkgutil

from hf_watermark._util.hooks import check_hooks, refusing_on_error

ENGINE, _RUNNER = "vllm", "vllm.v1.worker.gpu"
_PROCESSOR = f"{_RUNNER}.sample.logits_processor.interface"
_SCHEDULER = "vllm.v1.core.sched.scheduler:Scheduler.update_from_output"

FRONTEND_HOOKS = {
    f"{_PROCESSOR}:LogitsProcessor.validate_params": "sampling_params",
    f"{_PROCESSOR}:LogitsProcessor.add_request": "self, req_idx, sampling_params",
    f"{_PROCESSOR}:LogitsProcessor.apply_staged_writes": "self",
    f"{_PROCESSOR}:LogitsProcessor.apply": "self, logits, ctx",
    "vllm.exceptions:GenerationError": "message",
    "vllm.outputs:RequestError": "code, message",
    _SCHEDULER: "self, scheduler_output, model_runner_output",
}
# Importing these would start the device, so the frontend leaves them to the workers.
WORKER_HOOKS = {
    f"{_RUNNER}.model_runner:GPUModelRunner.sample_tokens": "self, grammar_output",
    f"{_RUNNER}.async_utils:AsyncOutput.get_output": "self",
    f"{_RUNNER}.buffer_utils:UvaBackedTensor.copy_to_uva": "self",
    f"{_RUNNER}.sample.states:SamplingStates.add_request": "self, req_idx, sampling_params",
    "vllm.v1.worker.worker_base:WorkerBase.compile_or_warm_up_model": "self",
}


def check_frontend() -> None:
    check_hooks(ENGINE, FRONTEND_HOOKS)
    with refusing_on_error(ENGINE, "its scheduler stops failed requests in another way"):
        if "grammar_compile_error_reqs" not in inspect.unwrap(pkgutil.resolve_name(_SCHEDULER)).__code__.co_names:
            raise AttributeError("it reads no grammar_compile_error_reqs")

    from vllm.platforms import current_platform as platform

    # vLLM 0.33 has no such runner. Its platform object gives None for any missing name, so the class is asked.
    has_own_runner = getattr(type(platform), "uses_standalone_cpu_model_runner", lambda: False)()
    # These would never build our processor, so nothing later could refuse them.
    if platform.is_tpu() or has_own_runner:
        raise ValueError("On this platform vLLM ignores logits processors, so it cannot carry the watermark.")

"""The checks before vLLM serves: of its settings, of the keys of its ranks, and of its sampler."""

import dataclasses
import os
import pkgutil
from typing import Any

import numpy as np
import torch
from torch import Tensor
from vllm import SamplingParams, envs
from vllm.config.model import PROCESSED_LOGPROBS_MODES
from vllm.tokenizers import cached_tokenizer_from_config

from hf_watermark._util.hooks import check_hooks, refusing_on_error, warn_if_untried
from hf_watermark.detection.config import DetectorConfig
from hf_watermark.engines.serving import Customers, Serving
from hf_watermark.engines.vllm import hooks, requests
from hf_watermark.engines.vllm.failures import check_reporting
from hf_watermark.engines.vllm.requests import logger
from hf_watermark.generation import pacing, self_test
from hf_watermark.generation.batch import TableBatch, TableRows, warmup_start
from hf_watermark.generation.greedy import Narrowing, warpers_of
from hf_watermark.generation.step import check_device, choose_tokens, find_contexts
from hf_watermark.keys import GivenKey, default_key

# Between them they launch every kernel that a request can, so that none is compiled while serving. With the logits of
# `_run_self_test`, no cutoff falls close to a token.
_SELF_TEST_SETTINGS: tuple[dict[str, float], ...] = (
    {},
    {"temperature": 0.5, "top_k": 16},
    {"top_p": 0.52},
    {"top_k": 16, "top_p": 0.5},
    {"min_p": 0.8},
    {"temperature": 0.0},
    {"temperature": 0.2},
    {"temperature": 0.2, "top_k": 16},
)
_LIKELY_TOKENS = 32


def read_serving(config: Any) -> Serving:
    """Return what to mark with in the engine of this `VllmConfig`, or say why it must not start."""
    key, detector = GivenKey(default_key()), os.environ.get(requests.DETECTOR_VARIABLE) or None
    serving = Serving.of(
        DetectorConfig(detector=detector), key, os.environ.get(requests.GREEDY_VARIABLE), Customers.of()
    )
    with refusing_on_error(hooks.ENGINE, "its settings have changed"):
        cause = _why_unmarkable(config, serving)
    if cause:
        raise ValueError(f"This vLLM engine cannot carry the watermark: {cause}.")
    if serving.tokenizer is not None and (tokenizer := cached_tokenizer_from_config(config.model_config)) is not None:
        # vLLM wraps Mistral's tokenizers in a class of its own, which has only some of their methods.
        serving.check_tokenizer(getattr(tokenizer, "transformers_tokenizer", tokenizer))
    return serving


def _why_unmarkable(config: Any, serving: Serving) -> str | None:
    model, method = config.model_config, getattr(config.speculative_config, "rejection_sample_method", None)
    defaults = model.get_diff_sampling_param()
    has_greedy_defaults = Narrowing.of_settings({name: defaults.get(name) for name in requests.SETTINGS}).is_greedy
    causes = {
        # Later versions have only the newer runner.
        "its settings or platform select the older model runner, as its log says": (
            not getattr(config, "use_v2_model_runner", True)
        ),
        "the Rust frontend runs neither our middleware nor our check of requests. Unset VLLM_USE_RUST_FRONTEND": (
            envs.VLLM_USE_RUST_FRONTEND
        ),
        "with batch-sharded sampling, a rank could not stop another's request. Switch it off": (
            config.parallel_config.enable_batch_sharded_sampling
        ),
        "only the native format is marked here, and the saved detector has another": (
            serving.watermark.format != "native"
        ),
        "its own watermark is on too. Leave out --watermark-config": config.watermark_config is not None,
        "a diffusion model does not write one token after another": config.diffusion_config is not None,
        "processed log-probabilities would be those of a forced token. Use a raw --logprobs-mode": (
            model.logprobs_mode in PROCESSED_LOGPROBS_MODES
        ),
        "a sampling mask would hold only the chosen token. Leave out --return-sampling-mask": (
            model.return_sampling_mask
        ),
        "clients could dictate tokens. Leave out --enable-trace-replay": model.enable_trace_replay,
        f"the {method} rejection method keeps draft tokens that we did not choose": method in ("synthetic", "fly"),
        "the model's defaults are greedy. Give others with --override-generation-config": (
            serving.greedy != "sample" and has_greedy_defaults
        ),
    }
    return next((cause for cause, applies in causes.items() if applies), None)


def prepare_worker(config: Any, serving: Serving) -> None:
    """Check what can be checked while the model loads. The sampler does not exist yet, so its check comes later."""
    check_hooks(hooks.ENGINE, hooks.WORKER_HOOKS)
    check_reporting()
    _compare_ranks(config, serving)
    worker_class = pkgutil.resolve_name(config.parallel_config.worker_cls)
    warm_up = worker_class.compile_or_warm_up_model

    def check_and_warm_up(worker: Any) -> Any:
        # A later engine in this process may have other settings, or no watermark.
        worker_class.compile_or_warm_up_model = warm_up
        _check_sampler(worker.model_runner, serving)
        return warm_up(worker)

    worker_class.compile_or_warm_up_model = check_and_warm_up


def _compare_ranks(config: Any, serving: Serving) -> None:
    """Ranks with different keys would each feed the model their own token, and write nonsense under no key."""
    from vllm.distributed import get_tp_group, get_world_group

    # With elastic expert parallelism, ranks join an engine whose others have long been serving.
    group = get_tp_group() if config.parallel_config.enable_elastic_ep else get_world_group()
    if group.world_size == 1:
        return
    fingerprints: list[object] = [None] * group.world_size
    torch.distributed.all_gather_object(fingerprints, serving.fingerprint(), group=group.cpu_group)
    if others := [rank for rank, other in zip(group.ranks, fingerprints, strict=True) if other != fingerprints[0]]:
        raise ValueError(
            f"The watermark's key or settings on the ranks {others} differ from those on rank {group.ranks[0]}. Give "
            "every node the same key, saved detector and HF_WATERMARK_ variables."
        )


def _check_sampler(runner: Any, serving: Serving) -> None:
    # In a pipeline only the last stage samples.
    if runner.is_last_pp_rank:
        check_device(serving.mark, runner.device)
        with refusing_on_error(hooks.ENGINE, self_test.FAILURE), torch.inference_mode():
            runner.sampler.logits_processors[-1].take_over(runner.sampler.sampling_states)
            for number, settings in enumerate(_SELF_TEST_SETTINGS):
                _run_self_test(runner, serving, settings, np.random.default_rng(number))
    warn_if_untried(hooks.ENGINE)
    logger.info("%s", serving)


def _run_self_test(runner: Any, serving: Serving, settings: dict[str, float], generator: np.random.Generator) -> None:
    """Put requests into the runner's own slots, and have its sampler choose from logits of ours."""
    from vllm.v1.worker.gpu.input_batch import InputBatch

    states, sampler, options = runner.req_states, runner.sampler, serving.mark.options
    length = min(
        2 + max(options.effective_warmup + options.longest_context, options.grace_tokens), states.max_model_len
    )
    ids = torch.from_numpy(generator.integers(states.vocab_size, size=(min(3, states.max_num_reqs), length)))
    logits = torch.full((len(ids), states.vocab_size), -30.0, device="cpu")
    likely = generator.choice(states.vocab_size, _LIKELY_TOKENS, replace=False)
    logits[:, likely] = torch.linspace(0, -0.5, _LIKELY_TOKENS, device="cpu")

    names, expected = [f"the watermark's self-test {row}" for row in range(len(ids))], []
    for row, name in enumerate(names):
        params = SamplingParams(seed=row, max_tokens=length + pacing.STRETCH, **settings)
        requests.add_ticket(params, serving, name)
        expected.append(_expected_token(serving, params, ids[row], logits[row]))
        states.add_request(name, 1, ids[row].tolist(), 0, 1)
        sampler.add_request(states.req_id_to_index[name], params)
    states.apply_staged_writes()
    sampler.apply_staged_writes()

    slots = np.array([states.req_id_to_index[name] for name in names])
    batch = InputBatch.make_dummy(len(ids), len(ids), runner.input_buffers)
    batch.input_ids.copy_(ids[:, -1])
    batch.positions.fill_(length - 1)
    on_device = batch.idx_mapping.new_tensor(slots)
    batch = dataclasses.replace(batch, idx_mapping=on_device, expanded_idx_mapping=on_device, idx_mapping_np=slots)
    sampled = sampler(logits.to(runner.device), batch).sampled_token_ids.flatten().tolist()
    for name in reversed(names):
        states.remove_request(name)
    if sampled != expected:
        raise RuntimeError(f"with the settings {settings}, it sampled other tokens than the watermark's")


def _expected_token(serving: Serving, params: Any, ids: Tensor, logits: Tensor) -> int:
    """Return the token that must follow `ids` `(length,)`, worked out on the CPU with nothing of vLLM's."""
    decision, _ = requests.decide_in_worker(serving, params)
    mark, narrowed = decision.mark or serving.mark, logits[None]
    for warper in warpers_of(requests.settings_of(params) | decision.changes):
        narrowed = warper(None, narrowed)
    zero, options = ids.new_zeros(1), mark.options
    batch = TableBatch(
        table=ids[None],
        prompt_lengths=zero + warmup_start(options, 1, params.max_tokens),
        nonces=zero + params.seed,
        rows=TableRows(zero, ids[-1:], zero + len(ids) - 1, zero),
        warmup_tokens=options.effective_warmup,
        variety=options.effective_variety,
        plan=requests.plan_of(decision, params, 1),
    )
    return int(choose_tokens(options, logits[None], find_contexts(mark, batch), narrowed=narrowed).tokens)

"""The operator's settings, what cannot be marked, and the processor that leaves vLLM one token to sample."""

import copy
import os
from functools import cache
from typing import Any

import torch
from torch import Tensor
from vllm.config.model import PROCESSED_LOGPROBS_MODES
from vllm.logger import init_logger
from vllm.tokenizers import cached_tokenizer_from_config
from vllm.v1.sample.logits_processor import LogitsProcessor as OlderLogitsProcessor
from vllm.v1.worker.gpu.sample.logits_processor.interface import LogitsProcessor

from hf_watermark.config.detector_config import DetectorConfig, near_ties_in_environment
from hf_watermark.engines.serving import Serving, default_policy
from hf_watermark.engines.vllm.failures import StepFailures, hook_model_runner
from hf_watermark.generation import greedy
from hf_watermark.generation.narrowing import SWITCHED_OFF, Narrowing
from hf_watermark.keys import Key, default_key
from hf_watermark.marking.batch import TableBatch, TableRows
from hf_watermark.marking.mark import mark_of
from hf_watermark.marking.step import check_device, choose_tokens, find_contexts
from hf_watermark.saved.loading import find

_DETECTOR, _GREEDY = "HF_WATERMARK_DETECTOR", "HF_WATERMARK_GREEDY"
# vLLM's sampling settings, in the order in which it applies them.
_SETTINGS = ("temperature", "min_p", "top_k", "top_p")

# vLLM shows only the loggers under its own name.
logger = init_logger("vllm.hf_watermark")


def _read_serving(config: Any) -> Serving:
    """Return what to mark with in the engine of this `VllmConfig`, or say why it must not start."""
    key = Key(default_key(strict=True))
    serving = Serving.of(DetectorConfig(detector=os.environ.get(_DETECTOR) or None), key, os.environ.get(_GREEDY))
    if cause := _why_unmarkable(config, serving):
        raise ValueError(f"This vLLM engine cannot carry the watermark: {cause}.")
    if serving.tokenizer is not None and (tokenizer := cached_tokenizer_from_config(config.model_config)) is not None:
        # vLLM wraps Mistral's tokenizers in a class of its own, which has only some of their methods.
        serving.check_tokenizer(getattr(tokenizer, "transformers_tokenizer", tokenizer))
    return serving


def _check_request(params: Any) -> None:
    """Refuse the `SamplingParams` of a request that would get unmarked text."""
    # vLLM runs a beam search as many such requests, and picks from their log-probabilities.
    wants_scores = params.logprobs is not None or params.logprob_token_ids
    if params.watermarking is False and params.max_tokens == 1 and not params.detokenize and wants_scores:
        raise ValueError("Beam search does not sample, so it cannot carry the watermark. Leave out use_beam_search.")
    greedy.replacement(_greedy_policy(), _settings_of(params))


def _greedy_policy() -> str:
    """The frontend needs this too, and does not load the key."""
    if stated := os.environ.get(_GREEDY):
        return stated
    detector = os.environ.get(_DETECTOR)
    has_near_ties = "near_ties" in near_ties_in_environment() or bool(detector and _saves_near_ties(detector))
    return default_policy(has_near_ties=has_near_ties)


@cache
def _saves_near_ties(detector: str) -> bool:
    return find(detector, None, None, {}).settings.watermark.near_ties is not None


def _settings_of(params: Any) -> dict[str, Any]:
    return {name: getattr(params, name) for name in _SETTINGS}


def _why_unmarkable(config: Any, serving: Serving) -> str | None:
    model, method = config.model_config, getattr(config.speculative_config, "rejection_sample_method", None)
    defaults = model.get_diff_sampling_param()
    has_greedy_defaults = Narrowing.of_settings({name: defaults.get(name) for name in _SETTINGS}).is_greedy
    causes = {
        "its settings or platform select the older model runner, as its log says": not config.use_v2_model_runner,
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


class WatermarkProcessor(LogitsProcessor):
    """Marks every request of a vLLM engine. It must be the last of the engine's `logits_processors`.

    It reads `HF_WATERMARK_KEY` or `HF_WATERMARK_KEY_FILE`, `HF_WATERMARK_DETECTOR` (a saved detector, for the
    settings), `HF_WATERMARK_NEAR_TIES`, `HF_WATERMARK_COLD_BELOW` and `HF_WATERMARK_GREEDY` (`raise`, `sample` or
    `unmarked`; by default `sample` with near-ties, and `raise` without). Near-ties change what the model writes.
    """

    def __init__(self, vllm_config: Any, req_states: Any, *_: object) -> None:
        serving = _read_serving(vllm_config)
        if (last := (vllm_config.model_config.logits_processors or [None])[-1]) not in _names_of(type(self)):
            raise ValueError(f"The watermark must be the last logits processor, or {last} would have no effect.")
        # Not at the top: the frontend imports this module too, and must not start the device.
        from vllm.v1.worker.gpu.buffer_utils import UvaBackedTensor
        from vllm.v1.worker.gpu.sample.states import SamplingStates

        self._mark, self._serving, self._requests = mark_of(serving.watermark), serving, req_states
        # vLLM applies temperature and truncation only after us, so we apply them first, with its own code.
        self._sampling = SamplingStates(req_states.max_num_reqs, req_states.vocab_size)
        # For each slot: its ratio of near-ties, which is 0 for a warm request, and whether it is greedy among them.
        self._near_ties = UvaBackedTensor(req_states.max_num_reqs, dtype=torch.float64)
        self._greedy_slots = UvaBackedTensor(req_states.max_num_reqs, dtype=torch.int32)
        self._failures = StepFailures()
        check_device(self._mark, req_states.device)
        hook_model_runner(WatermarkProcessor, vllm_config.scheduler_config.get_scheduler_cls())
        logger.info("%s", serving)

    @classmethod
    def validate_params(cls, sampling_params: Any) -> None:
        _check_request(sampling_params)

    def add_request(self, req_idx: int, sampling_params: Any) -> bool:
        params, settings = copy.copy(sampling_params), _settings_of(sampling_params)
        narrowing = Narrowing.of_settings(settings)
        self._near_ties.np[req_idx] = near_ties = self._serving.near_ties(narrowing)
        self._greedy_slots.np[req_idx] = near_ties > 0 and narrowing.is_greedy
        if near_ties:
            settings = {name: SWITCHED_OFF[name] for name in _SETTINGS}
        elif narrowing.is_greedy:
            # An error here would stop the engine. Requests that must be refused never get this far.
            settings |= greedy.replacement("unmarked" if self._serving.greedy == "unmarked" else "sample", settings)
        for name, value in settings.items():
            setattr(params, name, value)
        self._sampling.add_request(req_idx, params)
        return True

    def apply_staged_writes(self) -> None:
        self._sampling.apply_staged_writes()
        if self._mark.options.near_ties is not None:
            self._near_ties.copy_to_uva()
            self._greedy_slots.copy_to_uva()

    def begin_step(self) -> StepFailures:
        """Return the record of the requests that will fail from now on."""
        self._failures = StepFailures()
        return self._failures

    def apply(self, logits: Tensor, ctx: Any) -> Tensor:
        """Return scores `(rows, vocabulary)` that are 0 for each row's token, and `-inf` elsewhere."""
        rows = ctx.expanded_idx_mapping, ctx.idx_mapping_np
        self._sampling.apply_temperature(logits, *rows)
        self._sampling.apply_min_p(logits, *rows)
        logits = self._sampling.apply_top_k_top_p(logits, *rows)
        batch = TableBatch(
            table=self._requests.all_token_ids.gpu,
            prompt_lengths=self._requests.prompt_len.gpu,
            nonces=self._sampling.seeds.gpu,
            rows=TableRows(ctx.expanded_idx_mapping, ctx.input_ids, ctx.pos, ctx.expanded_local_pos),
            warmup_tokens=self._mark.options.effective_warmup,
            variety=self._mark.options.effective_variety,
            greedy_slots=self._greedy_slots.gpu if self._greedy_slots.np[ctx.idx_mapping_np].any() else None,
        )
        try:
            return self._choose(batch, logits)
        except Exception:
            return self._choose_one_by_one(batch, logits, ctx.idx_mapping_np.tolist())

    def _choose(self, batch: TableBatch, logits: Tensor) -> Tensor:
        options = self._mark.options
        near_ties = 0.0 if options.near_ties is None else self._near_ties.gpu[batch.rows.slots.long(), None]
        choice = choose_tokens(options, logits, find_contexts(self._mark, batch), near_ties)
        self._failures.add_unless_finite(batch.rows.slots, choice.top)
        return choice.forced_scores(logits)

    def _choose_one_by_one(self, batch: TableBatch, logits: Tensor, slots: list[int]) -> Tensor:
        """After an error, find the requests that cause it, and serve the others."""
        for slot in slots:
            rows = (batch.rows.slots == slot).nonzero()[:, 0]
            alone = batch._replace(rows=TableRows(*(column[rows] for column in batch.rows)))
            try:
                logits[rows] = self._choose(alone, logits[rows])
            except Exception:
                logger.exception("The watermark could not choose a token, so a request is stopped.")
                self._failures.add(slot)
                # The engine may run a further step before it drops the request, and needs some valid token.
                logits[rows] = -torch.inf
                logits[rows, 0] = 0.0
        return logits


def _names_of(processor_class: type) -> list[object]:
    """The ways in which an engine's arguments can give a class."""
    modules = processor_class.__module__, __package__
    return [processor_class, *(f"{module}:{processor_class.__name__}" for module in modules)]


# The older model runner would refuse this class without a reason. Now it builds one, which gives the reason.
OlderLogitsProcessor.register(WatermarkProcessor)

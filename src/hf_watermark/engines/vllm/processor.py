"""The processor that leaves vLLM one token to sample."""

import copy
import pkgutil
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from vllm.v1.worker.gpu.sample.logits_processor.interface import LogitsProcessor

from hf_watermark.engines.serving import Decision
from hf_watermark.engines.vllm import requests, startup
from hf_watermark.engines.vllm.failures import StepFailures, hook_model_runner
from hf_watermark.engines.vllm.requests import logger
from hf_watermark.generation import pacing
from hf_watermark.generation.batch import Plan, Seeds, TableBatch, TableRows, warmup_start
from hf_watermark.generation.greedy import warpers_of
from hf_watermark.generation.step import Contexts, SlotKeys, choose_tokens, find_contexts
from hf_watermark.generation.truncation import NO_TRUNCATION, SETTINGS, Truncation

_IN_VLLMS_ORDER = Truncation(is_min_p_first=True)
_ALL_OFF = (*NO_TRUNCATION.values, *pacing.plan_as_numbers(None))


class VllmProcessor(LogitsProcessor):
    """Marks every request of a vLLM engine. It must be the last of the engine's `logits_processors`.

    It reads `HF_WATERMARK_KEY` or `HF_WATERMARK_KEY_FILE`, `HF_WATERMARK_DETECTOR` (a saved detector, for the
    settings), `HF_WATERMARK_NEAR_TIES`, `HF_WATERMARK_COLD_BELOW`, `HF_WATERMARK_GRACE_TOKENS` and
    `HF_WATERMARK_GREEDY` (`raise`, `sample` or `unmarked`; by default `sample` with near-ties, and `raise` without).
    Near-ties change what the model writes.
    `HF_WATERMARK_DERIVE_HEADER` and `HF_WATERMARK_EXEMPT` need `WatermarkMiddleware` too.
    """

    def __init__(self, vllm_config: Any, req_states: Any, *_: object) -> None:
        serving = startup.read_serving(vllm_config)
        if (last := (vllm_config.model_config.logits_processors or [None])[-1]) not in _names_of(type(self)):
            raise ValueError(f"The watermark must be the last logits processor, or {last} would have no effect.")
        startup.prepare_worker(vllm_config, serving)
        hook_model_runner(VllmProcessor, vllm_config.scheduler_config.get_scheduler_cls())
        # Not at the top: the frontend imports this module too, and must not start the device.
        from vllm.v1.worker.gpu.buffer_utils import UvaBackedTensor

        num_slots = req_states.max_num_reqs
        self._mark, self._serving, self._requests = serving.mark, serving, req_states
        # vLLM would apply temperature and truncation only after us, so our step applies them. The plan follows those.
        self._settings = UvaBackedTensor((num_slots, len(_ALL_OFF)), dtype=torch.float64)
        self._settings.np[:] = _ALL_OFF
        self._vllms_settings: Any = None
        self._has_drafts = vllm_config.speculative_config is not None
        self._nonces = UvaBackedTensor(num_slots, dtype=torch.int64)
        # vLLM keeps its table of ids in the host's memory, and the search for repeats reads whole rows in every step.
        self._table = torch.zeros(req_states.all_token_ids.gpu.shape, dtype=torch.int32, device=req_states.device)
        self._new_slots: set[int] = set()
        self._exempt_slots = UvaBackedTensor(num_slots, dtype=torch.int32)
        self._warmup_starts = UvaBackedTensor(num_slots, dtype=torch.int32)
        self._refused_slots = np.zeros(num_slots, bool)
        self._keys = None if serving.customers is None else SlotKeys(self._mark, num_slots)
        self._failures = StepFailures()

    @classmethod
    def validate_params(cls, sampling_params: Any) -> None:
        requests.check_in_frontend(sampling_params)

    def take_over(self, sampling_states: Any) -> None:
        """From now on, switch truncation off for marked requests in these settings of vLLM's sampler."""
        self._vllms_settings = sampling_states

    def add_request(self, req_idx: int, sampling_params: Any) -> bool:
        decision, is_admitted = requests.decide_in_worker(self._serving, sampling_params)
        self._refused_slots[req_idx] = not is_admitted
        self._exempt_slots.np[req_idx] = decision.mark is None
        prompt_length = int(self._requests.prompt_len.np[req_idx])
        self._warmup_starts.np[req_idx] = warmup_start(self._mark.options, prompt_length, sampling_params.max_tokens)
        try:
            plan = pacing.plan_as_numbers(requests.plan_of(decision, sampling_params, prompt_length))
        except ValueError as error:
            logger.error("The watermark stops a request. %s", error)
            plan, self._refused_slots[req_idx] = pacing.plan_as_numbers(None), True
        self._settings.np[req_idx] = *_truncation_of(decision, sampling_params).values, *plan
        # vLLM seeds NumPy alike on all ranks, and draws its own seeds so too.
        seed = sampling_params.seed
        self._nonces.np[req_idx] = np.random.randint(2**63 - 1) if seed is None else seed
        self._new_slots.add(req_idx)
        if self._keys is not None and decision.mark is not None:
            self._keys.assign(req_idx, decision.mark)
        if decision.mark is not None and self._vllms_settings is not None:
            params = copy.copy(sampling_params)
            params.top_k, params.top_p, params.min_p = 0, 1.0, 0.0
            # At 0 vLLM takes our token without a draw. But a draft model samples at this temperature.
            params.temperature = params.temperature if self._has_drafts else 0.0
            self._vllms_settings.add_request(req_idx, params)
        return decision.mark is not None

    def apply_staged_writes(self) -> None:
        for by_slot in (self._settings, self._nonces, self._warmup_starts, self._exempt_slots):
            by_slot.copy_to_uva()
        while self._new_slots:
            slot = self._new_slots.pop()
            length = int(self._requests.prefill_len.np[slot])
            self._table[slot, :length] = self._requests.all_token_ids.gpu[slot, :length]

    def begin_step(self) -> StepFailures:
        """Return the record of the requests that will fail from now on."""
        self._failures = StepFailures()
        return self._failures

    def apply(self, logits: Tensor, ctx: Any) -> Tensor:
        """Return scores `(rows, vocabulary)` that are 0 for each row's token, and `-inf` elsewhere.

        The rows of exempt requests keep their logits, for vLLM to sample.
        """
        is_exempt = self._exempt_slots.np[ctx.idx_mapping_np]
        if is_exempt.all():
            return logits
        self._failures.add(*ctx.idx_mapping_np[self._refused_slots[ctx.idx_mapping_np]].tolist())
        # Every id after the prompt comes in as some row's last. A draft that is rejected is overwritten later.
        self._table[ctx.expanded_idx_mapping, ctx.pos.clamp_max(self._table.shape[1] - 1)] = ctx.input_ids.int()
        # The host knows which settings no request of this step has, and so which kernels need not run.
        are_on = (self._settings.np[ctx.idx_mapping_np] != _ALL_OFF).any(0).tolist()
        batch = TableBatch(
            table=self._table,
            prompt_lengths=self._warmup_starts.gpu,
            nonces=self._nonces.gpu,
            rows=TableRows(ctx.expanded_idx_mapping, ctx.input_ids, ctx.pos, ctx.expanded_local_pos),
            warmup_tokens=self._mark.options.effective_warmup,
            variety=self._mark.options.effective_variety,
        )
        try:
            scores = self._choose(batch, logits, are_on)
        except Exception:
            scores = self._choose_one_by_one(batch, logits, are_on, ctx.idx_mapping_np[is_exempt == 0].tolist())
        if is_exempt.any():
            return torch.where(self._exempt_slots.gpu[batch.rows.slots.long(), None] != 0, logits, scores)
        return scores

    def _choose(self, batch: TableBatch, logits: Tensor, are_on: list[bool]) -> Tensor:
        truncation = NO_TRUNCATION
        if any(are_on):
            settings, of_plans = self._settings.gpu[batch.rows.slots].tensor_split([len(SETTINGS)], dim=1)
            columns = zip(settings.split(1, dim=1), are_on, truncation.values, strict=False)
            truncation = _IN_VLLMS_ORDER.with_values([column if is_on else off for column, is_on, off in columns])
            if any(are_on[len(SETTINGS) :]):
                batch = batch._replace(plan=Plan.of_columns(of_plans))
        contexts = find_contexts(self._mark, batch)
        keyed: Contexts | Seeds = contexts if self._keys is None else self._keys.hashed(contexts, batch.rows.slots)
        choice = choose_tokens(self._mark.options, logits, keyed, truncation)
        self._failures.add_unless_finite(batch.rows.slots, choice.top)
        return choice.forced_scores(logits)

    def _choose_one_by_one(self, batch: TableBatch, logits: Tensor, are_on: list[bool], slots: list[int]) -> Tensor:
        """After an error, find the requests that cause it, and serve the others."""
        for slot in slots:
            rows = (batch.rows.slots == slot).nonzero()[:, 0]
            alone = batch._replace(rows=TableRows(*(column[rows] for column in batch.rows)))
            try:
                logits[rows] = self._choose(alone, logits[rows], are_on)
            except Exception:
                logger.exception("The watermark could not choose a token, so a request is stopped.")
                self._failures.add(slot)
                # The engine may run a further step before it drops the request, and needs some valid token.
                logits[rows] = -torch.inf
                logits[rows, 0] = 0.0
        return logits


def _truncation_of(decision: Decision, sampling_params: Any) -> Truncation:
    if decision.mark is None or (decision.near_ties and decision.narrowing.is_greedy):
        return NO_TRUNCATION
    settings = requests.settings_of(sampling_params) | decision.changes
    return Truncation.of_last(warpers_of({name: settings[name] for name in SETTINGS}))[0]


def _names_of(processor_class: type) -> list[object]:
    """The ways in which an engine's arguments can give a class."""
    own_name = f"{processor_class.__module__}:{processor_class.__name__}"
    return [processor_class, own_name, f"{__package__}:WatermarkProcessor"]


# vLLM 0.33 has an older model runner too, which would refuse this class without a reason. Registered, it is built, and
# gives the reason.
with suppress(ImportError, AttributeError):
    pkgutil.resolve_name("vllm.v1.sample.logits_processor:LogitsProcessor").register(VllmProcessor)

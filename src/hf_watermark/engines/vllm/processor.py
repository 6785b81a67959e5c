"""The processor that leaves vLLM one token to sample."""

import copy
import pkgutil
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from vllm.v1.worker.gpu.sample.logits_processor.interface import LogitsProcessor

from hf_watermark.engines.vllm import requests, startup
from hf_watermark.engines.vllm.failures import StepFailures, hook_model_runner
from hf_watermark.engines.vllm.requests import logger
from hf_watermark.generation.batch import Seeds, TableBatch, TableRows, warmup_start
from hf_watermark.generation.greedy import SWITCHED_OFF
from hf_watermark.generation.step import Contexts, SlotKeys, choose_tokens, find_contexts


class VllmProcessor(LogitsProcessor):
    """Marks every request of a vLLM engine. It must be the last of the engine's `logits_processors`.

    It reads `HF_WATERMARK_KEY` or `HF_WATERMARK_KEY_FILE`, `HF_WATERMARK_DETECTOR` (a saved detector, for the
    settings), `HF_WATERMARK_NEAR_TIES`, `HF_WATERMARK_COLD_BELOW` and `HF_WATERMARK_GREEDY` (`raise`, `sample` or
    `unmarked`; by default `sample` with near-ties, and `raise` without). Near-ties change what the model writes.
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
        from vllm.v1.worker.gpu.sample.states import SamplingStates

        num_slots = req_states.max_num_reqs
        self._mark, self._serving, self._requests = serving.mark, serving, req_states
        # vLLM applies temperature and truncation only after us, so we apply them first, with its own code.
        self._sampling = SamplingStates(num_slots, req_states.vocab_size)
        # For each slot: its ratio of near-ties, which is 0 for a warm request, and whether it is greedy among them.
        self._near_ties = UvaBackedTensor(num_slots, dtype=torch.float64)
        self._greedy_slots = UvaBackedTensor(num_slots, dtype=torch.int32)
        self._exempt_slots = UvaBackedTensor(num_slots, dtype=torch.int32)
        self._warmup_starts = UvaBackedTensor(num_slots, dtype=torch.int32)
        self._refused_slots = np.zeros(num_slots, bool)
        self._keys = None if serving.customers is None else SlotKeys(self._mark, num_slots)
        self._failures = StepFailures()

    @classmethod
    def validate_params(cls, sampling_params: Any) -> None:
        requests.check_in_frontend(sampling_params)

    def add_request(self, req_idx: int, sampling_params: Any) -> bool:
        decision, is_admitted = requests.decide_in_worker(self._serving, sampling_params)
        self._refused_slots[req_idx] = not is_admitted
        self._exempt_slots.np[req_idx] = decision.mark is None
        prompt_length = int(self._requests.prompt_len.np[req_idx])
        self._warmup_starts.np[req_idx] = warmup_start(self._mark.options, prompt_length, sampling_params.max_tokens)
        self._near_ties.np[req_idx] = decision.near_ties
        self._greedy_slots.np[req_idx] = decision.near_ties > 0 and decision.narrowing.is_greedy
        if self._keys is not None and decision.mark is not None:
            self._keys.assign(req_idx, decision.mark)
        params, changes = copy.copy(sampling_params), decision.changes
        if decision.near_ties or decision.mark is None:
            changes = {name: SWITCHED_OFF[name] for name in requests.SETTINGS}
        for name, value in changes.items():
            setattr(params, name, value)
        self._sampling.add_request(req_idx, params)
        return decision.mark is not None

    def apply_staged_writes(self) -> None:
        self._sampling.apply_staged_writes()
        self._warmup_starts.copy_to_uva()
        if self._mark.options.near_ties is not None:
            self._near_ties.copy_to_uva()
            self._greedy_slots.copy_to_uva()
        if self._keys is not None:
            self._exempt_slots.copy_to_uva()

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
        rows = ctx.expanded_idx_mapping, ctx.idx_mapping_np
        self._sampling.apply_temperature(logits, *rows)
        self._sampling.apply_min_p(logits, *rows)
        logits = self._sampling.apply_top_k_top_p(logits, *rows)
        batch = TableBatch(
            table=self._requests.all_token_ids.gpu,
            prompt_lengths=self._warmup_starts.gpu,
            nonces=self._sampling.seeds.gpu,
            rows=TableRows(ctx.expanded_idx_mapping, ctx.input_ids, ctx.pos, ctx.expanded_local_pos),
            warmup_tokens=self._mark.options.effective_warmup,
            variety=self._mark.options.effective_variety,
            greedy_slots=self._greedy_slots.gpu if self._greedy_slots.np[ctx.idx_mapping_np].any() else None,
        )
        try:
            scores = self._choose(batch, logits)
        except Exception:
            scores = self._choose_one_by_one(batch, logits, ctx.idx_mapping_np[is_exempt == 0].tolist())
        if is_exempt.any():
            return torch.where(self._exempt_slots.gpu[batch.rows.slots.long(), None] != 0, logits, scores)
        return scores

    def _choose(self, batch: TableBatch, logits: Tensor) -> Tensor:
        options = self._mark.options
        near_ties = 0.0 if options.near_ties is None else self._near_ties.gpu[batch.rows.slots.long(), None]
        contexts = find_contexts(self._mark, batch)
        keyed: Contexts | Seeds = contexts if self._keys is None else self._keys.hashed(contexts, batch.rows.slots)
        choice = choose_tokens(options, logits, keyed, near_ties)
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
    own_name = f"{processor_class.__module__}:{processor_class.__name__}"
    return [processor_class, own_name, f"{__package__}:WatermarkProcessor"]


# vLLM 0.33 has an older model runner too, which would refuse this class without a reason. Registered, it is built, and
# gives the reason.
with suppress(ImportError, AttributeError):
    pkgutil.resolve_name("vllm.v1.sample.logits_processor:LogitsProcessor").register(VllmProcessor)

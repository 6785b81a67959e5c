"""Loaded into vLLM's worker. The wheel lacks the compiled CPU operations, so plain torch stands in for those."""

import os

import numpy as np
import torch
from triton.runtime import interpreter
from vllm.v1.attention.backends.cpu_attn import ops
from vllm.v1.sample.ops import topk_topp_sampler
from vllm.v1.worker.gpu.sample import sampler

from hf_watermark.engines.vllm import WatermarkProcessor, startup
from hf_watermark.generation import gpu


def store(key, value, key_cache, value_cache, slot_mapping, *_, **__):
    used = slot_mapping >= 0
    blocks, places = slot_mapping[used] // key_cache.shape[2], slot_mapping[used] % key_cache.shape[2]
    key_cache[blocks, :, places] = key[: len(used)][used]
    value_cache[blocks, :, places] = value[: len(used)][used]


def attend(query, key_cache, value_cache, output, query_start_loc, seq_lens, scale, block_table, **_):
    starts = query_start_loc.tolist()
    for start, stop, length, table in zip(starts, starts[1:], seq_lens.tolist(), block_table, strict=False):
        blocks = table[: -(-length // key_cache.shape[2])].long()
        keys, values = (cache[blocks].transpose(0, 1).flatten(1, 2)[:, :length] for cache in (key_cache, value_cache))
        visible = torch.arange(length) <= torch.arange(length - (stop - start), length)[:, None]
        output[start:stop] = torch.nn.functional.scaled_dot_product_attention(
            query[start:stop].transpose(0, 1), keys, values, visible, scale=scale, enable_gqa=True
        ).transpose(0, 1)


def sample(logits, slots, temperature, *_, **__):
    noise = -torch.empty_like(logits).exponential_().log()
    return (logits + noise * (temperature[slots, None] > 0)).argmax(-1)


ops.cpu_attn_reshape_and_cache = store
ops.cpu_attention_with_kv_cache = attend
ops.cpu_attn_get_scheduler_metadata = lambda **_: torch.zeros(1)
torch.ops._C.init_cpu_memory_env = lambda nodes: None
sampler.gumbel_sample = sample
topk_topp_sampler.HAS_TRITON = False
np.seterr(all="ignore")  # Under Triton's interpreter, integers wrap on purpose.
_store = interpreter.InterpreterBuilder.create_masked_store


def store_with_any_mask(builder, pointers, values, mask, *rest):
    """The interpreter turns a scalar condition into integers, and then refuses the mask of vLLM's grammar kernel."""
    return _store(builder, pointers, values, interpreter.TensorHandle(mask.data.astype(bool), mask.dtype), *rest)


interpreter.InterpreterBuilder.create_masked_store = store_with_any_mask

# The step fails for a request with one of these seeds, from its tenth token on.
RAISES, OVERFLOWS = 666, 667
_choose = WatermarkProcessor._choose


def choose_or_fail(processor, batch, logits, *rest):
    seeds, is_late = batch.nonces[batch.rows.slots], batch.answer_lengths[:, 0] > 8
    if (is_late & (seeds == RAISES)).any():
        raise MemoryError
    return _choose(processor, batch, logits.masked_fill((is_late & (seeds == OVERFLOWS))[:, None], torch.nan), *rest)


WatermarkProcessor._choose = choose_or_fail


class Extension:
    def use_kernels(self, used):
        """Have the CPU take the GPU's way, under Triton's interpreter. Say whether it does."""
        gpu.DEVICE_TYPES = ("cpu",) * used
        return gpu.supports(self.model_runner.sampler.logits_processors[-1]._mark.key, torch.device("cpu"))


# With this variable, the ranks after the first have another key.
if os.environ.get("KEY_OF_OTHER_RANKS"):
    _read_serving = startup.read_serving

    def read_serving(config):
        if torch.distributed.get_rank() > 0:
            os.environ["HF_WATERMARK_KEY"] = os.environ["KEY_OF_OTHER_RANKS"]
        return _read_serving(config)

    startup.read_serving = read_serving

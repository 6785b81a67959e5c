"""What each of two processes writes in each set-up. `test_ranks.py` runs this under torchrun, and reads the JSON."""

import json
import os
import sys
from pathlib import Path

import torch
from torch import distributed
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from transformers import AutoModelForCausalLM, GenerationConfig
from transformers.distributed import DistributedConfig

from hf_watermark import Watermark, WatermarkProcessor
from tests.helpers import KEY, small_batches, tiny_model

WATERMARK = Watermark(KEY)
# Its last context is a repeat, which gets fresh noise also with no warm-up.
PROMPT = torch.tensor([[5, 6, 7, 8, 5, 6, 7, 8]])
SAMPLE = {"do_sample": True, "max_new_tokens": 40, "eos_token_id": 500}
folder = Path(sys.argv[1])
sharded = AutoModelForCausalLM.from_pretrained(folder, distributed_config=DistributedConfig(tp_size=2))
rank, texts = distributed.get_rank(), {}
aside = distributed.new_group()  # The model's own group is busy while a manager runs.


def write(name, model, **options):
    torch.manual_seed(rank)
    texts[name] = model.generate(PROMPT, **SAMPLE | options)[0, PROMPT.shape[1] :].tolist()


write("shared: config", sharded, watermarking_config=WATERMARK)
write("shared: processor", sharded, logits_processor=[WatermarkProcessor(WATERMARK)])
write("shared: greedy", sharded, watermarking_config=Watermark(KEY, grace_tokens=0), do_sample=False)
write("shared: repeat", sharded, watermarking_config=Watermark(KEY, warmup_tokens=0))
write("shared: draft", sharded, watermarking_config=WATERMARK, assistant_model=tiny_model("llama", 1))
with WATERMARK.attach(sharded):
    write("shared: attached", sharded)
    torch.manual_seed(rank)
    config = GenerationConfig(**SAMPLE)
    with sharded.continuous_batching_context_manager(config, **small_batches()) as manager:
        seen, prepare = [], manager.logit_processor.prepare_tensor_args

        def noting(requests_in_batch, arg_storage):
            seen.extend(list(request.state.generated_tokens) for request in requests_in_batch)
            return prepare(requests_in_batch, arg_storage)

        manager.logit_processor.prepare_tensor_args = noting  # Only the first rank is given results.
        manager.add_request(PROMPT[0].tolist())
        if rank == 0:
            manager.get_result(timeout=60)
        distributed.barrier(aside)
    texts["shared: continuous"] = seen[-1]

mesh = distributed.init_device_mesh("cpu", (2,))
by_torch = tiny_model("llama")
plan = {"gate_proj": ColwiseParallel(), "up_proj": ColwiseParallel(), "down_proj": RowwiseParallel()}
parallelize_module(by_torch.model.layers[0].mlp, mesh, plan)
write("shared: sharded by torch", by_torch, watermarking_config=WATERMARK)

fsdp = fully_shard(tiny_model("llama"), mesh=mesh)
write("own: FSDP", fsdp, watermarking_config=WATERMARK, synced_gpus=True, max_new_tokens=40 + 9 * rank)
# A call that only one rank makes would hang if it waited for the other.
for _ in range(1 + rank):
    write("own: data parallel", tiny_model("llama"), watermarking_config=WATERMARK)

(folder / f"{rank}.json").write_text(json.dumps(texts))
distributed.barrier()
distributed.destroy_process_group()
os._exit(0)  # See examples/tensor_parallel.py.

"""One model over all GPUs: `torchrun --nproc_per_node 2 examples/tensor_parallel.py MODEL PROMPT`"""

import os
import sys

from torch import distributed
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.distributed import DistributedConfig

from hf_watermark import Detector, Watermark

name, prompt = sys.argv[1:]
tokenizer = AutoTokenizer.from_pretrained(name)
sharding = DistributedConfig(tp_size=int(os.environ["WORLD_SIZE"]))
model = AutoModelForCausalLM.from_pretrained(name, distributed_config=sharding)
watermark = Watermark.from_env()
watermark.attach(model)

# Every rank makes the same call, and gets the same tokens whatever its seed.
inputs = tokenizer(prompt, return_tensors="pt").to(model.device)
output = model.generate(**inputs, do_sample=True, max_new_tokens=60)
if distributed.get_rank() == 0:
    text = tokenizer.decode(output[0, inputs.input_ids.shape[1] :], skip_special_tokens=True)
    print(text, Detector(watermark, tokenizer).detect(text), sep="\n", flush=True)
distributed.destroy_process_group()
# The model's mesh keeps gloo's threads alive. One that still frees a tensor while Python shuts down aborts the process.
os._exit(0)

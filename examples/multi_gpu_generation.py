"""Mark text on every GPU: `torchrun --nproc_per_node 2 examples/multi_gpu_generation.py MODEL PROMPT...`"""

import json
import sys

import torch
from accelerate import PartialState
from accelerate.utils import gather_object
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_watermark import Watermark

name, *prompts = sys.argv[1:]
state = PartialState(cpu=not torch.cuda.is_available())  # Without a GPU, only `cpu=True` joins the processes.
tokenizer = AutoTokenizer.from_pretrained(name)
model = AutoModelForCausalLM.from_pretrained(name).to(state.device)
watermark = Watermark.from_env()

results = []
with state.split_between_processes(prompts) as share:
    for prompt in share:
        inputs = tokenizer(prompt, return_tensors="pt").to(state.device)
        output = model.generate(**inputs, do_sample=True, max_new_tokens=60, watermarking_config=watermark)
        text = tokenizer.decode(output[0, inputs.input_ids.shape[1] :], skip_special_tokens=True)
        results.append({"prompt": prompt, "text": text})

for result in gather_object(results):
    state.print(json.dumps(result))
state.destroy_process_group()

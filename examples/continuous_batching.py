"""Mark prompts with continuous batching: python continuous_batching.py MODEL PROMPT [PROMPT ...]

The key comes from HF_WATERMARK_KEY.
"""

import sys

from transformers import AutoModelForCausalLM, AutoTokenizer, ContinuousBatchingConfig, GenerationConfig

from hf_watermark import Detector, Watermark

name, *prompts = sys.argv[1:]
tokenizer = AutoTokenizer.from_pretrained(name)
model = AutoModelForCausalLM.from_pretrained(name)
watermark = Watermark.from_env()
detector = Detector(watermark, tokenizer)

config = GenerationConfig(do_sample=True, top_k=50, max_new_tokens=60, eos_token_id=tokenizer.eos_token_id)
# Without a size, the cache takes most of the free memory.
cache = ContinuousBatchingConfig(num_blocks=64, max_batch_tokens=256)
with watermark.attach(model):
    results = model.generate_batch(tokenizer(prompts).input_ids, config, continuous_batching_config=cache)

for result in results.values():
    text = tokenizer.decode(result.generated_tokens, skip_special_tokens=True)
    print(f"{text!r}\n=> {detector.detect(text)}")

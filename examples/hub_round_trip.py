"""Publish a detector, then mark and check with the published one: `python examples/hub_round_trip.py MODEL REPO`"""

import sys

from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_watermark import Detector, Watermark

name, repo_id = sys.argv[1:]
tokenizer = AutoTokenizer.from_pretrained(name)
Detector(Watermark.from_env(), tokenizer).push_to_hub(repo_id, private=True)

# Months later, on another machine. The key comes from HF_WATERMARK_KEY.
detector = Detector.from_pretrained(repo_id)
model = AutoModelForCausalLM.from_pretrained(name)
inputs = tokenizer("The harbour town woke on Monday to find that", return_tensors="pt")
output = model.generate(**inputs, do_sample=True, max_new_tokens=60, watermarking_config=detector.watermark)
print(detector.detect(tokenizer.decode(output[0, inputs.input_ids.shape[1] :])))

"""Let a small chat model write one marked and one plain answer, and show both verdicts."""

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_watermark import Detector, Watermark, generate_key

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"

tokenizer = AutoTokenizer.from_pretrained(MODEL)
model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32)
watermark = Watermark(key=generate_key())
detector = Detector(watermark, tokenizer)

messages = [{"role": "user", "content": "Write a story about a lighthouse keeper who finds a map."}]
inputs = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors="pt")
options = {"do_sample": True, "min_new_tokens": 100, "max_new_tokens": 100}
for name, config in (("Marked", watermark), ("Plain", None)):
    output = model.generate(**inputs, **options, watermarking_config=config)
    text = tokenizer.decode(output[0, inputs.input_ids.shape[1] :], skip_special_tokens=True)
    result = detector.detect(text)
    verdict = "Watermark found" if result.is_watermarked else "No watermark found"
    print(f"\n{name} text:\n{text}\n=> {verdict} (p = {result.p_value}, {result.num_scored_tokens} tokens scored)")

"""Write one marked and one plain GPT-2 text, and show both verdicts."""

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_watermark import Detector, Watermark, generate_key

tokenizer = AutoTokenizer.from_pretrained("openai-community/gpt2")
model = AutoModelForCausalLM.from_pretrained("openai-community/gpt2")
watermark = Watermark(key=generate_key())
detector = Detector(watermark, tokenizer)

torch.manual_seed(0)
inputs = tokenizer("The harbour town woke on Monday to find that", return_tensors="pt")
options = {"do_sample": True, "min_new_tokens": 80, "max_new_tokens": 80, "pad_token_id": tokenizer.eos_token_id}
for name, config in (("Marked", watermark), ("Plain", None)):
    output = model.generate(**inputs, **options, watermarking_config=config)
    text = tokenizer.decode(output[0, inputs.input_ids.shape[1] :], skip_special_tokens=True)
    result = detector.detect(text)
    verdict = "Watermark found" if result.is_watermarked else "No watermark found"
    print(f"\n{name} text:{text}\n=> {verdict} (p = {result.p_value:.2g}, {result.num_scored_tokens} tokens scored)")

"""1,000 unmarked tickets that share a form, under the key of 1,000 that suits the form best."""

import random

from benchmarks.shared.common import GPT2, prompts_from_arguments, row, size
from hf_watermark import Detector
from hf_watermark.detection.pretrained import load_tokenizer
from hf_watermark.tools.audit.texts import our_config
from hf_watermark.tools.corpus.summary import Summary

prompts, tokenizer, generator = prompts_from_arguments(__doc__), load_tokenizer(GPT2), random.Random(0)
form = tokenizer.decode(tokenizer("".join(prompts[:4]))["input_ids"][:100])
words = " ".join(prompts[4:]).split()
tickets = [" ".join([form, *generator.sample(words, size(40, 3))]) for _ in range(size(1000, 10))]
keys = (our_config(seed, "gumbel", 4) for seed in range(size(1000, 10)))
worst = min(keys, key=lambda watermark: Detector(watermark, tokenizer).detect(form).log_p_value)
for ignore in ([], [form]):
    summary = Summary("a watermark", 0.001, 0.05, ignore)
    for ticket, result in zip(tickets, Detector(worst, tokenizer, ignore=ignore).detect(tickets), strict=True):
        summary.add(vars(result) | {"passages": []}, ticket)
    row("the form ignored" if ignore else "as they are", *str(summary).splitlines())

"""Power at α = 0.01 on text marked with vLLM's two keys: our rules beside the engine's own test."""

import random

import numpy as np
from scipy import stats

from benchmarks.shared.common import decode, prompts_from_arguments, row, share_flagged, source
from hf_watermark import Detector, Watermark

texts_from = source(prompts_from_arguments(__doc__), 0.3, length=50)
for chance in (0.1, 0.5):

    def watermark(seed, chance=chance):
        return Watermark(random.Random(seed).getrandbits(64), format="vllm", key_b_probability=chance, warmup_tokens=0)

    texts = decode(texts_from, texts_from.texts(f"vllm/{chance}", watermark).ids)
    results = {
        rule: [
            result
            for seed, rows in texts_from.batches()
            for result in Detector(watermark(seed), texts_from.tokenizer, rule).detect(texts[rows])
        ]
        for rule in ("aaronson", "optimal")
    }
    # The engine matches a Gamma law to the mean and the variance of its score.
    variance = chance**2 + (1 - chance) ** 2
    scores, counts = np.array([(result.score, result.num_scored_tokens) for result in results["aaronson"]]).T
    engine = stats.gamma.logsf(scores, counts / variance, scale=variance)
    ours = ([result.log_p_value for result in tests] for tests in results.values())
    row(chance, *(share_flagged(log_p, 0.01) for log_p in (engine, *ours)))

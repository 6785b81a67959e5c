"""How often the default detector finds marked GPT-2 text, and how often it flags other text."""

import numpy as np
from common import SCHEMES, decode, log_p_values, prompts_from_arguments, row, share_flagged, source

from hf_watermark import Detector
from hf_watermark.evaluation.configs import our_config
from hf_watermark.evaluation.study import our_texts

RUNS = 5
KEYS = 100

prompts = prompts_from_arguments(__doc__)[:200]
for scheme in SCHEMES:
    sources = [source(prompts, 0.7, seed=seed) for seed in range(RUNS)]
    runs = [log_p_values(run, our_texts(run, scheme, 4).ids, scheme) for run in sources]
    each = ", ".join(f"{np.mean(log_p <= np.log(0.001)):.1%}" for log_p in runs)
    row(scheme, "found at 0.001", share_flagged(np.concatenate(runs), 0.001), f"runs of 200: {each}")

    first = sources[0]
    for name, ids in {"unmarked": first.texts("plain").ids, "wrong key": our_texts(first, scheme, 4).ids}.items():
        texts = decode(first, ids)
        detectors = (Detector(our_config(-1 - key, scheme, 4), first.tokenizer) for key in range(KEYS))
        log_p = [result.log_p_value for detector in detectors for result in detector.detect(texts)]
        row(scheme, f"{name}, {len(log_p):,} pairs", *(share_flagged(log_p, alpha) for alpha in (0.05, 0.01, 0.001)))

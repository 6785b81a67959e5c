"""How often the default detector finds marked text, and how often it flags other text."""

import math

from benchmarks.shared.common import (
    SCHEMES,
    decode,
    log_p_values,
    our_texts,
    prompts_from_arguments,
    row,
    share_flagged,
    size,
    source,
)
from hf_watermark import Detector
from hf_watermark.tools.audit.texts import our_config

KEYS = size(100, 2)

prompts = prompts_from_arguments(__doc__)
texts_from = source(prompts, 0.7)
for scheme in SCHEMES:
    marked = our_texts(texts_from, scheme, 4).ids
    for rule in ("optimal", "contextual"):
        log_p = log_p_values(texts_from, marked, scheme, rule=rule)
        row(
            scheme,
            rule,
            f"found at 0.001: {share_flagged(log_p, 0.001)}",
            f"mean −log₁₀ p: {-log_p.mean() / math.log(10):.1f}",
        )
    for name, ids in {"unmarked": source(prompts[:200], 0.7).texts("plain").ids, "wrong key": marked[:200]}.items():
        texts = decode(texts_from, ids)
        detectors = (Detector(our_config(-1 - key, scheme, 4), texts_from.tokenizer) for key in range(KEYS))
        log_p = [result.log_p_value for detector in detectors for result in detector.detect(texts)]
        row(scheme, f"{name}, {len(log_p):,} pairs", *(share_flagged(log_p, alpha) for alpha in (0.05, 0.01, 0.001)))

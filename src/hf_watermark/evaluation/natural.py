"""What a detector finds in answers of their natural length: the figure that a user will meet."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hf_watermark.detector import Detector
from hf_watermark.evaluation import rates
from hf_watermark.evaluation.configs import our_config, our_name
from hf_watermark.evaluation.texts import TextSource
from hf_watermark.stats.by_name import CONTEXTUAL


def natural_rates(
    source: TextSource, scheme: str, width: int, limit: int, alpha: float, advance: Callable[[int], None]
) -> dict[str, Any]:
    """Let the model end its answers, or cut them at `limit` tokens, and give the texts to a plain `Detector`."""
    config_for = partial(our_config, scheme=scheme, width=width)
    answers = source.answers(our_name(scheme, width), config_for, limit, advance)
    texts, lengths = source.tokenizer.batch_decode(answers, skip_special_tokens=True), np.array([*map(len, answers)])

    def found(rule: str) -> list[float]:
        detectors = (
            (Detector(config_for(seed), source.tokenizer, rule, alpha=alpha), rows) for seed, rows in source.batches()
        )
        return rates.rate([one.is_watermarked for detector, rows in detectors for one in detector.detect(texts[rows])])

    return {
        "median_length": float(np.median(lengths)),
        "share_cut": float(np.mean(lengths >= limit)),
        "detected": {rule: found(rule) for rule in ("optimal", CONTEXTUAL)},
    }

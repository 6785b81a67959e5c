"""Perplexity and repetition of marked GPT-2 text beside unmarked text."""

import numpy as np

from benchmarks.shared.common import (
    SCHEMES,
    TEMPERATURES,
    mean_with_interval,
    our_texts,
    prompts_from_arguments,
    row,
    size,
    source,
)
from hf_watermark.tools.audit import study


def repeated_4grams(ids):
    return np.array([1 - len(grams.unique(dim=0)) / len(grams) for grams in ids.unfold(1, 4, 1)])


prompts = prompts_from_arguments(__doc__)[:200]
for temperature in size(TEMPERATURES, (0.7,)):
    texts_from = source(prompts, temperature)
    plain = texts_from.texts("plain")
    row(
        temperature,
        "none",
        f"{study.perplexity(plain.log_likelihood)[0]:.2f}",
        "",
        f"{repeated_4grams(plain.ids).mean():.1%}",
        "",
    )
    for scheme in SCHEMES:
        marked = our_texts(texts_from, scheme, 4)
        # Texts are paired by prompt.
        ratio = study.perplexity(marked.log_likelihood - plain.log_likelihood)
        difference = 100 * np.array(mean_with_interval(repeated_4grams(marked.ids) - repeated_4grams(plain.ids)))
        row(
            temperature,
            scheme,
            f"{study.perplexity(marked.log_likelihood)[0]:.2f}",
            "{:.3f} [{:.3f}, {:.3f}]".format(*ratio),
            f"{repeated_4grams(marked.ids).mean():.1%}",
            "{:+.1f} [{:+.1f}, {:+.1f}]".format(*difference),
        )

"""Finds one marked passage of 100 tokens inside 5,000 unmarked ones, at α = 0.001."""

import random

import numpy as np

from benchmarks.shared.common import (
    DISTILGPT2,
    SCHEMES,
    SMALL,
    are_requests,
    decode,
    our_texts,
    prompts_from_arguments,
    row,
    share_with_interval,
    size,
    source,
)
from hf_watermark import Detector
from hf_watermark.detection.pretrained import load_model
from hf_watermark.tools.audit.texts import our_config

AROUND = size(50, 3)

prompts = prompts_from_arguments(__doc__)
texts_from = source(prompts, 0.7)
filler = decode(texts_from, source(prompts[:200], 0.7).texts("plain").ids)


def measure(scheme, count, model=None):
    passages = decode(texts_from, our_texts(texts_from, scheme, 4).ids)
    overlaps = []
    for seed, rows in texts_from.batches():
        detector = Detector(our_config(seed, scheme, 4), texts_from.tokenizer, model=model)
        for index in range(count)[rows]:
            generator = random.Random(index)
            around, cut = generator.sample(filler, AROUND), generator.randrange(AROUND + 1)
            before, passage = "".join(around[:cut]), passages[index]
            is_marked = np.zeros(sum(map(len, around)) + len(passage), bool)
            is_marked[len(before) : len(before) + len(passage)] = True
            is_found = np.zeros_like(is_marked)
            for span in detector.locate(before + passage + "".join(around[cut:])):
                is_found[span.start : span.end] = True
            overlaps.append((is_found & is_marked).sum() / (is_found | is_marked).sum())
    overlaps = np.array(overlaps)
    found = "{:.1%} [{:.1%}, {:.1%}]".format(*share_with_interval(overlaps > 0))
    helper = model.name_or_path if model else "none"
    row(
        scheme,
        helper,
        count,
        found,
        f"IoU {overlaps.mean():.2f}",
        f"of those found {overlaps[overlaps > 0].mean():.2f}",
    )


for scheme in SCHEMES:
    measure(scheme, len(prompts))
    least = []
    for key in range(size(2000, 3)):
        detector = Detector(our_config(-1 - key, scheme, 4), texts_from.tokenizer, alpha=0.05)
        spans = detector.locate("".join(random.Random(key).sample(filler, AROUND)))
        least.append(min((span.p_value for span in spans), default=1))
    row(scheme, "unmarked, with any span", *(f"{np.mean(np.array(least) <= a):.2%} at {a}" for a in (0.05, 0.001)))
measure("inverse", size(30, 1), load_model(SMALL if are_requests(prompts) else DISTILGPT2, dtype="float32"))

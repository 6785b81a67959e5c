"""What damage costs with and without repair, what repair costs undamaged text, and whether α holds."""

import itertools
import math
import re
from functools import partial

import numpy as np

from benchmarks.shared.common import (
    SCHEMES,
    compare,
    decode,
    log_p_values,
    our_texts,
    prompts_from_arguments,
    row,
    seconds,
    share_flagged,
    size,
    source,
)
from hf_watermark import Detector
from hf_watermark.detection.text.splitters import splitter_of
from hf_watermark.detection.text.variants import variants
from hf_watermark.tools.audit.texts import our_config
from tests.damage import DAMAGE, UNDAMAGED

ALPHA = 0.001
LASTING = {
    "lower case": str.lower,
    "upper case": str.upper,
    "lost line breaks": lambda text: " ".join(text.split()),
    # As if every tenth word had been written in bold, and the stars were then lost.
    "lost bold words": lambda text: re.sub(r"((?:\S+\s+){9})(\S+)", r"\1**\2**", text),
}


def cell(log_p, clean):
    return f"{np.mean(log_p <= math.log(ALPHA)):.1%} / {np.median(log_p) / np.median(clean):.0%}"


def damaged():
    row(
        "found / share of the median log p",
        *(f"{scheme}, {how}" for scheme in SCHEMES for how in ("as given", "repaired")),
    )
    ids = {scheme: our_texts(texts_from, scheme, 4).ids for scheme in SCHEMES}
    clean = {scheme: log_p_values(texts_from, ids[scheme], scheme, repair=False) for scheme in SCHEMES}
    row("median −log10 p", *(f"{-np.median(log_p) / math.log(10):.1f}" for log_p in clean.values()))
    for name, damage in ({"none": str} | DAMAGE | LASTING).items():
        cells = [
            cell(log_p_values(texts_from, ids[scheme], scheme, damage, repair=repair), clean[scheme])
            for scheme in SCHEMES
            for repair in (False, True)
        ]
        row(name, *cells)


def undamaged():
    """GPT-2 cannot write most of these, so the loss is bounded: the text as given must pass α times its weight."""
    for scheme in SCHEMES:
        log_p = log_p_values(texts_from, our_texts(texts_from, scheme, 4).ids, scheme, repair=False)
        for name, text in UNDAMAGED.items():
            weight = variants(text, splitter_of(texts_from.tokenizer).count, repair=True)[0].weight
            lost = np.mean(log_p <= math.log(ALPHA)) - np.mean(log_p <= math.log(ALPHA * weight))
            row(scheme, name, f"weight {weight:.2f}", f"at most {100 * lost:.1f} points lost")
        cold = source(prompts, 0.3)
        found = (log_p_values(cold, our_texts(cold, scheme, 4).ids, scheme, repair=repair) for repair in (False, True))
        row(scheme, "T = 0.3, as given and repaired", *(share_flagged(log_p, ALPHA) for log_p in found))


def validity():
    texts = [damage(text) for damage, text in zip(itertools.cycle(DAMAGE.values()), news)]
    for scheme in SCHEMES:
        detectors = (Detector(our_config(-1 - key, scheme, 4), texts_from.tokenizer) for key in range(size(250, 2)))
        log_p = [result.log_p_value for detector in detectors for result in detector.detect(texts)]
        row(scheme, f"{len(log_p):,} pairs", *(share_flagged(log_p, alpha) for alpha in (0.05, 0.01, 0.001)))


def time():
    tokenizer = texts_from.tokenizer
    on = Detector(our_config(0, "gumbel", 4), tokenizer)
    for name, texts in {"GPT-2's": decode(texts_from, texts_from.texts("plain").ids), "news": news}.items():
        compare(f"{name} prose / the tokenizer's call", partial(on.detect, texts), partial(tokenizer, texts), 15)
    lengths = size((250_000, 1_000_000), (100, 400))
    for name, unit in {"combining marks": "\u0301\u0323", "spaces": "  ", ">": ">>"}.items():
        times = (seconds(partial(on.detect, f"a\n{unit * (count // 2)}a")) for count in lengths)
        row(f"{lengths[0]:,} and {lengths[1]:,} {name}", *(f"{elapsed:.2f} s" for elapsed in times))


prompts = prompts_from_arguments(__doc__)[:200]
texts_from = source(prompts, 0.7)
# People's writing.
news = ["".join(prompts[start : start + 5]) for start in range(0, len(prompts), 5)]
for section in (damaged, time, validity, undamaged):
    section()

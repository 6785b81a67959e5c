"""Tracing texts among 10,000 derived keys at α = 0.001, and what the search costs beside a loop of detectors."""

import math
import resource
from functools import partial

import numpy as np

from benchmarks.shared.common import (
    compare,
    decode,
    prompts_from_arguments,
    row,
    seconds,
    share_with_interval,
    size,
    source,
)
from hf_watermark import Detector, Keyring, Watermark, derive_key, score_pivots

SECRET = "a public key for benchmarks"
NAMES = [f"customer {number}" for number in range(size(10_000, 50))]


def share(hits):
    return "{:.2%} [{:.2%}, {:.2%}]".format(*share_with_interval(np.array(hits)))


def watermark(seed):
    return Watermark(derive_key(SECRET, NAMES[2500 * seed + 17]))


texts_from = source(prompts_from_arguments(__doc__)[:200], 0.7)
tokenizer, ids = texts_from.tokenizer, texts_from.texts("derived", watermark).ids
marked, plain = decode(texts_from, ids), decode(texts_from, texts_from.texts("plain").ids)
truth = [NAMES[2500 * (index // 50) + 17] for index in range(len(marked))]

Detector(watermark(0), tokenizer).detect(marked)
row("building the ring", f"{seconds(partial(Keyring.derived, SECRET, NAMES, tokenizer)):.3f} s")
ring = Keyring.derived(SECRET, NAMES, tokenizer)
row("its first search, and a later one", *(f"{seconds(partial(ring.detect, marked[0])):.3f} s" for _ in range(2)))
for count in (20, 200):
    elapsed = seconds(partial(ring.detect, marked[:count]))
    row(f"{count} texts", f"{elapsed:.1f} s", f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MiB")
detectors = [Detector(Watermark(derive_key(SECRET, name)), tokenizer) for name in NAMES]
compare("a loop / the ring", lambda: [one.detect(marked[0]) for one in detectors], partial(ring.detect, marked[0]), 1)

found = [result.name for result in ring.detect(marked)]
row("traced to the right name", share([name == right for name, right in zip(found, truth, strict=True)]))
# A name is wrong if it beats its share of α, whether or not the right one does better.
rings = [Keyring.derived(f"{SECRET} {number}", NAMES, tokenizer) for number in range(5)]
rings[0] = Keyring.derived(SECRET, set(NAMES) - set(truth), tokenizer)
for name, texts in {"unmarked": plain, "marked by a key outside the ring": marked}.items():
    row(f"{name}, named", share([result.is_watermarked for one in rings for result in one.detect(texts)]))

parts = [Detector(watermark(seed), tokenizer).pivots(ids[rows]) for seed, rows in texts_from.batches()]
pivots, scored = (np.concatenate(part) for part in zip(*parts, strict=True))
log_p = np.array([score_pivots(pivots[:, :n], mask=scored[:, :n]).log_p_value for n in range(1, ids.shape[1] + 1)])
for keys in (1, 10, 100, 10_000):
    enough = np.flatnonzero((log_p <= math.log(0.001 / keys)).mean(-1) >= 0.9)
    row(f"tokens for 90% among {keys:,} keys", enough[0] + 1 if len(enough) else "over 100")

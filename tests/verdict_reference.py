"""Verdicts in plain Python, written from `docs/format.md` and `docs/detection.md`. It shares no code with `src/`."""

import itertools
import math
from dataclasses import dataclass

from scipy import stats

from tests.format_reference import native_pivot, scored_positions


def default_score(scheme, r):
    lowest, exponent = (-8, 0.5) if scheme == "gumbel" else (-3, 2.2)
    certainties = [1 / (1 + math.exp(-(lowest + (4.5 - lowest) * i / 40))) for i in range(41)]
    weights = [c**exponent * (1 - c) for c in certainties]

    def ratio(c):
        return r ** (1 / c - 1) / c if scheme == "gumbel" else max(1 - r / c, 1e-6) / (c * max(1 - r, 1e-6))

    return math.log(0.5 + 0.5 * sum(w * ratio(c) for w, c in zip(weights, certainties, strict=True)) / sum(weights))


SCORES = {
    "aaronson": lambda scheme, r: -math.log(1 - r),
    "log": lambda scheme, r: math.log(r),
    "negative": lambda scheme, r: -r,
    "optimal": default_score,
}
LOG_TAILS = {
    "aaronson": lambda n, sums: stats.gamma.logsf(sums, n),
    "log": lambda n, sums: stats.gamma.logcdf([-s for s in sums], n),
}


@dataclass(frozen=True)
class Key:
    key: str
    rule: str
    width: int = 4
    scheme: str = "gumbel"


@dataclass(frozen=True)
class Window:
    """Characters `start` to `end` of a reading, with the corrected log p-value of their scored tokens."""

    log_p: float
    name: str
    start: int
    end: int


def variants(text):
    """Return (text, weight, repairs), for texts with no damage, with zero-width spaces, or with typographic quotes."""
    if "\u200b" in text:
        return [(text, 0.1, ()), (text.replace("\u200b", ""), 0.9, ("invisible",))]
    if "’" in text:
        return [(text, 0.8, ()), (text.replace("’", "'"), 0.2, ("typography",))]
    return [(text, 1.0, ())]


def scored_tokens(key, tokenizer, text):
    """Return (score, first character, end) for each scored token."""
    encoded = tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
    ids, offsets = encoded["input_ids"], encoded["offset_mapping"]
    return [
        (SCORES[key.rule](key.scheme, native_pivot(key.key, key.scheme, key.width, ids[:t], ids[t])), *offsets[t])
        for t, is_scored in enumerate(scored_positions(ids, key.width, tokenizer.all_special_ids))
        if is_scored
    ]


def whole(keys, tokenizer, text):
    """Return the log p-value, and the name, score, number of scored tokens and repairs that gave it."""
    found = []
    for (name, key), (reading, weight, repairs) in itertools.product(keys.items(), variants(text)):
        scores = [score for score, _, _ in scored_tokens(key, tokenizer, reading)]
        log_p = LOG_TAILS[key.rule](len(scores), [sum(scores)])[0] if scores else 0
        found.append((log_p + math.log(len(keys) / weight), name, sum(scores), len(scores), repairs))
    log_p, *rest = min(found)
    return min(log_p, 0), *rest


def windows(keys, tokenizer, text):
    """Return every window of the search, under every key and in every reading."""
    found = []
    for (name, key), (reading, weight, _) in itertools.product(keys.items(), variants(text)):
        tokens = scored_tokens(key, tokenizer, reading)
        n, running = len(tokens), [0, *itertools.accumulate(score for score, _, _ in tokens)]
        lengths = {min(round(6 * 1.4**i), n) for i in range(100)} - {0}
        for length in lengths:
            starts = sorted({*range(0, n - length, math.ceil(length / 6)), n - length})
            tails = LOG_TAILS[key.rule](length, [running[start + length] - running[start] for start in starts])
            correction = math.log(len(lengths) * len(starts) * len(keys) / weight)
            for start, log_p in zip(starts, tails, strict=True):
                found.append(Window(log_p + correction, name, tokens[start][1], tokens[start + length - 1][2]))
    return found

"""Narrows rows of logits to a few candidates, among which the scheme's own decoder picks the same token.

A token's bucket is the first byte of their keyed uniforms, which costs far less than the uniforms themselves.
Candidates are places in the flattened logits, in rising order, with at least one in each row.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import torch
from scipy import special

from hf_watermark._util.tensors import Array

BUCKETS = 256
# The tokens in this many of the last buckets are all looked at. The others must have a high logit.
_LAST_BUCKETS = 4
# So many tokens at a time keep their hashes in the cache, and torch on one thread.
_BLOCK = 2**15
# Far more than float32 can lose in a bound.
_ROUNDING = 1e-3
# Above Φ⁻¹ of any uniform number of 52 bits.
_LARGEST_NORMAL = 8.25

# From rows, a first token and an end to those tokens' int64 buckets `(rows, tokens)`.
Buckets = Callable[[slice, int, int], Array]


def for_gumbel(
    logits: Array, top: Array, buckets_of: Buckets, uniforms_of: Callable[[Array], Array], variety: float
) -> Array:
    """A token's bucket bounds its Gumbel noise. One whose bound is below another token's exact value cannot win."""
    size, ceilings, buckets = logits.shape[1], _noise_ceilings(variety), np.empty(logits.shape, np.uint8)
    for rows, tokens in _blocks(logits):
        buckets[rows, tokens] = buckets_of(rows, tokens.start, tokens.stop)
    # Two good guesses at the winner: the likeliest token, and the likeliest of those with the most noise.
    in_last = np.flatnonzero(buckets == BUCKETS - 1)
    in_last = in_last[logits.take(in_last).argsort()]
    leaders = logits.argmax(-1)[:, None].repeat(2, axis=1)
    leaders[in_last // size, 1] = in_last % size
    exact = logits[np.arange(len(logits))[:, None], leaders] - top - np.log(-np.log(uniforms_of(leaders)))
    to_beat = exact.max(-1, keepdims=True) - _ROUNDING
    lowest = np.nextafter((top + to_beat - ceilings[-1 - _LAST_BUCKETS]).astype(logits.dtype), -np.inf)
    places = np.flatnonzero((logits >= lowest) | (buckets >= BUCKETS - _LAST_BUCKETS))
    owners = places // size
    bounds = logits.take(places) - top.take(owners) + ceilings.take(buckets.take(places))
    return np.asarray(places[bounds >= to_beat.take(owners)])


def for_inverse(logits: Array, top: Array, buckets_of: Buckets, uniform: Array) -> tuple[Array, Array]:
    """Return the tokens of the bucket in whose weight `uniform` `(rows, 1)` falls, and where it falls within that."""
    buckets, sums = np.empty(logits.shape, np.uint8), np.zeros((len(logits), 1 + BUCKETS))
    masses = torch.from_numpy(sums[:, 1:])
    for rows, tokens in _blocks(logits):
        buckets[rows, tokens] = block = buckets_of(rows, tokens.start, tokens.stop)
        weights = logits[rows, tokens].astype(np.float64)
        weights -= top[rows]
        masses[rows].scatter_add_(1, torch.from_numpy(block), torch.from_numpy(weights).exp_())
    sums = sums.cumsum(-1)
    target = np.minimum(uniform * sums[:, -1:], np.nextafter(sums[:, -1:], 0))
    each, chosen = np.arange(len(sums))[:, None], (sums[:, 1:] > target).argmax(-1, keepdims=True)
    before, after = sums[each, chosen], sums[each, chosen + 1]
    return np.flatnonzero(buckets == chosen.astype(np.uint8)), (target - before) / (after - before)


def padded(logits: Array, candidates: Array) -> tuple[Array, Array]:
    """Return the candidates' tokens and float64 logits `(rows, n)`, where the padding has a logit of −∞."""
    rows, columns = np.divmod(candidates, logits.shape[1])
    counts = np.bincount(rows, minlength=len(logits))
    filled = np.arange(counts.max()) < counts[:, None]
    tokens, kept = np.zeros(filled.shape, np.int64), np.full(filled.shape, -math.inf)
    tokens[filled], kept[filled] = columns, logits[rows, columns]
    return tokens, kept


def _blocks(logits: Array) -> Iterator[tuple[slice, slice]]:
    (count, size), height = logits.shape, max(_BLOCK // logits.shape[1], 1)
    for first, start in itertools.product(range(0, count, height), range(0, size, _BLOCK)):
        yield slice(first, first + height), slice(start, min(start + _BLOCK, size))


@lru_cache(maxsize=16)
def _noise_ceilings(variety: float) -> Array:
    """Return the most Gumbel noise that a uniform of each bucket can give, whatever the fresh noise."""
    normal = special.ndtri(np.arange(1, BUCKETS + 1) / BUCKETS).clip(max=_LARGEST_NORMAL)
    mixed = math.sqrt(1 - variety) * normal + math.sqrt(variety) * _LARGEST_NORMAL
    # Near 1, float64 rounds a uniform so coarsely that its noise may grow by log 2.
    return np.asarray(-np.log(-special.log_ndtr(mixed)) + (mixed > 7))

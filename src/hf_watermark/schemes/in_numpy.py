"""The two schemes' decoders, tuned for the CPU. The tests hold them to the tokens of the plain ones.

A token's *bucket* is the first byte of its uniform, and costs far less than the uniform itself. The buckets narrow a
whole vocabulary down to a few *candidates*, and only those get their exact noise.
"""

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy import special

from hf_watermark._util.tensors import Array
from hf_watermark.formats.base import NUM_BUCKETS, NumpyHash
from hf_watermark.formats.splitmix import uniforms_in_numpy
from hf_watermark.scoring.rule import EDGE

# So many tokens at a time keep their hashes in the cache.
_BLOCK = 2**15
# Gumbel-max looks at every token in this many of the last buckets. The others must have a high logit.
_LAST_BUCKETS = 4
# Far more than float32 can lose in a bound.
_ROUNDING = 1e-3
# Above Φ⁻¹ of any uniform number of 52 bits.
_LARGEST_NORMAL = 8.25
_FIRST_PLACE = np.zeros((1, 1), np.int64)


class Candidates(NamedTuple):
    """Some `tokens` `(rows, n)` of each row, and their float64 `logits`. Padding has a logit of −∞."""

    tokens: Array
    logits: Array

    @classmethod
    def at(cls, logits: Array, places: Array) -> "Candidates":
        """Take them from `logits` `(rows, vocabulary)`, at rising `places` in the flattened array."""
        values = logits.take(places).astype(np.float64)
        if len(logits) == 1:
            return cls(places[None], values[None])
        rows, columns = np.divmod(places, logits.shape[1])
        counts = np.bincount(rows, minlength=len(logits))
        is_filled = np.arange(counts.max(initial=0)) < counts[:, None]
        padded = cls(np.zeros(is_filled.shape, np.int64), np.full(is_filled.shape, -np.inf))
        padded.tokens[is_filled], padded.logits[is_filled] = columns, values
        return padded

    def tokens_at(self, columns: Array) -> Array:
        return np.asarray(self.tokens[np.arange(len(columns)), columns])


class NumpyNoise(NamedTuple):
    """A step's keyed `seeds` `(rows, 1, words)`, any `fresh` seeds `(rows, 1)`, and one `variety` or each row's."""

    hash: NumpyHash
    seeds: Array
    fresh: Array | None
    variety: float | Array

    def varied(self, uniforms: Array, places: Array) -> Array:
        """Return U′ = Φ(√(1 − v) Φ⁻¹(U) + √v η), where η is at these `places` in the fresh seeds' streams."""
        if self.fresh is None:
            return uniforms
        fresh_normal = special.ndtri(uniforms_in_numpy(self.fresh, places))
        normal = special.ndtri(uniforms) * (1 - self.variety) ** 0.5 + fresh_normal * self.variety**0.5
        mixed: Array = np.minimum(np.maximum(special.ndtr(normal), EDGE), 1 - EDGE)
        return mixed if isinstance(self.variety, float) else np.where(self.variety > 0, mixed, uniforms)

    def bucket_blocks(self, num_tokens: int) -> Iterator[tuple[slice, slice, Array]]:
        """Yield some rows, some tokens and their int64 buckets, which the next block overwrites."""
        width = min(num_tokens, _BLOCK)
        height = min(_BLOCK // width, len(self.seeds))
        # New arrays for each block would cost as much in page faults as the hashing does.
        buffers = np.empty((2, height, width), np.int64)
        for first, start in itertools.product(range(0, len(self.seeds), height), range(0, num_tokens, width)):
            seeds = self.seeds[first : first + height]
            buckets, scratch = buffers[:, : len(seeds), : num_tokens - start]
            self.hash.buckets(seeds, start, buckets, scratch)
            yield slice(first, first + height), slice(start, start + width), buckets


class NumpyDecoder(Protocol):
    """Both methods take the rows' largest logits `top` `(rows, 1)` in float64, and return the tokens `(rows,)`."""

    def among(self, candidates: Candidates, top: Array, noise: NumpyNoise) -> Array:
        """Choose among candidates that include every token with a chance."""

    def among_all(self, logits: Array, top: Array, noise: NumpyNoise) -> Array:
        """Choose from `logits` `(rows, vocabulary)` in which many tokens have a chance."""


class GumbelMaxInNumpy:
    def among(self, candidates: Candidates, top: Array, noise: NumpyNoise) -> Array:
        return candidates.tokens_at(self._perturbed(candidates, top, noise).argmax(-1))

    def among_all(self, logits: Array, top: Array, noise: NumpyNoise) -> Array:
        """A token's bucket bounds its Gumbel noise. It cannot win if that bound is below another's exact value."""
        num_tokens, buckets = logits.shape[1], np.empty(logits.shape, np.uint8)
        for rows, tokens, block in noise.bucket_blocks(num_tokens):
            buckets[rows, tokens] = block

        # Two good guesses at the winner: the likeliest token, and the likeliest of those with the most noise.
        in_last = (buckets == NUM_BUCKETS - 1).ravel().nonzero()[0]
        in_last = in_last[logits.take(in_last).argsort()]
        guesses = logits.argmax(-1)[:, None].repeat(2, axis=1)
        guesses[in_last // num_tokens, 1] = in_last % num_tokens
        guessed = Candidates(guesses, logits[np.arange(len(logits))[:, None], guesses])
        to_beat = self._perturbed(guessed, top, noise).max(-1, keepdims=True) - _ROUNDING

        varieties = (noise.variety,) if isinstance(noise.variety, float) else tuple(np.unique(noise.variety))
        ceilings = _noise_ceilings(varieties)
        lowest = np.nextafter((top + to_beat - ceilings[-1 - _LAST_BUCKETS]).astype(logits.dtype), -np.inf)
        may_win = logits >= lowest
        may_win |= buckets >= NUM_BUCKETS - _LAST_BUCKETS
        places = may_win.ravel().nonzero()[0]
        bounds = logits.take(places) + ceilings.take(buckets.take(places))
        places = places[bounds >= (top + to_beat).take(places // num_tokens)]
        return self.among(Candidates.at(logits, places), top, noise)

    def _perturbed(self, candidates: Candidates, top: Array, noise: NumpyNoise) -> Array:
        uniforms = noise.varied(noise.hash.token_uniforms(noise.seeds, candidates.tokens), candidates.tokens)
        return np.asarray(candidates.logits - top - np.log(-np.log(uniforms)))


class InverseTransformInNumpy:
    def among(self, candidates: Candidates, top: Array, noise: NumpyNoise) -> Array:
        return self._passing(candidates, top, noise, noise.varied(noise.hash.step_uniform(noise.seeds), _FIRST_PLACE))

    def among_all(self, logits: Array, top: Array, noise: NumpyNoise) -> Array:
        """Find the bucket in whose weight U falls, and where it falls within that."""
        buckets, sums = np.empty(logits.shape, np.uint8), np.zeros((len(logits), 1 + NUM_BUCKETS))
        bucket_weights, buffer = torch.from_numpy(sums[:, 1:]), np.empty(_BLOCK)
        for rows, tokens, block in noise.bucket_blocks(logits.shape[1]):
            buckets[rows, tokens] = block
            weights = buffer[: block.size].reshape(block.shape)
            weights[:] = logits[rows, tokens]
            weights -= top[rows]
            # torch's exponential is four times as fast as NumPy's.
            bucket_weights[rows].scatter_add_(1, torch.from_numpy(block), torch.from_numpy(weights).exp_())
        sums = sums.cumsum(-1)

        step_uniform, total = noise.varied(noise.hash.step_uniform(noise.seeds), _FIRST_PLACE), sums[:, -1:]
        target = np.minimum(step_uniform * total, np.nextafter(total, 0))
        each_row, chosen = np.arange(len(sums))[:, None], (sums[:, 1:] > target).argmax(-1, keepdims=True)
        before, after = sums[each_row, chosen], sums[each_row, chosen + 1]
        candidates = Candidates.at(logits, (buckets == chosen.astype(np.uint8)).ravel().nonzero()[0])
        return self._passing(candidates, top, noise, (target - before) / (after - before))

    def _passing(self, candidates: Candidates, top: Array, noise: NumpyNoise, share: Array) -> Array:
        """Line the candidates up by uniform, and return the first that passes this `share` of their weight."""
        each_row = np.arange(len(top))
        order = noise.hash.token_uniforms(noise.seeds, candidates.tokens).argsort(kind="stable")
        weights = np.exp(candidates.logits[each_row[:, None], order] - top)
        sums = weights.cumsum(-1)
        # Rounding must never pick a weight of 0, nor fail to pick any.
        has_passed = (weights > 0) & ((sums > share * sums[:, -1:]) | (sums == sums[:, -1:]))
        return candidates.tokens_at(order[each_row, has_passed.argmax(-1)])


@lru_cache(maxsize=16)
def _noise_ceilings(varieties: tuple[float, ...]) -> Array:
    """Return the most Gumbel noise that a token of each bucket can get, under any of the varieties."""
    normal = special.ndtri(np.arange(1, NUM_BUCKETS + 1) / NUM_BUCKETS).clip(max=_LARGEST_NORMAL)
    variety = np.array(varieties)[:, None]
    mixed = (np.sqrt(1 - variety) * normal + np.sqrt(variety) * _LARGEST_NORMAL).max(0)
    # Near 1, float64 rounds a uniform so coarsely that its noise may grow by log 2.
    return np.asarray(-np.log(-special.log_ndtr(mixed)) + (mixed > 7))

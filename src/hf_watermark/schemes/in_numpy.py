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

from hf_watermark._util.tensors import CACHE_BLOCK, Array
from hf_watermark.formats.base import NUM_BUCKETS, NumpyHash
from hf_watermark.formats.splitmix import uniforms_in_numpy
from hf_watermark.scoring.rule import EDGE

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
    def at(cls, places: Array, values: Array, shape: tuple[int, ...]) -> "Candidates":
        """Sort `values` into rows, by their rising `places` in flattened logits of this `shape`."""
        if shape[0] == 1:
            return cls(places[None], values[None].astype(np.float64))
        rows, columns = np.divmod(places, shape[1])
        counts = np.bincount(rows, minlength=shape[0])
        is_filled = np.arange(counts.max()) < counts[:, None]
        padded = cls(np.zeros(is_filled.shape, np.int64), np.full(is_filled.shape, -np.inf))
        padded.tokens[is_filled], padded.logits[is_filled] = columns, values
        return padded

    @classmethod
    def where(cls, is_candidate: Array, logits: Array) -> "Candidates":
        (places,) = is_candidate.ravel().nonzero()
        return cls.at(places, logits.take(places), logits.shape)

    def tokens_at(self, columns: Array) -> Array:
        tokens: Array = self.tokens[np.arange(len(columns)), columns]
        return tokens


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
        return np.where(self.variety > 0, mixed, uniforms) if isinstance(self.variety, np.ndarray) else mixed

    def of_rows(self, rows: Array) -> "NumpyNoise":
        variety = self.variety[rows] if isinstance(self.variety, np.ndarray) else self.variety
        return NumpyNoise(self.hash, self.seeds[rows], None if self.fresh is None else self.fresh[rows], variety)

    def bucket_blocks(self, num_tokens: int) -> Iterator[tuple[slice, slice, Array]]:
        """Yield some rows, some tokens and their int64 buckets, which the next block overwrites."""
        width = min(num_tokens, CACHE_BLOCK)
        height = min(CACHE_BLOCK // width, len(self.seeds))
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

        varieties = tuple(np.unique(noise.variety)) if isinstance(noise.variety, np.ndarray) else (noise.variety,)
        ceilings = _noise_ceilings(varieties)
        lowest = np.nextafter((top + to_beat - ceilings[-1 - _LAST_BUCKETS]).astype(logits.dtype), -np.inf)
        may_win = logits >= lowest
        may_win |= buckets >= NUM_BUCKETS - _LAST_BUCKETS
        (places,) = may_win.ravel().nonzero()
        bounds = logits.take(places) + ceilings.take(buckets.take(places))
        places = places[bounds >= (top + to_beat).take(places // num_tokens)]
        if len(logits) == 1:
            return self.among(Candidates.at(places, logits.take(places), logits.shape), top, noise)

        # Rows differ widely in their number of candidates, so each candidate is worked out as a row of its own.
        owners, columns = np.divmod(places, num_tokens)
        singles = Candidates(columns[:, None], logits.take(places)[:, None])
        perturbed = self._perturbed(singles, top[owners], noise.of_rows(owners))
        by_row = Candidates.at(places, perturbed[:, 0], logits.shape)
        return by_row.tokens_at(by_row.logits.argmax(-1))

    def _perturbed(self, candidates: Candidates, top: Array, noise: NumpyNoise) -> Array:
        uniforms = noise.varied(noise.hash.token_uniforms(noise.seeds, candidates.tokens), candidates.tokens)
        return np.asarray(candidates.logits - top - np.log(-np.log(uniforms)))


class InverseTransformInNumpy:
    def among(self, candidates: Candidates, top: Array, noise: NumpyNoise) -> Array:
        return self._passing(candidates, top, noise, noise.varied(noise.hash.step_uniform(noise.seeds), _FIRST_PLACE))

    def among_all(self, logits: Array, top: Array, noise: NumpyNoise) -> Array:
        """Find the bucket in whose weight U falls, and where it falls within that."""
        buckets, sums = np.empty(logits.shape, np.uint8), np.zeros((len(logits), 1 + NUM_BUCKETS))
        bucket_weights, buffer = torch.from_numpy(sums[:, 1:]), np.empty(CACHE_BLOCK)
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
        candidates = Candidates.where(buckets == chosen.astype(np.uint8), logits)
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

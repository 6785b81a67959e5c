"""The marking step on the CPU, in NumPy. The tests hold it to the tokens of the plain step.

It looks only at the tokens that have a chance. A token's *bucket* is the first byte of its uniform, and costs far less
than the uniform itself. The buckets narrow a whole vocabulary down to a few *candidates*, which get their exact noise.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from hf_watermark._util.tensors import CACHE_BLOCK, Array
from hf_watermark.formats import adaptive
from hf_watermark.formats.base import FILL, Key, signed
from hf_watermark.formats.native import GOLDEN_GAMMA, MIXERS, NativeKey
from hf_watermark.generation.batch import STEP_DRAW_PLACE, Seeds
from hf_watermark.generation.truncation import NO_TRUNCATION, SAMPLE_STRIDE, Left, Truncation, is_on, left_in_row
from hf_watermark.schemes.base import Scheme
from hf_watermark.schemes.gumbel import GumbelMax
from hf_watermark.schemes.inverse import InverseTransform
from hf_watermark.stats.rule import EDGE

# Gumbel-max looks at every token in this many of the last buckets. The others must have a high logit.
_LAST_BUCKETS = 4
# Far more than float32 can lose in a bound.
_ROUNDING = 1e-3
# Above Φ⁻¹ of any uniform number of 52 bits.
_LARGEST_NORMAL = 8.25
_FIRST_PLACE = np.zeros((1, 1), np.int64)
_NO_TOKENS = np.empty(0, np.intp)
_NUM_BUCKETS = 256
# An exponential is slow where its result underflows. A weight this small is never chosen.
_LEAST_EXPONENT = -700.0
# The exact noise of this many tokens costs no more than narrowing them down.
_FEW = 2048
_BLOCK = 1024
_WITHIN_BLOCK = np.arange(_BLOCK)
_RARE_PRODUCTS = np.array([adaptive.RARE_SCALE * adaptive.RARE_BASE**width for width in adaptive.SHORTER_WIDTHS])
_UNSIGNED_MIXERS = [(np.uint64(shift), np.uint64(multiplier % 2**64)) for shift, multiplier in MIXERS]
_LAST_SHIFT, _UNUSED_BITS = np.uint64(31), np.uint64(12)


class TorchHash:
    """Calls a format's torch code on NumPy arrays."""

    # With fewer candidates than this share of the vocabulary, their exact uniforms cost less than all tokens' buckets.
    candidate_share = 1 / 8

    def __init__(self, key: Key) -> None:
        self._key = key

    def token_uniforms(self, seeds: Array, tokens: Array) -> Array:
        return self._key.token_uniforms(torch.from_numpy(seeds), torch.from_numpy(tokens)).numpy()

    def step_uniform(self, seeds: Array) -> Array:
        return self._key.step_uniform(torch.from_numpy(seeds)).numpy()

    def buckets(self, seeds: Array, start: int, out: Array, scratch: Array) -> None:
        """Write ⌊256 u⌋ to the int64 `out` `(rows, n)`, for the uniforms u of the n tokens from `start` on."""
        uniforms = self.token_uniforms(seeds, np.arange(start, start + out.shape[1]))
        np.minimum(uniforms * _NUM_BUCKETS, _NUM_BUCKETS - 1, out=out, casting="unsafe")


class NativeHash(TorchHash):
    """On a few dozen tokens the time goes into calling operations, and NumPy's calls cost less than torch's."""

    candidate_share = 1 / 32

    def token_uniforms(self, seeds: Array, tokens: Array) -> Array:
        return _uniforms_at(seeds[..., 0], tokens)

    def step_uniform(self, seeds: Array) -> Array:
        return _to_uniform(seeds[..., 1])

    def buckets(self, seeds: Array, start: int, out: Array, scratch: Array) -> None:
        """The last step of SplitMix64 does not change a word's top bits, so it is left out."""
        np.add(seeds[..., 0] + signed(start * GOLDEN_GAMMA, 64), _increments(out.shape[1]), out=out)
        state, shifted = out.view(np.uint64), scratch.view(np.uint64)
        for shift, multiplier in _UNSIGNED_MIXERS:
            state ^= np.right_shift(state, shift, out=shifted)
            state *= multiplier
        state >>= np.uint64(56)


def _hash_of(key: Key) -> TorchHash:
    """A subclass of the native format may have other formulas."""
    return NativeHash(key) if type(key) is NativeKey else TorchHash(key)


def _uniforms_at(seeds: Array, places: Array) -> Array:
    state = (seeds + (places + 1) * GOLDEN_GAMMA).view(np.uint64)
    for shift, multiplier in _UNSIGNED_MIXERS:
        state ^= state >> shift
        state *= multiplier
    return _to_uniform(state ^ state >> _LAST_SHIFT)


def step_draws(fresh: Array) -> Array:
    """`batch.step_draws`, shaped `(rows, 1)`."""
    return _uniforms_at(fresh, _FIRST_PLACE + STEP_DRAW_PLACE)


def _to_uniform(words: Array) -> Array:
    return np.asarray(((words.view(np.uint64) >> _UNUSED_BITS) + 0.5) * 2.0**-52)


@lru_cache(maxsize=8)
def _increments(count: int) -> Array:
    return np.arange(1, count + 1, dtype=np.int64) * GOLDEN_GAMMA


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

    hash: TorchHash
    seeds: Array
    fresh: Array | None
    variety: float | Array

    def varied(self, uniforms: Array, places: Array) -> Array:
        """Return U′ = Φ(√(1 − v) Φ⁻¹(U) + √v η), where η is at these `places` in the fresh seeds' streams."""
        if self.fresh is None:
            return uniforms
        fresh_normal = special.ndtri(_uniforms_at(self.fresh, places))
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


class HostNoise(NamedTuple):
    """A `KeyedNoise` on the CPU that calls NumPy, which is several times as fast on a few hundred tokens."""

    key: Key
    seeds: Array

    def token_uniforms(self, tokens: Tensor) -> Tensor:
        return torch.from_numpy(_hash_of(self.key).token_uniforms(self.seeds, tokens.numpy()))

    def step_uniform(self) -> Tensor:
        return torch.from_numpy(_hash_of(self.key).step_uniform(self.seeds))


class GumbelMaxInNumpy:
    """Both methods take the rows' largest logits `top` `(rows, 1)` in float64, and return the tokens `(rows,)`."""

    def among(self, candidates: Candidates, top: Array, noise: NumpyNoise) -> Array:
        return candidates.tokens_at(self._perturbed(candidates, top, noise).argmax(-1))

    def among_all(self, logits: Array, top: Array, noise: NumpyNoise) -> Array:
        """A token's bucket bounds its Gumbel noise. It cannot win if that bound is below another's exact value."""
        num_tokens, buckets = logits.shape[1], np.empty(logits.shape, np.uint8)
        for rows, tokens, block in noise.bucket_blocks(num_tokens):
            buckets[rows, tokens] = block

        # Two good guesses at the winner: the likeliest token, and the likeliest of those with the most noise.
        in_last = (buckets == _NUM_BUCKETS - 1).ravel().nonzero()[0]
        in_last = in_last[logits.take(in_last).argsort()]
        guesses = logits.argmax(-1)[:, None].repeat(2, axis=1)
        guesses[in_last // num_tokens, 1] = in_last % num_tokens
        guessed = Candidates(guesses, logits[np.arange(len(logits))[:, None], guesses])
        to_beat = self._perturbed(guessed, top, noise).max(-1, keepdims=True) - _ROUNDING

        varieties = tuple(np.unique(noise.variety)) if isinstance(noise.variety, np.ndarray) else (noise.variety,)
        ceilings = _noise_ceilings(varieties)
        lowest = np.nextafter((top + to_beat - ceilings[-1 - _LAST_BUCKETS]).astype(logits.dtype), -np.inf)
        may_win = logits >= lowest
        may_win |= buckets >= _NUM_BUCKETS - _LAST_BUCKETS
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
        buckets, sums = np.empty(logits.shape, np.uint8), np.zeros((len(logits), 1 + _NUM_BUCKETS))
        bucket_weights, buffer = torch.from_numpy(sums[:, 1:]), np.empty(CACHE_BLOCK)
        may_underflow = (logits[:, ::SAMPLE_STRIDE] < top + _LEAST_EXPONENT).any()
        for rows, tokens, block in noise.bucket_blocks(logits.shape[1]):
            buckets[rows, tokens] = block
            weights = buffer[: block.size].reshape(block.shape)
            weights[:] = logits[rows, tokens]
            weights -= top[rows]
            if may_underflow:
                np.maximum(weights, _LEAST_EXPONENT, out=weights)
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


# By exact type, since a subclass may have other formulas. Any other scheme decodes its candidates in torch.
_DECODERS: dict[type[Scheme], GumbelMaxInNumpy | InverseTransformInNumpy] = {
    GumbelMax: GumbelMaxInNumpy(),
    InverseTransform: InverseTransformInNumpy(),
}


@lru_cache(maxsize=16)
def _noise_ceilings(varieties: tuple[float, ...]) -> Array:
    """Return the most Gumbel noise that a token of each bucket can get, under any of the varieties."""
    normal = special.ndtri(np.arange(1, _NUM_BUCKETS + 1) / _NUM_BUCKETS).clip(max=_LARGEST_NORMAL)
    variety = np.array(varieties)[:, None]
    mixed = (np.sqrt(1 - variety) * normal + np.sqrt(variety) * _LARGEST_NORMAL).max(0)
    # Near 1, float64 rounds a uniform so coarsely that its noise may grow by log 2.
    return np.asarray(-np.log(-special.log_ndtr(mixed)) + (mixed > 7))


def is_repeated(history: Array, contexts: Array) -> Tensor | bool:
    """One pass finds the earlier contexts that start alike, and only those are compared in full."""
    width = contexts.shape[1]
    num_earlier = history.shape[1] - width
    (places,) = (history[:, :num_earlier] == contexts[:, :1]).ravel().nonzero()
    if not len(places):
        return False
    rows, starts = np.divmod(places, num_earlier)
    is_same = (history[rows[:, None], starts[:, None] + np.arange(width)] == contexts[rows]).all(-1)
    if not is_same.any():
        return False
    has_match = np.bincount(rows[is_same], minlength=len(history)) > 0
    return torch.from_numpy(has_match[:, None] & (contexts[:, :1] != FILL))


def adaptive_contexts(ids: Array, answers: Array) -> Array:
    """Cut the last `ids` `(rows, 4)` of `answers` `(rows, 4 or more)`, as `formats/adaptive.py` does.

    One pass finds where each row's last id has occurred before, and only those places are compared further back.
    """
    # The last three ids from the end back, and for each whether the suffix that it starts is too short.
    last = answers[:, :-4:-1]
    is_too_short = np.logical_and.accumulate((last + 1.0).cumprod(1) < _RARE_PRODUCTS, 1)
    (places,) = (answers[:, :-1] == last[:, :1]).ravel().nonzero()
    rows, ends = np.divmod(places, answers.shape[1] - 1)
    for back in range(last.shape[1]):
        if back:
            is_same = (answers[rows, ends - back] == last[rows, back]) & (ends >= back)
            rows, ends = rows[is_same], ends[is_same]
        if not len(rows):
            break
        is_too_short[rows, back] = True
    contexts = ids.copy()
    contexts[:, 2::-1][~is_too_short] = adaptive.LEFT_OUT
    return contexts


def choose(scheme: Scheme, key: Key, logits: Tensor, seeds: Seeds, truncation: Truncation) -> tuple[Tensor, Tensor]:
    """Return the tokens `(rows,)` and the rows' largest logits `(rows,)` in float64."""
    if not logits.numel():
        return logits.new_zeros(len(logits), dtype=torch.int64), logits.new_full([len(logits)], -torch.inf).double()
    values = in_numpy_type(logits)
    if is_on(truncation.temperature, 1):
        with np.errstate(all="ignore"):
            values = values / np.asarray(_on_host(truncation.temperature), values.dtype)
    ratios = _on_host(truncation.min_p)
    if truncation.ranks_tokens and (np.any(_on_host(truncation.top_k)) or np.any(_on_host(truncation.top_p) < 1)):
        tokens, top = _choose_truncated(scheme, key, values, seeds, truncation)
    elif np.count_nonzero(ratios):
        tokens, top = _choose_among_ties(scheme, key, values, seeds, ratios)
    else:
        tokens, top = _choose(scheme, key, values, seeds)
    return torch.from_numpy(tokens), torch.from_numpy(top[:, 0])


def _on_host(setting: float | Tensor) -> float | Array:
    return setting.cpu().numpy() if isinstance(setting, Tensor) else setting


def choose_among(scheme: Scheme, key: Key, tokens: Array, logits: Array, seeds: Seeds) -> tuple[int, float]:
    """The same for one row that an engine has narrowed down to these `tokens` `(n,)`, with their `logits` `(n,)`."""
    if len(tokens) > _FEW or not math.isfinite(top := float(logits.max())):
        whole = np.full((1, tokens.max() + 1), -np.inf, np.float32)
        whole[0, tokens] = logits
        chosen, tops = choose(scheme, key, torch.from_numpy(whole), seeds, NO_TRUNCATION)
        return int(chosen), float(tops)
    candidates = Candidates(tokens[None].astype(np.int64), logits[None].astype(np.float64))
    return int(_among(scheme, key, candidates, np.full((1, 1), top), seeds)[0]), top


def likeliest_in_row(logits: Array, top: float, count: int, lowest: float) -> Array:
    """Return up to `count` of a row's tokens from the logit `lowest` on: the best first, and of equals the lower id."""
    if not _are_few(logits, lowest):
        lowest = max(lowest, left_in_row(logits, top, Truncation(top_k=count)).lowest)
    (tokens,) = (logits >= lowest).nonzero()
    if len(tokens) > 4 * count:
        values = logits[tokens]
        tokens = tokens[values >= np.partition(values, -count)[-count]]
    return np.asarray(tokens[np.argsort(-logits[tokens], kind="stable")[:count]])


def in_numpy_type(logits: Tensor) -> Array:
    return (logits if logits.dtype in (torch.float32, torch.float64) else logits.float()).numpy(force=True)


def _choose_truncated(
    scheme: Scheme, key: Key, logits: Array, seeds: Seeds, truncation: Truncation
) -> tuple[Array, Array]:
    """Where top-p parts equal logits, the row is sorted only if the token may depend on which of them stay."""
    top = np.empty((len(logits), 1))
    left_of: dict[int, Left] = {}
    for row, settings in enumerate(truncation.of_each_row(len(logits))):
        top[row] = row_top = float(logits[row].max())
        if math.isfinite(row_top):  # A faulty row gets any token. Its largest logit tells the caller.
            left_of[row] = left_in_row(logits[row], row_top, settings)
    parted = {row: left for row, left in left_of.items() if len(left.ties)}

    def tokens_without(dropped: dict[int, Array]) -> Array:
        kept = {row: (left_of[row].lowest, ties) for row, ties in dropped.items()}
        return _choose_among_kept(scheme, key, logits, top, seeds, kept)

    if type(scheme) is GumbelMax:
        # The best of all the ties and the other tokens is still the best once some ties are gone.
        tokens = tokens_without(dict.fromkeys(left_of, _NO_TOKENS))
        unsure = [row for row, left in parted.items() if tokens[row] in left.ties]
    else:
        # Under inverse transform, the two extremes are to drop the ties that come first in the line, or last.
        firsts, lasts = {row: _NO_TOKENS for row in left_of if row not in parted}, {}
        for row, left in parted.items():
            if type(scheme) is InverseTransform and _are_few(logits[row], left.lowest):
                uniforms = _hash_of(key).token_uniforms(seeds.keyed.numpy()[row], left.ties)
                in_line = left.ties[uniforms.argsort()]
                firsts[row], lasts[row] = in_line[: left.num_dropped], in_line[-left.num_dropped :]
        tokens, others = tokens_without(firsts), tokens_without(lasts)
        agreed = [row for row in lasts if tokens[row] == others[row] and tokens[row] not in parted[row].ties]
        unsure = [row for row in parted if row not in agreed]
    if unsure:
        tokens[unsure] = tokens_without({row: parted[row].dropped_by_sort(logits[row]) for row in unsure})[unsure]
    return tokens, top


def _are_few(logits: Array, lowest: float) -> bool:
    return bool(np.count_nonzero(logits[::SAMPLE_STRIDE] >= lowest) * SAMPLE_STRIDE <= 2 * _FEW)


def _choose_among_kept(
    scheme: Scheme, key: Key, logits: Array, top: Array, seeds: Seeds, kept: dict[int, tuple[float, Array]]
) -> Array:
    """Return tokens `(rows,)` for the rows in `kept`, which gives the lowest logit and the tokens to drop besides."""
    tokens, places_of = np.zeros(len(logits), np.int64), {}
    for row, (lowest, dropped) in sorted(kept.items()):
        if _are_few(logits[row], lowest):  # Such rows are decoded together.
            is_kept = logits[row] >= lowest
            is_kept[dropped] = False
            places_of[row] = is_kept.nonzero()[0]
        else:
            with np.errstate(over="ignore"):
                below = float(np.nextafter(logits.dtype.type(lowest), logits.dtype.type(-np.inf)))
            left = torch.threshold(torch.from_numpy(logits[row, None]), below, -math.inf).numpy()
            left[0, dropped] = -np.inf
            (tokens[row],), _ = _choose(scheme, key, left, seeds.of_rows([row]))
    if rows := list(places_of):
        places = np.concatenate([number * logits.shape[1] + places_of[row] for number, row in enumerate(rows)])
        values = np.concatenate([logits[row].take(places_of[row]) for row in rows])
        candidates = Candidates.at(places, values, (len(rows), logits.shape[1]))
        tokens[rows] = _among(scheme, key, candidates, top[rows], seeds.of_rows(rows))
    return tokens


def _choose_among_ties(
    scheme: Scheme, key: Key, logits: Array, seeds: Seeds, ratios: float | Array
) -> tuple[Array, Array]:
    """One pass finds the largest logit of each block of tokens. Only the blocks that hold a tie are read again."""
    num_rows, num_tokens = logits.shape
    block_tops = np.maximum.reduceat(logits, np.arange(0, num_tokens, _BLOCK), axis=1)
    top = block_tops.max(-1, keepdims=True).astype(np.float64)
    has_warm_rows = np.count_nonzero(ratios) < np.size(ratios)
    if has_warm_rows or np.count_nonzero(np.isfinite(top)) < num_rows:
        with np.errstate(divide="ignore", invalid="ignore"):
            return _choose(scheme, key, np.where(logits < top + np.log(ratios), -np.inf, logits), seeds)

    lowest = top + np.log(ratios)
    rows, blocks = (block_tops >= lowest).nonzero()
    tokens = blocks[:, None] * _BLOCK + _WITHIN_BLOCK
    places = tokens + rows[:, None] * num_tokens
    places = places[(logits.take(places, mode="clip") >= lowest[rows]) & (tokens < num_tokens)]
    return _among(scheme, key, Candidates.at(places, logits.take(places), logits.shape), top, seeds), top


def _choose(scheme: Scheme, key: Key, logits: Array, seeds: Seeds) -> tuple[Array, Array]:
    sample, candidates = logits[:, ::SAMPLE_STRIDE], None
    candidate_share = _hash_of(key).candidate_share
    most = len(logits) * max(candidate_share * sample.shape[1], _FEW / SAMPLE_STRIDE)
    if np.count_nonzero(sample != -np.inf) <= most:  # After top-k, one pass over the logits is all that it takes.
        candidates = Candidates.where(logits != -np.inf, logits)
    allowed = logits if candidates is None else candidates.logits
    top = allowed.max(-1, keepdims=True, initial=-np.inf).astype(np.float64, copy=False)
    if np.count_nonzero(is_sound := np.isfinite(top)) < len(top):
        # A faulty row gets any token. Its largest logit tells the caller.
        return _choose(scheme, key, np.where(is_sound, logits, 0), seeds)[0], top

    if candidates is None:
        lowest = (top - scheme.reach).astype(logits.dtype)
        if type(scheme) in _DECODERS and np.count_nonzero(sample >= lowest) > most:
            return _DECODERS[type(scheme)].among_all(logits, top, _in_numpy(key, seeds)), top
        candidates = Candidates.where(logits >= lowest, logits)
    return _among(scheme, key, candidates, top, seeds), top


def _among(scheme: Scheme, key: Key, candidates: Candidates, top: Array, seeds: Seeds) -> Array:
    if type(scheme) in _DECODERS:
        return _DECODERS[type(scheme)].among(candidates, top, _in_numpy(key, seeds))
    shifted, tokens = torch.from_numpy(candidates.logits - top), torch.from_numpy(candidates.tokens)
    return candidates.tokens_at(scheme.decode(shifted, tokens, seeds.noise(scheme, key)).numpy())


def _in_numpy(key: Key, seeds: Seeds) -> NumpyNoise:
    variety = seeds.variety.numpy() if isinstance(seeds.variety, Tensor) else seeds.variety
    fresh = None if seeds.fresh is None else seeds.fresh.numpy()
    return NumpyNoise(_hash_of(key), seeds.keyed.numpy(), fresh, variety)


def forced_scores(tokens: Tensor, logits: Tensor) -> Tensor:
    """For float32. NumPy wakes no threads, and asks for huge pages, which spares a large batch its page faults."""
    scores = np.empty(logits.shape, np.float32)
    scores.fill(-np.inf)
    scores[np.arange(len(scores)), tokens.numpy()] = 0.0
    return torch.from_numpy(scores)

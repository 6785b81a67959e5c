"""The logarithm of the tail probability of a sum of independent scores: numerically, and in closed form."""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from scipy import special

from hf_watermark._util.tensors import Array
from hf_watermark.scoring import lattice
from hf_watermark.scoring.discrete import ScoreDistribution
from hf_watermark.scoring.saddlepoint import Saddlepoint

_MAX_POINTS = 2**21
# Forgives a sum's rounding, so that a sum on an atom counts that atom.
_ROUNDING = 1e-14
# Ever finer attempts, as (pieces that a tile is cut into, factor on the number of lattice points).
_ATTEMPTS = ((1, 1), (1, 8), (1, 64), (2**10, 64), (2**20, 512))
# A figure is settled once its bounds are this close. It never lies more than `_SLACK` below the upper one.
_SETTLED = math.log(1.2)
_SLACK = math.log(1.05)
# Outside this range, a conservative figure is not worth the costly attempts.
_WORTH_REFINING = (math.log(1e-13), math.log(0.1))

_UNDERFLOW = 1e-290


class SumTail:
    """Uses the saddlepoint formula where it holds, and convolution elsewhere.

    A result depends on its own counts and sum alone, never on the rest of the batch or on earlier calls.
    """

    def __init__(self, distribution_of: Callable[[int], ScoreDistribution], num_classes: int = 1) -> None:
        self.distribution_of = cache(distribution_of)
        self._saddlepoint = Saddlepoint(self.distribution_of, num_classes)
        self._tile = lru_cache(maxsize=256)(self._convolve)

    def __call__(self, counts: Array, sums: Array) -> Array:
        """Return log P(sum ≥ `sums[i]`) for `counts[i, k]` terms of class k."""
        if len(counts) == 1:
            parts = [n * float(self.distribution_of(k).values[-1]) for k, n in enumerate(counts[0].tolist()) if n]
            total = float(sums[0])
            deficit = max(sum(parts) - total + _ROUNDING * (sum(map(abs, parts)) + abs(total)), 0)
            if (log_p_of_one := self._saddlepoint.log_tail_of_one(counts[0], deficit)) is not None:
                return np.array([min(log_p_of_one, 0.0)])
        tops = np.zeros(counts.shape[1])
        for token_class in np.flatnonzero(counts.any(0)):
            tops[token_class] = self.distribution_of(int(token_class)).values[-1]
        deficits = (counts * tops).sum(-1) - sums + _ROUNDING * ((counts * np.abs(tops)).sum(-1) + np.abs(sums))
        deficits = np.maximum(deficits, 0)

        log_p, trusted = self._saddlepoint.log_tail(counts, deficits)
        rest = np.flatnonzero(~trusted)
        if len(rest):
            mixes, mix_of = np.unique(counts[rest], axis=0, return_inverse=True)
            for index, mix in enumerate(mixes):
                rows = rest[mix_of.ravel() == index]
                log_p[rows] = self._by_convolution(mix, deficits[rows])
        return np.minimum(log_p, 0)

    def _by_convolution(self, counts: Array, deficits: Array) -> Array:
        distributions = [self.distribution_of(int(token_class)) for token_class in np.flatnonzero(counts)]
        present = counts[counts > 0]
        # Where every term must have its best value, or any values will do, there is nothing to convolve.
        at_best = float(present @ [math.log(distribution.weights[-1]) for distribution in distributions])
        smallest = min((term.deficits[-2] for term in distributions if len(term.values) > 1), default=math.inf)
        curve, roots = self._saddlepoint.curve(counts)
        log_p = np.where(deficits < smallest, at_best, 0.0)
        pending = (deficits >= smallest) & (deficits < curve[0])

        # A tile spans one unit of the signed root, which is about one standard deviation of the tilted sum.
        useful = slice(0, np.count_nonzero(curve >= smallest) + 1)
        curve, roots = curve[useful], np.maximum.accumulate(roots[useful])
        place = np.interp(-deficits, -curve, roots)
        pending &= place > -7
        high, low = (np.interp(np.floor(place) + offset, roots, curve) for offset in (0, 1))
        share = (deficits - low) / np.maximum(high - low, 1e-300)

        has_atoms = any(distribution.has_atoms for distribution in distributions)
        for pieces, factor in _ATTEMPTS[: 2 if has_atoms else None]:
            points = min(factor << math.ceil(math.log2(2048 * math.sqrt(present.sum()))), _MAX_POINTS)
            piece = np.clip(np.floor(share * pieces), 0, pieces - 1)
            starts, stops = (low + (high - low) * (piece + offset) / pieces for offset in (0, 1))
            for start in np.unique(starts[pending]):
                rows = np.flatnonzero(pending & (starts == start))
                tile = self._tile(tuple(counts.tolist()), float(start), float(stops[rows[0]]), points)
                lower, estimate, upper = tile.bracket(deficits[rows])
                log_p[rows] = upper if has_atoms else np.maximum(estimate, upper - _SLACK)
                worth_it = (upper > _WORTH_REFINING[0]) & ((lower < _WORTH_REFINING[1]) | (factor < 64))
                pending[rows] = (upper - lower > _SETTLED) & worth_it
        return np.asarray(np.maximum(log_p, at_best))

    def _convolve(self, counts: tuple[int, ...], low: float, high: float, points: int) -> lattice.Tile:
        token_classes = np.flatnonzero(counts)
        distributions = [self.distribution_of(int(token_class)) for token_class in token_classes]
        return lattice.convolve(distributions, np.array(counts)[token_classes], low, high, points)


def log_gamma_above(n: Array, x: Array) -> Array:
    """log P(Gamma(n) ≥ x)."""
    return _log_or_bound(special.gammaincc(n, x), _log_gamma_density(x, n), (n - 1) / x)


def log_gamma_below(n: Array, x: Array) -> Array:
    """log P(Gamma(n) ≤ x)."""
    return _log_or_bound(special.gammainc(n, x), _log_gamma_density(x, n + 1), x / (n + 1))


def log_binomial_above(n: Array, k: Array, chance: float) -> Array:
    """log P(Binomial(n, chance) ≥ k)."""
    from scipy import stats  # Late, since it takes a third as long to import as torch.

    ratio = (n - k) / (k + 1) * chance / (1 - chance)
    return _log_or_bound(stats.binom.sf(k - 1, n, chance), stats.binom.logpmf(k, n, chance), ratio)


def _log_gamma_density(x: Array, n: Array) -> Array:
    return np.asarray(special.xlogy(n - 1, x) - x - special.gammaln(n))


def _log_or_bound(tail: Array, log_first_term: Array, ratio: Array) -> Array:
    """Where a tail underflows, a geometric series bounds it: its own terms fall at least by `ratio`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(tail > _UNDERFLOW, np.log(tail), log_first_term - np.log1p(-ratio))

"""The logarithm of the tail probability of a sum of independent scores.

Some sums have a closed form. Those of many smooth terms get Barndorff-Nielsen's saddlepoint formula, from tables over
the tilt θ. Those that are short or lumpy are convolved on a lattice under an exponential tilt.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import fft, special

from hf_watermark._util.tensors import Array
from hf_watermark.stats.rule import ScoreDistribution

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

    def _convolve(self, counts: tuple[int, ...], low: float, high: float, points: int) -> "Tile":
        token_classes = np.flatnonzero(counts)
        distributions = [self.distribution_of(int(token_class)) for token_class in token_classes]
        return convolve(distributions, np.array(counts)[token_classes], low, high, points)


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


# Half steps leave out θ = 0, where the formula is 0/0.
_GRID = np.sinh(0.15 * (np.arange(-60, 270) + 0.5))
MEAN, VARIANCE, RATE = 0, 1, 4

# The formula is used only where the tilted sum is close to normal: little skew and kurtosis, and a characteristic
# function that has died away by `_FREQUENCY` over the standard deviation and does not come back.
_MAX_SKEW = 0.9
_MAX_KURTOSIS = 1.0
_FREQUENCY = 6.0
_MAX_LOG_MODULUS = -5.0

_SPECTRUM_POINTS = 2**14
_POINTS_PER_DEVIATION = 64
_FREQUENCIES = 2 * np.pi * _POINTS_PER_DEVIATION / _SPECTRUM_POINTS * np.arange(_SPECTRUM_POINTS // 16)
_SQUARED_FREQUENCIES = _FREQUENCIES**2


class Saddlepoint:
    """Works on a sum's *deficit*: its distance below the largest possible sum. `counts` are `(sums, classes)`."""

    def __init__(self, distribution_of: Callable[[int], ScoreDistribution], num_classes: int) -> None:
        self._distribution_of = distribution_of
        self.tilts = _GRID / (distribution_of(0).deficits[0] or 1.0)
        # For each tilt and class: the deficit's first four cumulants, and the Chernoff exponent.
        self._tables = np.zeros((5, len(_GRID), num_classes))
        self._tabulated = np.zeros(num_classes, bool)
        self._envelopes: dict[tuple[int, int], Array] = {}
        self._lock = threading.Lock()

    def curve(self, counts: Array) -> tuple[Array, Array]:
        """Return, along the tilts, one sum's deficit (falling) and its signed root sqrt(2 · exponent) (rising)."""
        self._tabulate(counts[None])
        mean, rate = self._tables[[MEAN, RATE]] @ counts
        return mean, np.sign(self.tilts) * np.sqrt(2 * rate)

    def log_tail(self, counts: Array, deficits: Array) -> tuple[Array, Array]:
        """Return log P(deficit ≤ this) for each sum, and whether that figure can be trusted."""
        self._tabulate(counts)
        low, high = np.zeros(len(counts), int), np.full(len(counts), len(_GRID) - 1)
        if counts.shape[1] == 1:
            low = np.searchsorted(-self._tables[MEAN, 1:-1, 0], -deficits / counts[:, 0], side="right")
            high = low + 1
        while (high - low > 1).any():
            middle = (low + high) // 2
            is_left = (self._tables[MEAN, middle] * counts).sum(-1) >= deficits
            low, high = np.where(is_left, middle, low), np.where(is_left | (high - low == 1), high, middle)

        ends = np.stack([low, high])
        cumulants = (self._tables[:, ends] * counts).sum(-1)
        left, right = zip(self.tilts[ends], *cumulants, strict=True)
        log_p, trusted = _between(left, right, deficits)
        trusted[trusted] = self._is_smooth(counts[trusted], high[trusted], cumulants[VARIANCE, 1, trusted])
        return log_p, trusted

    def log_tail_of_one(self, counts: Array, deficit: float) -> float | None:
        """`log_tail` for the `counts` `(classes,)` of one sum, with few calls. None is a figure not to be trusted."""
        if not self._tabulated.all():
            self._tabulate(counts[None])
        weights = counts.astype(float)
        low = int(np.count_nonzero(self._tables[MEAN, 1:-1] @ weights >= deficit))
        left, right = (self._tables[:, low : low + 2] * weights).sum(-1).T.tolist()
        log_p, trusted = _between((self.tilts[low], *left), (self.tilts[low + 1], *right), np.float64(deficit))
        variances, log_modulus = self._tables[VARIANCE, low + 1], 0.0
        # Each class lowers the modulus, and those with the most variance mostly suffice.
        for token_class in (-variances * weights).argsort()[: np.count_nonzero(counts) if trusted else 0].tolist():
            squared = _FREQUENCY**2 * variances[token_class] / right[VARIANCE]
            envelope = self._envelope(low + 1, token_class)
            log_modulus += weights[token_class] * np.interp(squared, _SQUARED_FREQUENCIES, envelope)
            if log_modulus < _MAX_LOG_MODULUS:
                return float(log_p)
        return None

    def _is_smooth(self, counts: Array, tilts: Array, variances: Array) -> Array:
        log_modulus = np.zeros(len(counts))
        for tilt in np.unique(tilts).tolist():
            rows, of_classes = np.flatnonzero(tilts == tilt), self._tables[VARIANCE, tilt]
            totals = counts[rows].sum(0)
            # As for one sum, the classes with the most variance mostly suffice.
            for token_class in sorted(np.flatnonzero(totals).tolist(), key=(-of_classes * totals).__getitem__):
                squared = _FREQUENCY**2 * of_classes[token_class] / variances[rows]
                envelope = self._envelope(tilt, token_class)
                log_modulus[rows] += counts[rows, token_class] * np.interp(squared, _SQUARED_FREQUENCIES, envelope)
                if not len(rows := rows[log_modulus[rows] >= _MAX_LOG_MODULUS]):
                    break
        return log_modulus < _MAX_LOG_MODULUS

    def _envelope(self, tilt: int, token_class: int) -> Array:
        """log of the largest modulus of one term's characteristic function from each of `_FREQUENCIES` on."""
        if (tilt, token_class) not in self._envelopes:
            distribution = self._distribution_of(token_class)
            step = np.sqrt(self._tables[VARIANCE, tilt, token_class]) / _POINTS_PER_DEVIATION
            envelope = np.zeros(len(_FREQUENCIES))
            if step > 0 and not distribution.has_atoms:
                tilted = distribution.tilted(self.tilts[[tilt]])[0]
                masses = on_ring(distribution.deficits / step, tilted, _SPECTRUM_POINTS)
                modulus = np.abs(fft.rfft(masses)[: len(_FREQUENCIES)])
                envelope = np.log(np.maximum.accumulate(modulus[::-1])[::-1])
            self._envelopes[tilt, token_class] = envelope
        return self._envelopes[tilt, token_class]

    def _tabulate(self, counts: Array) -> None:
        with self._lock:
            for token_class in np.flatnonzero(counts.any(0) & ~self._tabulated):
                distribution = self._distribution_of(int(token_class))
                pieces = [_cumulants(distribution, piece) for piece in np.array_split(self.tilts, 20)]
                self._tables[:, :, token_class] = np.concatenate(pieces, axis=1)
                self._tabulated[token_class] = True


def _between(left: tuple[Any, ...], right: tuple[Any, ...], deficits: Any) -> tuple[Array, Array]:
    """Return the formula's figure between two tilts with their cumulants, and whether it can be trusted."""
    with np.errstate(all="ignore"):
        root, slope, correction, is_normal = _at(left)
        next_root, next_slope, next_correction, is_next_normal = _at(right)
        # The root is nearly linear in the sum, and its slope is known: interpolate as a Hermite cubic.
        span, rise = left[1] - right[1], next_root - root
        x = (left[1] - deficits) / span
        between = root + x * rise + x * (1 - x) * ((1 - x) * (slope * span - rise) - x * (next_slope * span - rise))
        log_p = special.log_ndtr(-(between + (1 - x) * correction + x * next_correction))
    return log_p, is_normal & is_next_normal & (log_p > -np.inf) & (x >= 0) & (x <= 1)


def _at(tilt: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the signed root, its slope and its correction, and whether the tilted sum is near enough to normal."""
    theta, _, variance, third, fourth, rate = tilt
    root, deviation = np.sign(theta) * np.sqrt(2 * rate), np.sqrt(variance)
    is_normal = (abs(third) < _MAX_SKEW * variance * deviation) & (abs(fourth) < _MAX_KURTOSIS * variance**2)
    return root, theta / root, np.log(theta * deviation / root) / root, is_normal


def on_ring(positions: Array, weights: Array, points: int) -> Array:
    """Share each weight between the two nearest whole positions, modulo `points`. This keeps the mean."""
    whole = np.floor(positions)
    upper = weights * (positions - whole)
    index = np.mod(whole, points).astype(int)
    return np.bincount(index, weights - upper, points) + np.bincount((index + 1) % points, upper, points)


def _cumulants(distribution: ScoreDistribution, theta: Array) -> Array:
    exponents = -theta[:, None] * distribution.deficits
    exponents = np.maximum(exponents - exponents.max(-1, keepdims=True), -600)  # Denormal numbers are slow.
    ratios = np.exp(exponents)
    total = (ratios @ distribution.weights)[:, None]
    ratios /= total
    weights = ratios * distribution.weights
    mean = weights @ distribution.deficits
    centred = distribution.deficits - mean[:, None]
    weights *= centred
    second, third, fourth = (np.multiply(weights, centred, out=weights).sum(-1) for _ in range(3))
    # The divergence from the null, in a form that does not cancel near θ = 0.
    log_ratios = exponents - np.log(total)
    rate = (log_ratios * ratios - np.expm1(log_ratios)) @ distribution.weights
    return np.stack([mean, second, third, fourth - 3 * second**2, np.maximum(rate, 0)])


@dataclass(frozen=True)
class Tile:
    """log P(deficit ≤ d) for a narrow range of d. Rounding to the lattice moves a sum by less than `blur`."""

    deficits: Array
    log_tails: Array
    blur: float

    def bracket(self, deficits: Array) -> Array:
        """Return a lower bound, the estimate and an upper bound, as `(3, len(deficits))`."""
        shifted = deficits + self.blur * np.array([[-1], [0], [1]])
        return np.asarray(np.interp(shifted, self.deficits, self.log_tails))


def convolve(distributions: list[ScoreDistribution], counts: Array, low: float, high: float, points: int) -> Tile:
    """Return the tile for total deficits from `low` to `high`, for `counts[k]` terms of distribution k."""
    num_terms = int(counts.sum())
    terms = _relevant_parts(distributions, counts, low, high)
    theta = _tilt_towards(terms, counts, (low + high) / 2)

    # Under the tilt, the tile lies in the middle of the sum's distribution, where the FFT's rounding does no harm.
    tilted, log_scale = [], 0.0
    for (deficits, weights), count in zip(terms, counts, strict=True):
        masses = weights * np.exp(-theta * (deficits - deficits.min()))
        log_scale += count * (math.log(masses.sum()) - theta * deficits.min())
        tilted.append((deficits, masses / masses.sum()))

    start, stop = _window(tilted, counts)
    start, stop = min(start, low), max(stop, high)
    blur_points = 1 + 1.5 * math.sqrt(num_terms)  # Three standard deviations of the roundings, at their worst.
    step = (stop - start) / (points - 4 * blur_points) or 1.0
    start -= 2 * blur_points * step

    spectrum = np.ones(points // 2 + 1, complex)
    for (deficits, masses), count in zip(tilted, counts, strict=True):
        spectrum *= _power(fft.rfft(on_ring((deficits - start / num_terms) / step, masses, points)), int(count))
    blur = blur_points * step
    last = min(math.ceil((high + blur - start) / step) + 1, points)
    first = max(math.floor((low - blur - start) / step) - 1, 0)
    grid = start + step * np.arange(last)
    tails = np.cumsum(np.maximum(fft.irfft(spectrum, points)[:last], 0) * np.exp(theta * (grid - grid[-1])))
    log_tails = np.log(np.maximum(tails[first:], 1e-300)) + theta * grid[-1] + log_scale
    return Tile(grid[first:] + step / 2, log_tails, blur)


def _relevant_parts(
    distributions: list[ScoreDistribution], counts: Array, low: float, high: float
) -> list[tuple[Array, Array]]:
    """Narrow each distribution to what matters for this tile, so that the lattice can be fine.

    A term whose deficit alone exceeds `high` is dropped. A term so good that the sum almost surely passes,
    whatever the others are, may as well be a little less good.
    """
    unlikely = 1e-4 / counts.sum()
    worst = np.array([term.deficits[np.searchsorted(np.cumsum(term.weights), unlikely)] for term in distributions])
    parts = []
    for distribution, good_enough in zip(distributions, low - (worst @ counts - worst), strict=True):
        possible = distribution.deficits <= high * 1.05
        deficits = np.maximum(distribution.deficits[possible], min(good_enough, distribution.deficits[0]))
        parts.append((deficits, distribution.weights[possible]))
    return parts


def _tilt_towards(terms: list[tuple[Array, Array]], counts: Array, target: float) -> float:
    from scipy import optimize  # Late, since it is slow to import and most sums do without.

    def excess(theta: float) -> float:
        total = 0.0
        for (deficits, weights), count in zip(terms, counts, strict=True):
            masses = weights * np.exp(-theta * (deficits - deficits.min()))
            total += count * (masses @ deficits) / masses.sum()
        return total - target

    if target <= 0 or excess(0.0) <= 0:
        return 0.0
    low, high = 0.0, counts.sum() / target
    for _ in range(40):
        if excess(high) <= 0:
            return float(optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-3 / math.sqrt(counts.sum())))
        low, high = high, 4 * high
    return 0.0


def _window(tilted: list[tuple[Array, Array]], counts: Array) -> tuple[float, float]:
    """Return a range that holds nearly all of the tilted sum: eight deviations and two extreme terms each way."""
    rows = []
    for deficits, masses in tilted:
        mean = masses @ deficits
        likely = deficits[masses > 1e-11 / counts.sum()]
        rows.append((mean, masses @ (deficits - mean) ** 2, likely.min(), likely.max()))
    means, variances, least, most = np.array(rows).T
    centre, spread = means @ counts, 8 * math.sqrt(variances @ counts)
    return (
        max(centre - spread - 2 * (means - least).max(), least @ counts),
        min(centre + spread + 2 * (most - means).max(), most @ counts),
    )


def _power(base: Array, exponent: int) -> Array:
    """By squaring, which is several times faster than NumPy's complex power."""
    if exponent == 1:
        return base
    square = _power(base, exponent // 2) ** 2
    return np.asarray(square * base if exponent % 2 else square)

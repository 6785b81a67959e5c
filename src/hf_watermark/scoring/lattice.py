"""Tails of sums that are short or lumpy, by convolution on a lattice under an exponential tilt."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from hf_watermark._util.tensors import Array
from hf_watermark.scoring.discrete import ScoreDistribution
from hf_watermark.scoring.saddlepoint import on_ring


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

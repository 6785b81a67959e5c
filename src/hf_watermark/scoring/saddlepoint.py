"""Tails of sums of many smooth terms, by Barndorff-Nielsen's saddlepoint formula, from tables over the tilt θ."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, special

from hf_watermark._util.tensors import Array
from hf_watermark.scoring.discrete import ScoreDistribution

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
        for tilt in np.unique(tilts):
            rows = np.flatnonzero(tilts == tilt)
            for token_class in np.flatnonzero(counts[rows].any(0)):
                squared = _FREQUENCY**2 * self._tables[VARIANCE, tilt, token_class] / variances[rows]
                envelope = self._envelope(int(tilt), int(token_class))
                log_modulus[rows] += counts[rows, token_class] * np.interp(squared, _SQUARED_FREQUENCIES, envelope)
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

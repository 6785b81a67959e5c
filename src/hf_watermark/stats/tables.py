"""Score functions that are costly to evaluate, stored as piecewise-linear tables."""

import numpy as np
import torch
from torch import Tensor

from hf_watermark.stats.arrays import Array

# Knots are the float64 odds y / (1 − y) whose mantissa ends after 7 bits: 128 to an octave, and so as fine near 0
# and 1 as scores need. The bits of a pivot's odds then give its cell without a search or a logarithm.
_SHIFT = 52 - 7
_OCTAVES = 54
_FIRST, _LAST = ((1023 + sign * _OCTAVES) << 7 for sign in (-1, 1))
_ODDS = (torch.arange(_FIRST, _LAST + 1, device="cpu") << _SHIFT).view(torch.float64)

# Pivots are kept this far from 0 and 1, where scores are infinite. The native format comes no closer.
EDGE = 2.0**-53
KNOTS = (_ODDS / (1 + _ODDS)).clamp(EDGE, 1 - EDGE)


class ScoreTable:
    """One score function for each class, from its values `(classes, knots)` at `KNOTS`."""

    def __init__(self, values: Tensor) -> None:
        slopes = values.diff(dim=-1) / _ODDS.diff()
        self._slopes = slopes.flatten().numpy()
        self._intercepts = (values[:, :-1] - slopes * _ODDS[:-1]).flatten().numpy()

    def __call__(self, pivots: Tensor, classes: Tensor | int = 0) -> Tensor:
        if pivots.is_cpu and pivots.ndim == 1 and not pivots.requires_grad:
            return torch.from_numpy(self._in_numpy(pivots.numpy(), np.asarray(classes)))
        odds = pivots.clamp(EDGE, 1 - EDGE)
        odds /= 1 - odds
        cells = (odds.view(torch.int64) >> _SHIFT).add_(classes * (_LAST - _FIRST) - _FIRST).flatten()
        slopes, intercepts = (
            torch.from_numpy(table).to(odds.device).index_select(0, cells).view(odds.shape)
            for table in (self._slopes, self._intercepts)
        )
        return odds.mul_(slopes).add_(intercepts)

    def _in_numpy(self, pivots: Array, classes: Array) -> Array:
        """The same for one text, where calling torch costs more than the work."""
        odds = np.minimum(np.maximum(pivots, EDGE), 1 - EDGE)
        odds /= 1 - odds
        cells = (odds.view(np.int64) >> _SHIFT) + (classes * (_LAST - _FIRST) - _FIRST)
        return np.asarray(odds * self._slopes[cells] + self._intercepts[cells])

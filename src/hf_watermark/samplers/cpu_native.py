"""The CPU's shortcut for the commonest step: the native format after top-k or top-p.

On a few dozen tokens, the time goes into calling operations, and NumPy's calls cost less than torch's. This repeats
the formulas of `formats/splitmix.py`, `noise.py` and the schemes, and the tests hold it to their tokens.
"""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import torch
from scipy import special
from torch import Tensor

from hf_watermark.formats.base import Format
from hf_watermark.formats.native import NativeFormat, cbc_macs
from hf_watermark.formats.splitmix import to_uniform_in_numpy, uniforms_in_numpy
from hf_watermark.schemes.base import Scheme
from hf_watermark.stats.arrays import Array
from hf_watermark.stats.tables import EDGE

_MAX_CANDIDATES = 4096
_GLANCE_STRIDE = 127


def choose(
    scheme: Scheme, keys: Sequence[Format], logits: Tensor, windows: Tensor, fresh: Tensor | None, variety: float
) -> Tensor | None:
    """Return the tokens `(rows,)`, or None where this is not that step, or where a row is faulty."""
    is_ours = isinstance(keys[0], NativeFormat) and scheme.name in _DECODERS
    if not is_ours or logits.dtype != torch.float32 or windows.device.type != "cpu":
        return None
    values = logits.numpy(force=True)
    if np.count_nonzero(values[:, ::_GLANCE_STRIDE] != -np.inf) * _GLANCE_STRIDE > _MAX_CANDIDATES:
        return None
    rows, columns = np.divmod(np.flatnonzero(values != -np.inf), values.shape[1])
    kept, counts = values[rows, columns], np.bincount(rows, minlength=len(values))
    if not (0 < len(kept) <= 4 * _MAX_CANDIDATES and counts.all() and np.isfinite(kept).all()):
        return None

    filled = np.arange(counts.max()) < counts[:, None]
    tokens, shifted = np.zeros(filled.shape, np.int64), np.full(filled.shape, -np.inf)
    tokens[filled], shifted[filled] = columns, kept
    shifted -= shifted.max(-1, keepdims=True)
    contexts = windows.numpy()
    seeds = cbc_macs(cast("Sequence[NativeFormat]", keys), contexts if len(keys) > 1 else contexts[None]).reshape(-1, 2)

    def mixed(uniforms: Array, places: Array) -> Array:
        if fresh is None:
            return uniforms
        own = special.ndtri(uniforms_in_numpy(fresh.numpy(), places))
        normal = special.ndtri(uniforms) * math.sqrt(1 - variety) + own * math.sqrt(variety)
        return np.asarray(np.minimum(np.maximum(special.ndtr(normal), EDGE), 1 - EDGE))

    chosen = _DECODERS[scheme.name](shifted, tokens, seeds, mixed)
    return torch.from_numpy(tokens[np.arange(len(tokens)), chosen])


Mix = Callable[[Array, Array], Array]


def _gumbel(logits: Array, tokens: Array, seeds: Array, mixed: Mix) -> Array:
    labels = mixed(uniforms_in_numpy(seeds[:, :1], tokens), tokens)
    return np.asarray((logits - np.log(-np.log(labels))).argmax(-1))


def _inverse(logits: Array, tokens: Array, seeds: Array, mixed: Mix) -> Array:
    rows, order = np.arange(len(tokens)), uniforms_in_numpy(seeds[:, :1], tokens).argsort(kind="stable")
    weights = np.exp(logits[rows[:, None], order])
    sums = weights.cumsum(-1)
    uniform = mixed(to_uniform_in_numpy(seeds[:, 1:]), np.zeros((1, 1), np.int64))
    passed = (weights > 0) & ((sums > uniform * sums[:, -1:]) | (sums == sums[:, -1:]))
    return np.asarray(order[rows, passed.argmax(-1)])


_DECODERS = {"gumbel": _gumbel, "inverse": _inverse}

"""The CPU's shortcut for the commonest step: the native format, on float32 logits.

On a few dozen candidates, the time goes into calling operations, and NumPy's calls cost less than torch's. This repeats
the formulas of `formats/splitmix.py` and `schemes/`, and the tests hold it to their tokens.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from scipy import special
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.formats.base import Format
from hf_watermark.formats.native import NativeFormat, cbc_macs
from hf_watermark.formats.splitmix import to_uniform_in_numpy, top_bytes_in_numpy, uniforms_in_numpy
from hf_watermark.marking import narrowing
from hf_watermark.schemes.base import Scheme
from hf_watermark.scoring.rule import EDGE

# With more allowed tokens than this in a row, narrowing them down pays.
_FEW = 4096
_GLANCE_STRIDE = 127


def choose(
    scheme: Scheme, keys: Sequence[Format], logits: Tensor, windows: Tensor, fresh: Tensor | None, variety: float
) -> Tensor | None:
    """Return the tokens `(rows,)`, or None where this is not that step, or where a row is faulty."""
    is_ours = isinstance(keys[0], NativeFormat) and scheme.name in ("gumbel", "inverse")
    if not (is_ours and logits.dtype == torch.float32 and windows.is_cpu and logits.numel()):
        return None
    values = logits.numpy(force=True)
    is_wide = np.count_nonzero(values[:, ::_GLANCE_STRIDE] != -np.inf) * _GLANCE_STRIDE > _FEW * len(values)
    tokens, kept = (
        (np.zeros((0, 0), np.int64), values) if is_wide else narrowing.padded(values, np.flatnonzero(values != -np.inf))
    )
    top = kept.max(-1, keepdims=True, initial=-np.inf).astype(np.float64)
    if not np.isfinite(top).all():
        return None
    contexts = windows.numpy()
    seeds = cbc_macs(cast("Sequence[NativeFormat]", keys), contexts if len(keys) > 1 else contexts[None]).reshape(-1, 2)

    def mixed(uniforms: Array, places: Array) -> Array:
        if fresh is None:
            return uniforms
        own = special.ndtri(uniforms_in_numpy(fresh.numpy(), places))
        normal = special.ndtri(uniforms) * math.sqrt(1 - variety) + own * math.sqrt(variety)
        return np.asarray(np.minimum(np.maximum(special.ndtr(normal), EDGE), 1 - EDGE))

    def uniforms_of(tokens: Array) -> Array:
        return mixed(uniforms_in_numpy(seeds[:, :1], tokens), tokens)

    def buckets_of(rows: slice, start: int, stop: int) -> Array:
        return top_bytes_in_numpy(seeds[rows, :1], start, stop)

    if scheme.name == "gumbel":
        if is_wide:
            candidates = narrowing.for_gumbel(values, top, buckets_of, uniforms_of, 0.0 if fresh is None else variety)
            tokens, kept = narrowing.padded(values, candidates)
        chosen = (kept - top - np.log(-np.log(uniforms_of(tokens)))).argmax(-1)
    else:
        step_uniform = mixed(to_uniform_in_numpy(seeds[:, 1:]), np.zeros((1, 1), np.int64))
        if is_wide:
            candidates, step_uniform = narrowing.for_inverse(values, top, buckets_of, step_uniform)
            tokens, kept = narrowing.padded(values, candidates)
        chosen = _inverse(kept - top, uniforms_in_numpy(seeds[:, :1], tokens), step_uniform)
    return torch.from_numpy(tokens[np.arange(len(tokens)), chosen])


def _inverse(logits: Array, uniforms: Array, uniform: Array) -> Array:
    rows, order = np.arange(len(uniforms)), uniforms.argsort(kind="stable")
    weights = np.exp(logits[rows[:, None], order])
    sums = weights.cumsum(-1)
    passed = (weights > 0) & ((sums > uniform * sums[:, -1:]) | (sums == sums[:, -1:]))
    return np.asarray(order[rows, passed.argmax(-1)])

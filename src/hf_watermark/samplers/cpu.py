"""The CPU's shortcuts. Each narrows a row to a few tokens, among which the scheme's own decoder picks the same one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from hf_watermark._util.devices import CACHE_BLOCK
from hf_watermark.schemes.base import Scheme
from hf_watermark.schemes.noise import Noise, VariedLabels

_GLANCE_STRIDE = 127
# Far more than float32 can lose in a bound.
_ROUNDING = 1e-3
_BUCKETS = 256
# Above Φ⁻¹ of any uniform number of 52 bits.
_LARGEST_NORMAL = 8.25
_VARIED_SLOPE = 1.5


def decode(scheme: Scheme, logits: Tensor, top: Tensor, noise: Noise) -> Tensor:
    """Return the tokens `(rows,)` for `logits` `(rows, vocabulary)`, whose float64 maxima are `top` `(rows, 1)`."""
    logits = logits if logits.dtype == torch.float64 else logits.float()
    values = logits.numpy()
    lowest = (top.numpy() - scheme.reach).astype(values.dtype)
    # Both paths give the same token, so a glance is enough to pick the faster.
    glance = values[:, ::_GLANCE_STRIDE] >= lowest
    if np.count_nonzero(glance) > glance.size // 8 and scheme.name in _FOR_WIDE_ROWS:
        return _FOR_WIDE_ROWS[scheme.name](scheme, logits, top, noise)
    return _among(values >= lowest, scheme, logits, top, noise)


def _among(candidates: NDArray[np.bool_], scheme: Scheme, logits: Tensor, top: Tensor, noise: Noise) -> Tensor:
    rows, columns = np.divmod(np.flatnonzero(candidates), candidates.shape[1])
    counts = np.bincount(rows, minlength=len(candidates))
    filled = np.arange(counts.max()) < counts[:, None]
    padded = np.zeros(filled.shape, np.int64)
    padded[filled] = columns
    tokens = torch.from_numpy(padded)
    kept = logits.gather(1, tokens).masked_fill_(torch.from_numpy(~filled), -math.inf)
    return tokens.gather(1, scheme.decode(kept - top, tokens, noise)[:, None])[:, 0]


def _by_bounds(scheme: Scheme, logits: Tensor, top: Tensor, noise: Noise) -> Tensor:
    # -log U is at least 1 - U, which bounds each perturbed logit with one cheap float32 logarithm. A token
    # whose bound is below some other token's exact value cannot win.
    keyed = noise.keyed if isinstance(noise, VariedLabels) else noise
    logs = torch.empty_like(logits, dtype=torch.float32)
    for block, labels in _blocks(logits, keyed):
        logs[:, block] = torch.sub(1, labels, out=labels)
    bounds = (logits - top.to(logits.dtype)).float().sub_(logs.log_())
    leader = torch.from_numpy(bounds.numpy().argmax(-1))[:, None]
    to_beat = logits.gather(1, leader) - top - noise.labels(leader).log_().neg_().log_() - _ROUNDING
    if isinstance(noise, VariedLabels):
        bounds.sub_(logs, alpha=_VARIED_SLOPE - 1)
        to_beat -= _varied_lift(noise.variety)
    return _among(bounds.numpy() >= to_beat.float().numpy(), scheme, logits, top, noise)


@cache
def _varied_lift(variety: float) -> float:
    """Return a d for which -log(1 - U′) ≤ -`_VARIED_SLOPE` log(1 - U) + d, whatever the fresh noise."""
    normal = np.linspace(-_LARGEST_NORMAL, _LARGEST_NORMAL, 2001)
    mixed = math.sqrt(1 - variety) * normal + math.sqrt(variety) * _LARGEST_NORMAL
    # Both sides rise, so each cell of the grid is bounded by its ends.
    return float((_VARIED_SLOPE * special.log_ndtr(-normal[:-1]) - special.log_ndtr(-mixed[1:])).max())


def _by_buckets(scheme: Scheme, logits: Tensor, top: Tensor, noise: Noise) -> Tensor:
    # Sum the weights in buckets of labels, and sort only the bucket in which U falls.
    buckets = torch.empty_like(logits, dtype=torch.uint8)
    masses = top.new_zeros(len(logits), _BUCKETS)
    for block, labels in _blocks(logits, noise):
        bucket = labels.mul_(_BUCKETS).long()
        masses.scatter_add_(1, bucket, (logits[:, block] - top).exp_())
        buckets[:, block] = bucket
    sums = np.pad(masses.numpy().cumsum(-1), ((0, 0), (1, 0)))
    target = np.minimum(noise.uniform().numpy() * sums[:, -1:], np.nextafter(sums[:, -1:], 0))
    chosen = (sums[:, 1:] > target).argmax(-1, keepdims=True)
    before, after = (np.take_along_axis(sums, chosen + step, 1) for step in (0, 1))
    within = _WithUniform(noise, torch.from_numpy(target - before) / torch.from_numpy(after - before))
    return _among(buckets.numpy() == chosen.astype(np.uint8), scheme, logits, top, within)


_FOR_WIDE_ROWS = {"gumbel": _by_bounds, "inverse": _by_buckets}


@dataclass(frozen=True)
class _WithUniform:
    noise: Noise
    value: Tensor

    def labels(self, tokens: Tensor) -> Tensor:
        return self.noise.labels(tokens)

    def uniform(self) -> Tensor:
        return self.value


def _blocks(logits: Tensor, noise: Noise) -> Iterator[tuple[slice, Tensor]]:
    """Yield slices of the vocabulary that fit the cache, each with its labels."""
    rows, size = logits.shape
    step = max(CACHE_BLOCK // rows, 1024)
    for start in range(0, size, step):
        stop = min(start + step, size)
        yield slice(start, stop), noise.labels(torch.arange(start, stop, device="cpu"))

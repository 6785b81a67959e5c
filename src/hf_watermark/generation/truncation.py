"""Temperature, top-k, top-p and min-p as settings of the marking step: which tokens they leave.

The rules are those of transformers' warpers. Tokens rank by their logit after the temperature. Top-k keeps all that tie
with the k-th. Top-p keeps a token if those that rank above it hold less than p of what top-k has left. `truncated` says
this with a sort. `left_in_row` and `kernels/cutoff.py` need none.

Top-p may keep only some of several equal logits. On a GPU, transformers' sort is stable, so the higher ids stay. On the
CPU it is not, and only that sort itself can tell which do.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array

# In the order in which transformers applies them.
SETTINGS = ("temperature", "top_k", "top_p", "min_p")
# Nine of ten equal tokens hold 0.9, however p is rounded.
JUST_UNDER_ONE = 1 - 1e-12
# Sorting this many logits costs no more than narrowing them down.
_FEW = 2048
_BINS_PER_NAT = 256
# Every path gives the same token, so a look at each 127th logit is enough to pick the fastest.
SAMPLE_STRIDE = 127


class Truncation(NamedTuple):
    """Each setting is one number for all rows, or `(rows, 1)` in float64. The defaults leave every token.

    Attributes:
        is_min_p_first: whether top-p is measured within what min-p has left, as in vLLM.
    """

    temperature: float | Tensor = 1.0
    top_k: float | Tensor = 0.0
    top_p: float | Tensor = 1.0
    min_p: float | Tensor = 0.0
    is_min_p_first: bool = False

    @classmethod
    def of_last(cls, processors: Sequence[Any]) -> tuple["Truncation", int]:
        """Return what the warpers at the end of these `processors` do, and how many of them it stands for."""
        # Late, since detection imports this module, and a saved detector needs no transformers.
        from transformers import MinPLogitsWarper, TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

        warpers = TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper, MinPLogitsWarper
        settings: dict[str, Any] = {}
        left = list(processors)
        for name, warper in zip(reversed(SETTINGS), reversed(warpers), strict=True):
            if left and type(left[-1]) is warper and only_forbids(left[-1]):
                settings[name] = float(getattr(left.pop(), name))
        return cls(**settings), len(settings)

    @property
    def values(self) -> tuple[float | Tensor, ...]:
        """Those of the `SETTINGS`."""
        return self.temperature, self.top_k, self.top_p, self.min_p

    @property
    def ranks_tokens(self) -> bool:
        return is_on(self.top_k, 0) or is_on(self.top_p, 1)

    @property
    def forbids_tokens(self) -> bool:
        return self.ranks_tokens or is_on(self.min_p, 0)

    def with_values(self, values: Sequence[Any]) -> "Truncation":
        return self._replace(**dict(zip(SETTINGS, values, strict=True)))

    def to(self, device: torch.device) -> "Truncation":
        return self.with_values([value.to(device) if isinstance(value, Tensor) else value for value in self.values])

    def of_rows(self, rows: list[int]) -> "Truncation":
        return self.with_values([value[rows] if isinstance(value, Tensor) else value for value in self.values])

    def of_each_row(self, num_rows: int) -> Iterator["Truncation"]:
        columns = (value[:, 0].tolist() if isinstance(value, Tensor) else [value] * num_rows for value in self.values)
        return map(self.with_values, zip(*columns, strict=True))


NO_TRUNCATION = Truncation()


def is_on(setting: float | Tensor, off: float) -> bool:
    """Looking at a tensor's values would wait for its device."""
    return isinstance(setting, Tensor) or setting != off


def only_forbids(warper: object) -> bool:
    """Say whether a warper has the options that a generation config gives it."""
    return getattr(warper, "filter_value", -math.inf) == -math.inf and getattr(warper, "min_tokens_to_keep", 1) == 1


def truncated(logits: Tensor, truncation: Truncation) -> Tensor:
    """Return the `logits` `(rows, vocabulary)` after the temperature, and −∞ for the tokens that are left out."""
    temperature, top_k, top_p, min_p, is_min_p_first = truncation
    if is_on(temperature, 1):
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        logits = logits / (temperature.to(logits.dtype) if isinstance(temperature, Tensor) else temperature)
    if is_min_p_first:
        logits = _after_min_p(logits, min_p)
    size = logits.shape[1]
    if isinstance(top_k, Tensor):
        kth = logits.sort().values.gather(1, (size - top_k.where(top_k > 0, size)).clamp_min(0).long())
        logits = logits.masked_fill(logits < kth, -math.inf)
    elif 0 < top_k < size:
        logits = logits.masked_fill(logits < logits.topk(int(top_k)).values[:, -1:], -math.inf)
    if is_on(top_p, 1):
        rising, order = logits.sort(stable=True)
        is_out = (rising.double().softmax(-1).cumsum(-1) <= 1 - top_p * JUST_UNDER_ONE) & (top_p < 1)
        is_out[:, -1:].zero_()
        logits = logits.masked_fill(is_out.scatter(1, order, is_out), -math.inf)
    return logits if is_min_p_first else _after_min_p(logits, min_p)


def _after_min_p(logits: Tensor, min_p: float | Tensor) -> Tensor:
    if not is_on(min_p, 0):
        return logits
    least = logits.amax(-1, keepdim=True).double() + (min_p.log() if isinstance(min_p, Tensor) else math.log(min_p))
    return logits.masked_fill(logits < least, -math.inf)


class Left(NamedTuple):
    """What truncation leaves of one row on the CPU.

    Attributes:
        lowest: the least logit that stays.
        ties: the tokens of that logit, of which top-p drops `num_dropped`; none if it keeps them all.
        before_top_p: the lowest logit that top-p is given.
    """

    lowest: float
    ties: Array
    num_dropped: int
    before_top_p: float

    def dropped_by_sort(self, logits: Array) -> Array:
        """Return the ties that transformers drops of these `logits`."""
        given = torch.from_numpy(logits)
        rising, order = given.masked_fill(given < self.before_top_p, -math.inf).sort()
        first = int(torch.searchsorted(rising, self.lowest))
        return order[first : first + self.num_dropped].numpy()


def left_in_row(logits: Array, top: float, truncation: Truncation) -> Left:
    """Truncate one row's `logits`, which are after the temperature. Their largest, `top`, is finite."""
    top_k, top_p, min_p = int(truncation.top_k), float(truncation.top_p), float(truncation.min_p)
    lowest = np.finfo(logits.dtype).min
    likely = max(_rounded_up(top + math.log(min_p), logits), lowest) if min_p else lowest
    cutoff = likely if truncation.is_min_p_first else lowest
    if 0 < top_k < len(logits):
        # The largest logits of k groups are k logits, so the k-th of them all is at least the k-th of those.
        num_groups = min(max(4 * top_k, _FEW), len(logits))
        tops = logits[: len(logits) // num_groups * num_groups].reshape(-1, num_groups).max(0)
        values = logits[logits >= max(cutoff, np.partition(tops, -top_k)[-top_k])]
        cutoff = np.partition(values, -top_k)[-top_k] if len(values) > top_k else values.min()
        values = values[values >= cutoff]
    else:
        values = logits[logits >= cutoff] if cutoff > lowest and top_p < 1 else logits
    edge, num_dropped = _edge_of_nucleus(values, top, top_p) if top_p < 1 else (cutoff, 0)
    ties = np.flatnonzero(logits == edge) if num_dropped and edge >= likely else np.empty(0, np.intp)
    return Left(float(max(edge, likely)), ties, num_dropped, float(cutoff))


def _rounded_up(value: float, like: Array) -> Any:
    """A comparison with a number of the array's own type is several times as fast."""
    rounded = like.dtype.type(value)
    return np.nextafter(rounded, like.dtype.type(np.inf)) if float(rounded) < value else rounded


def _edge_of_nucleus(logits: Array, top: float, top_p: float) -> tuple[Any, int]:
    """Return the lowest of the `logits` that top-p keeps, and how many others of that value it drops."""
    weights = _weights(logits, top)
    total = float(weights.sum(dtype=np.float64))
    wanted = top_p * JUST_UNDER_ONE * total
    # All tokens below this hold less than 1 − p together.
    lowest = top + math.log((1 - top_p) * total / len(logits)) - 0.01
    if len(logits) > _FEW and np.mean(logits[::SAMPLE_STRIDE] >= lowest) < 0.5:
        (places,) = (logits >= lowest).nonzero()
        logits, weights = logits.take(places), weights.take(places)
    if len(logits) > _FEW:
        bins = (np.minimum(top - logits, top - lowest + 1) * _BINS_PER_NAT).astype(np.intp)
        sums = np.bincount(bins, weights).cumsum()
        edge_bin = min(int(sums.searchsorted(wanted)), len(sums) - 1)
        logits, wanted = logits[bins == edge_bin], wanted - (sums[edge_bin - 1] if edge_bin else 0.0)
    falling = np.sort(logits)[::-1]
    sums = _weights(falling, top).cumsum(dtype=np.float64)
    last = int(sums.searchsorted(min(wanted, sums[-1])))
    return falling[last], int(np.count_nonzero(falling[last + 1 :] == falling[last]))


def _weights(logits: Array, top: float) -> Array:
    """On many numbers, torch's exponential is four times as fast as NumPy's."""
    shifted = logits - top
    return np.exp(shifted) if len(shifted) <= _FEW else torch.from_numpy(shifted).exp_().numpy()

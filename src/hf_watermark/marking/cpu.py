"""The marking step on the CPU, where it pays to look only at the tokens that have a chance, in few calls."""

import math

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.formats import adaptive
from hf_watermark.formats.base import Format, NumpyHash
from hf_watermark.marking.batch import Seeds
from hf_watermark.schemes.base import Scheme
from hf_watermark.schemes.in_numpy import Candidates, NumpyNoise

# Every path gives the same token, so a look at each 127th logit is enough to pick the fastest.
_SAMPLE_STRIDE = 127
# The exact noise of this many tokens costs no more than narrowing them down.
_FEW = 2048
_BLOCK = 1024
_WITHIN_BLOCK = np.arange(_BLOCK)
_RARE_PRODUCTS = np.array([adaptive.RARE_SCALE * adaptive.RARE_BASE**width for width in adaptive.SHORTER_WIDTHS])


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


def choose(
    scheme: Scheme, format: Format, logits: Tensor, seeds: Seeds, near_ties: float | Tensor
) -> tuple[Tensor, Tensor]:
    """Return the tokens `(rows,)` and the rows' largest logits `(rows,)` in float64."""
    if not logits.numel():
        return logits.new_zeros(len(logits), dtype=torch.int64), logits.new_full([len(logits)], -torch.inf).double()
    is_numpy_type = logits.dtype in (torch.float32, torch.float64)
    values = (logits if is_numpy_type else logits.float()).numpy(force=True)
    ratios = near_ties.cpu().numpy() if isinstance(near_ties, Tensor) else near_ties
    if np.count_nonzero(ratios):
        tokens, top = _choose_among_ties(scheme, format, values, seeds, ratios)
    else:
        tokens, top = _choose(scheme, format, values, seeds)
    return torch.from_numpy(tokens), torch.from_numpy(top[:, 0])


def choose_among(
    scheme: Scheme, format: Format, tokens: Array, logits: Array, seeds: Seeds, near_ties: float
) -> tuple[int, float]:
    """The same for one row that an engine has narrowed down to these `tokens` `(n,)`, with their `logits` `(n,)`."""
    if len(tokens) > _FEW or not math.isfinite(top := float(logits.max())):
        whole = np.full((1, tokens.max() + 1), -np.inf, np.float32)
        whole[0, tokens] = logits
        chosen, tops = choose(scheme, format, torch.from_numpy(whole), seeds, near_ties)
        return int(chosen), float(tops)
    values = logits[None].astype(np.float64)
    if near_ties:
        values[values < top + np.log(near_ties)] = -np.inf
    candidates = Candidates(tokens[None].astype(np.int64), values)
    return int(_among(scheme, format, candidates, np.full((1, 1), top), seeds)[0]), top


def _choose_among_ties(
    scheme: Scheme, format: Format, logits: Array, seeds: Seeds, ratios: float | Array
) -> tuple[Array, Array]:
    """One pass finds the largest logit of each block of tokens. Only the blocks that hold a tie are read again."""
    num_rows, num_tokens = logits.shape
    block_tops = np.maximum.reduceat(logits, np.arange(0, num_tokens, _BLOCK), axis=1)
    top = block_tops.max(-1, keepdims=True).astype(np.float64)
    has_warm_rows = np.count_nonzero(ratios) < np.size(ratios)
    if has_warm_rows or np.count_nonzero(np.isfinite(top)) < num_rows:
        with np.errstate(divide="ignore", invalid="ignore"):
            return _choose(scheme, format, np.where(logits < top + np.log(ratios), -np.inf, logits), seeds)

    lowest = top + np.log(ratios)
    rows, blocks = (block_tops >= lowest).nonzero()
    tokens = blocks[:, None] * _BLOCK + _WITHIN_BLOCK
    places = tokens + rows[:, None] * num_tokens
    places = places[(logits.take(places, mode="clip") >= lowest[rows]) & (tokens < num_tokens)]
    return _among(scheme, format, Candidates.at(places, logits.take(places), logits.shape), top, seeds), top


def _choose(scheme: Scheme, format: Format, logits: Array, seeds: Seeds) -> tuple[Array, Array]:
    sample, candidates = logits[:, ::_SAMPLE_STRIDE], None
    candidate_share = (format.numpy_hash or NumpyHash).candidate_share
    most = len(logits) * max(candidate_share * sample.shape[1], _FEW / _SAMPLE_STRIDE)
    if np.count_nonzero(sample != -np.inf) <= most:  # After top-k, one pass over the logits is all that it takes.
        candidates = Candidates.where(logits != -np.inf, logits)
    allowed = logits if candidates is None else candidates.logits
    top = allowed.max(-1, keepdims=True, initial=-np.inf).astype(np.float64, copy=False)
    if np.count_nonzero(is_sound := np.isfinite(top)) < len(top):
        # A faulty row gets any token. Its largest logit tells the caller.
        return _choose(scheme, format, np.where(is_sound, logits, 0), seeds)[0], top

    if candidates is None:
        lowest = (top - scheme.reach).astype(logits.dtype)
        if scheme.numpy_decoder is not None and np.count_nonzero(sample >= lowest) > most:
            return scheme.numpy_decoder.among_all(logits, top, _in_numpy(format, seeds)), top
        candidates = Candidates.where(logits >= lowest, logits)
    return _among(scheme, format, candidates, top, seeds), top


def _among(scheme: Scheme, format: Format, candidates: Candidates, top: Array, seeds: Seeds) -> Array:
    if scheme.numpy_decoder is not None:
        return scheme.numpy_decoder.among(candidates, top, _in_numpy(format, seeds))
    shifted, tokens = torch.from_numpy(candidates.logits - top), torch.from_numpy(candidates.tokens)
    return candidates.tokens_at(scheme.decode(shifted, tokens, seeds.noise(scheme, format)).numpy())


def _in_numpy(format: Format, seeds: Seeds) -> NumpyNoise:
    hash = (format.numpy_hash or NumpyHash)(format)
    variety = seeds.variety.numpy() if isinstance(seeds.variety, Tensor) else seeds.variety
    return NumpyNoise(hash, seeds.keyed.numpy(), None if seeds.fresh is None else seeds.fresh.numpy(), variety)


def forced_scores(tokens: Tensor, logits: Tensor) -> Tensor:
    """For float32. NumPy wakes no threads, and asks for huge pages, which spares a large batch its page faults."""
    scores = np.empty(logits.shape, np.float32)
    scores.fill(-np.inf)
    scores[np.arange(len(scores)), tokens.numpy()] = 0.0
    return torch.from_numpy(scores)

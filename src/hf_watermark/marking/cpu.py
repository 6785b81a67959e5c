"""Chooses tokens on the CPU, where it pays to look only at those that have a chance."""

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.formats.base import Format, NumpyHash
from hf_watermark.marking.batch import Seeds
from hf_watermark.schemes.base import Scheme
from hf_watermark.schemes.in_numpy import Candidates, NumpyNoise

# Every path gives the same token, so a look at each 127th logit is enough to pick the fastest.
_SAMPLE_STRIDE = 127
# The exact noise of this many tokens costs no more than narrowing them down.
_FEW = 2048


def choose(scheme: Scheme, format: Format, logits: Tensor, seeds: Seeds) -> tuple[Tensor, Tensor]:
    """Return the tokens `(rows,)` and the rows' largest logits `(rows,)` in float64."""
    if not logits.numel():
        return logits.new_zeros(len(logits), dtype=torch.int64), logits.new_full([len(logits)], -torch.inf).double()
    is_numpy_type = logits.dtype in (torch.float32, torch.float64)
    tokens, top = _choose(scheme, format, (logits if is_numpy_type else logits.float()).numpy(force=True), seeds)
    return torch.from_numpy(tokens), torch.from_numpy(top[:, 0])


def _choose(scheme: Scheme, format: Format, logits: Array, seeds: Seeds) -> tuple[Array, Array]:
    hash = (format.numpy_hash or NumpyHash)(format)
    sample, candidates = logits[:, ::_SAMPLE_STRIDE], None
    most = len(logits) * max(hash.candidate_share * sample.shape[1], _FEW / _SAMPLE_STRIDE)
    if np.count_nonzero(sample != -np.inf) <= most:  # After top-k, one pass over the logits is all that it takes.
        candidates = Candidates.where(logits != -np.inf, logits)
    allowed = logits if candidates is None else candidates.logits
    top = allowed.max(-1, keepdims=True, initial=-np.inf).astype(np.float64, copy=False)
    if np.count_nonzero(is_sound := np.isfinite(top)) < len(top):
        # A faulty row gets any token. Its largest logit tells the caller.
        return _choose(scheme, format, np.where(is_sound, logits, 0), seeds)[0], top

    decoder = scheme.numpy_decoder
    if candidates is None:
        lowest = (top - scheme.reach).astype(logits.dtype)
        if decoder is not None and np.count_nonzero(sample >= lowest) > most:
            return decoder.among_all(logits, top, _in_numpy(hash, seeds)), top
        candidates = Candidates.where(logits >= lowest, logits)
    if decoder is not None:
        return decoder.among(candidates, top, _in_numpy(hash, seeds)), top
    shifted, tokens = torch.from_numpy(candidates.logits - top), torch.from_numpy(candidates.tokens)
    return candidates.tokens_at(scheme.decode(shifted, tokens, seeds.noise(scheme, format)).numpy()), top


def _in_numpy(hash: NumpyHash, seeds: Seeds) -> NumpyNoise:
    variety = seeds.variety.numpy() if isinstance(seeds.variety, Tensor) else seeds.variety
    return NumpyNoise(hash, seeds.keyed.numpy(), None if seeds.fresh is None else seeds.fresh.numpy(), variety)


def forced_scores(tokens: Tensor, logits: Tensor) -> Tensor:
    """For float32. NumPy wakes no threads, and asks for huge pages, which spares a large batch its page faults."""
    scores = np.empty(logits.shape, np.float32)
    scores.fill(-np.inf)
    scores[np.arange(len(scores)), tokens.numpy()] = 0.0
    return torch.from_numpy(scores)

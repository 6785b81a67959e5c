"""Step 3, the only one that sees a key: terms to sums of scores, and to the stretches that stand out."""

from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import CACHE_BLOCK, Array
from hf_watermark.detection.key_set import KeyGroup
from hf_watermark.detection.positions import SHORT_ROW
from hf_watermark.detection.search import Search, Stretches
from hf_watermark.detection.select_terms import Terms
from hf_watermark.formats.native import NativeKey, cbc_macs
from hf_watermark.generation.mark import Mark
from hf_watermark.generation.numpy_step import NativeHash
from hf_watermark.stats.sum_test import SumTest

_FIRST_KEY = torch.zeros(1, dtype=torch.int64, device="cpu")


class Scan(NamedTuple):
    """What a batch scores. All keys score the same terms, so the highest sum has the least p-value.

    Attributes:
        keys: `(rows,)`, the number of the key that scores each row highest.
        sums: `(rows,)`, that key's sum.
        stretches: of every key, if they were searched for.
        scores: if they were kept, the scores `(length,)` under those keys and the stretches', by (key, row).
    """

    keys: Tensor
    sums: Tensor
    stretches: list[Stretches]
    scores: dict[tuple[int, int], Array]


def scan(terms: Terms, group: KeyGroup, search: Search | None = None, *, keeps_scores: bool = False) -> Scan:
    """Score the terms under every key of the group, on the terms' device."""
    positions, keys, test = terms.positions, group.keys, group.settings.test
    needs_only_sum = len(keys) == 1 and search is None and not keeps_scores
    if needs_only_sum and (total := _sum_of_short_row(terms, group.mark, test)) is not None:
        return Scan(_FIRST_KEY, total, [], {})

    stretches, kept = list[Stretches](), dict[tuple[int, int], Array]()
    step = max(CACHE_BLOCK // max(positions.scored.numel(), 1), 1)
    for first in range(0, len(keys), step):
        mark = group.mark if len(keys) == 1 else group.mark.with_keys(keys[first : first + step])
        running = _running_sums(terms, mark, test)
        sums = running[..., -1]
        if positions.summed is not positions.scored:
            ends = (positions.summed == positions.scored).cummin(-1).values.sum(-1, keepdim=True)
            sums = running.gather(2, ends.expand(len(running), -1, -1))[..., 0]
        sums, numbers = sums.max(0) if len(sums) > 1 else (sums[0], torch.zeros_like(sums[0], dtype=torch.int64))
        if first == 0:
            best, highest = numbers, sums
        else:
            best, highest = torch.where(sums > highest, first + numbers, best), highest.maximum(sums)
        found = [] if search is None else search.stretches(running.cpu().numpy(), first)
        stretches += found
        if keeps_scores:
            of_stretches = (pair for some in found for pair in zip(some.rows, some.keys, strict=True))
            wanted = [*enumerate(best.tolist()), *of_stretches]
            kept |= {(k, row): running[k - first, row].diff().cpu().numpy() for row, k in wanted if k >= first}
    return Scan(best, highest, stretches, kept)


def pivots(terms: Terms, mark: Mark, piece: slice = slice(None)) -> Tensor:
    """Return the pivots `(keys, rows, length)` of a `piece` of the rows.

    A helper model adds a dimension of terms, and a format with two candidate seeds a last one of 2.
    """
    tokens, contexts = terms.tokens[None, :, piece].long(), terms.positions.contexts[None, :, piece].long()
    if terms.estimated is None:
        return mark.pivots(tokens, contexts)
    noise = mark.noise(contexts[..., None, :])
    informed = mark.scheme.informed_pivots(tokens[..., None], terms.estimated[None, :, piece, :, None], noise)
    return informed.squeeze(-1)


def _running_sums(terms: Terms, mark: Mark, test: SumTest) -> Tensor:
    """Return `(keys, rows, 1 + length)`. They add in one order whatever the padding, so no batch changes a score."""
    scored = terms.positions.scored
    rows, length = scored.shape
    running = scored.new_zeros(len(mark.keys), rows, 1 + length, dtype=torch.float64)
    step = max(CACHE_BLOCK // max(rows, 1) if scored.is_cpu else length, 1)
    for start in range(0, length if rows else 0, step):
        piece = slice(start, start + step)
        if terms.estimated is None:
            classes = None if terms.classes is None else terms.classes[:, piece, 0].long().clamp_min(0)
            scores = test.token_scores(pivots(terms, mark, piece), classes).masked_fill_(~scored[:, piece], 0)
        else:
            classes = cast("Tensor", terms.classes)[:, piece].long()
            scores = test.token_scores(pivots(terms, mark, piece), classes.clamp_min(0))
            scores = scores.masked_fill_(classes < 0, 0).sum(-1)
        running[..., 1:][..., piece] = scores.detach()
    return running.cumsum_(-1)


class _NoiseInNumpy(NamedTuple):
    hash: NativeHash
    seeds: Array

    def token_uniforms(self, tokens: Tensor) -> Tensor:
        return torch.from_numpy(self.hash.token_uniforms(self.seeds, tokens.numpy()[0]))

    def step_uniform(self) -> Tensor:
        return torch.from_numpy(self.hash.step_uniform(self.seeds))


def _sum_of_short_row(terms: Terms, mark: Mark, test: SumTest) -> Tensor | None:
    """Return the sum of the scores `(1,)`, for one row so short that calling torch costs more than the work.

    Return None for any other batch, and for any format but the native one.
    """
    ids, format = terms.tokens, mark.key
    is_short_row = ids.shape[:-1] == (1,) and 0 < ids.numel() <= SHORT_ROW
    if not (is_short_row and ids.is_cpu and ids.dtype == torch.int64) or type(format) is not NativeKey:
        return None
    # Scoring every position costs less than picking the scored ones first.
    seeds = cbc_macs([format], terms.positions.contexts.numpy())[0]
    pivots = mark.scheme.pivot(ids, _NoiseInNumpy(NativeHash(format), seeds))
    classes = None if terms.classes is None else torch.from_numpy(np.maximum(terms.classes.numpy().ravel(), 0))
    scores = test.token_scores(pivots, classes).numpy(force=True)
    return torch.from_numpy(np.where(terms.positions.scored.numpy(), scores, 0).cumsum()[-1:])

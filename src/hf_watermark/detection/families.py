"""Keys that are tested alike, so that a text is prepared once and scored under all of them together."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.devices import CACHE_BLOCK
from hf_watermark.detection.examiner import Examiner
from hf_watermark.detection.scorer import Positions, Prepared
from hf_watermark.detection.spans import Stretch, candidates, confirmed, greatest_rises
from hf_watermark.formats.base import Format
from hf_watermark.samplers.mark import Mark
from hf_watermark.stats.arrays import Array


@dataclass(frozen=True, eq=False)
class Family:
    """`keys` with their `names`, under the settings of `examiner`."""

    examiner: Examiner
    names: Sequence[str]
    keys: Sequence[Format]

    def mark(self, index: int) -> Mark:
        return replace(self.examiner.mark, format=self.keys[index])

    def best(self, prepared: Prepared) -> tuple[Tensor, Tensor]:
        """Return for each row the number of the key that scores it highest, and its `SumTest.totals` under that key.

        All keys score the same terms, so the highest score has the least p-value.
        """
        test, used = self.examiner.scorer.test, prepared.used
        totals = test.add_up(used.new_zeros(used.shape, dtype=torch.float64), used, prepared.classes)
        best, highest = totals.new_zeros(len(used), dtype=torch.int64), totals.new_full((len(used),), -torch.inf)
        rows = prepared.positions.scored.nonzero()[:, 0]
        for first, scores in self._scores(_scored_only(prepared)):
            sums, keys = scores.new_zeros(len(scores), len(used)).index_add_(1, rows, scores).max(0)
            best, highest = torch.where(sums > highest, keys + first, best), highest.maximum(sums)
        totals[:, 0] = highest
        return best, totals

    def suspects(self, prepared: Prepared, alpha: float) -> set[int]:
        """Return the key that scores a document highest, and all under which it may have a passage at `alpha`."""
        scored = _scored_only(prepared)
        count = scored.tokens.shape[1]
        if not count:
            return {0}
        test, classes, sums, found = self.examiner.scorer.test, _classes(scored), [], set[int]()
        for first, scores in self._scores(scored):
            on_host: Array = scores.cpu().numpy()
            sums.append(on_host.sum(-1))
            rises = greatest_rises(test, on_host, classes, np.array([count]))
            found.update(first + np.flatnonzero(rises >= -math.log(alpha)))
        return {int(index) for index in (*found, np.concatenate(sums).argmax())}

    def stretches(self, prepared: Prepared, alphas: Array) -> list[tuple[int, int, list[Stretch]]]:
        """Return (row, key, its marked stretches) wherever there are any. Each row is searched at its own α."""
        test, scored = self.examiner.scorer.test, _scored_only(prepared)
        counts: Array = prepared.positions.scored.sum(-1).cpu().numpy()
        rows, ends = counts.nonzero()[0], counts.cumsum()
        if not len(rows):
            return []
        classes, found = _classes(scored), {}
        for first, scores in self._scores(scored):
            on_host: Array = scores.cpu().numpy()
            keys, places = (greatest_rises(test, on_host, classes, counts[rows]) >= -np.log(alphas[rows])).nonzero()
            for key, row in zip(keys.tolist(), rows[places].tolist(), strict=True):
                own = slice(ends[row] - counts[row], ends[row])
                found[row, first + key] = candidates(test, on_host[key, own], classes[own], alphas[row])
        tested = zip(found, confirmed(test, list(found.values())), strict=True)
        return [(row, key, stretches) for (row, key), stretches in tested if stretches]

    def _scores(self, scored: Prepared) -> Iterator[tuple[int, Tensor]]:
        """Yield a key's number, and the scores `(keys, tokens)` under as many keys from it on as fit the cache."""
        scorer, count = self.examiner.scorer, scored.tokens.shape[1]
        step = max(CACHE_BLOCK // scored.tokens.numel(), 1) if count else len(self.keys)
        for first in range(0, len(self.keys), step):
            if not count:
                yield first, scored.used.double()
                return
            pivots = scorer.term_pivots(scored, self.examiner.mark.under(self.keys[first : first + step]))
            scores = scorer.test.token_scores(pivots, scored.classes)
            if scored.classes is not None:
                scores = scores.masked_fill(~scored.used, 0).view(len(scores), count, -1).sum(-1)
            yield first, scores


def _classes(scored: Prepared) -> Array:
    """Return `(tokens, terms)`, with −1 for no term."""
    kinds = torch.where(scored.used, 0 if scored.classes is None else scored.classes, -1)
    return kinds.view(scored.tokens.shape[1], -1).cpu().numpy()


def _scored_only(prepared: Prepared) -> Prepared:
    """Return the scored positions of all rows as one row."""
    scored = prepared.positions.scored

    def kept(tensor: Tensor) -> Tensor:
        return tensor[scored][None]

    def kept_terms(tensor: Tensor) -> Tensor:
        return kept(tensor.view(*scored.shape, tensor.shape[1] // max(scored.shape[1], 1))).flatten(1)

    return Prepared(
        Positions(kept(prepared.positions.contexts), kept(scored), kept(scored)),
        kept(prepared.tokens),
        None if prepared.believed is None else kept(prepared.believed),
        kept_terms(prepared.used),
        None if prepared.classes is None else kept_terms(prepared.classes),
    )

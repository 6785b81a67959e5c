"""One text's scores, token by token, for a report."""

from dataclasses import dataclass

import numpy as np

from hf_watermark._util.tensors import Array
from hf_watermark.scoring.sum_test import SumTest


@dataclass(frozen=True)
class Evidence:
    """Of the scored tokens: their characters `offsets` `(tokens, 2)`, `scores`, and `classes` `(tokens, terms)`."""

    test: SumTest
    offsets: Array
    scores: Array
    classes: Array

    def log_p_so_far(self, ends: Array) -> Array:
        """Return the log p-value of the first `ends[i]` scored tokens, for rising `ends` above 0."""
        counts = np.cumsum([self.test.count(part) for part in np.split(self.classes, ends)[:-1]], axis=0)
        return self.test.log_tail(counts, np.cumsum(self.scores)[ends - 1])

    def z_scores(self, starts: Array) -> Array:
        """Return by how many null standard deviations each block of scored tokens, from `starts[i]` on, stands out."""
        excess = self.scores - self.test.per_token(self.classes, lambda law: law.mean)
        variance = self.test.per_token(self.classes, lambda law: law.variance)
        return np.asarray(np.add.reduceat(excess, starts) / np.sqrt(np.add.reduceat(variance, starts) + 1e-12))

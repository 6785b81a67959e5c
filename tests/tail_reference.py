"""True false-positive rates by importance sampling. The estimate shares nothing with the package's tails."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import optimize, special

from hf_watermark.schemes import SCHEMES
from hf_watermark.stats.priors import assisted_test, classes_among_near_ties, contextual_test, fitted_classes
from hf_watermark.stats.theory import make_rule, sum_test

EDGES = special.expit(np.linspace(-30, 30, 3001))
EDGES[0], EDGES[-1] = 0, 1
ALPHAS = (0.05, 1e-2, 1e-4, 1e-6, 1e-9)


def null_pivots(scheme, levels):
    levels = np.clip(levels, 2.0**-53, 1 - 2.0**-53)
    return levels if scheme == "gumbel" else -np.expm1(np.log1p(-levels) / 2)


def false_positive_rate(score, log_p_of, scheme, classes, alpha, samples=40_000, seed=0, pair=False):
    """Return P(p ≤ α) under the null and its standard error, both over α.

    `score(pivots, class)` scores tensors, `log_p_of(pivots)` is the test, and `classes` lists each token's class.
    Levels are drawn from histograms tilted towards high scores, and weighted back exactly.
    """
    rng = np.random.default_rng(seed)
    edges = EDGES[::10] if pair else EDGES
    centres = torch.from_numpy(null_pivots(scheme, (edges[1:] + edges[:-1]) / 2))
    mass = np.diff(edges)
    if pair:
        centres, mass = torch.cartesian_prod(centres, centres), np.outer(mass, mass).ravel()
    kinds, counts = np.unique(classes, return_counts=True)
    values = np.stack([score(centres, int(kind)).numpy() for kind in kinds])

    def tilted(theta):
        return special.softmax(np.log(mass) + theta * values, axis=-1)

    def excess_divergence(log_theta):
        return counts @ special.rel_entr(tilted(np.exp(log_theta)), mass).sum(-1) - special.ndtri(alpha) ** 2 / 2

    log_theta = optimize.brentq(excess_divergence, -12, 35) if excess_divergence(35) > 0 else 5
    share = 0.3 / max(len(classes), 3)  # A little of the null keeps the weights bounded.
    proposals = (1 - share) * tilted(np.exp(log_theta)) + share * mass

    cells = np.empty((samples, len(classes)), int)
    log_weights = np.zeros(samples)
    for kind, count, proposal in zip(kinds, counts, proposals, strict=True):
        drawn = rng.choice(len(mass), (samples, count), p=proposal)
        cells[:, np.asarray(classes) == kind] = drawn
        log_weights += np.log(mass / proposal)[drawn].sum(-1)
    if pair:
        cells = np.stack(np.divmod(cells, len(edges) - 1), -1)
    levels = edges[cells] + np.diff(edges)[cells] * rng.random(cells.shape)
    hits = np.exp(log_weights) * (np.asarray(log_p_of(torch.from_numpy(null_pivots(scheme, levels)))) <= np.log(alpha))
    return hits.mean() / alpha, hits.std() / np.sqrt(samples) / alpha


@dataclass(frozen=True)
class Case:
    """A test whose p-values are checked. Model-assisted and contextual terms get random classes."""

    scheme: str
    rule: str = "optimal"
    delta: float | None = None
    key_b_probability: float | None = None
    assisted: bool = False

    @cached_property
    def test(self):
        if self.assisted:
            test = assisted_test(make_rule(self.scheme, "optimal", None), None)
        elif self.rule in ("contextual", "near-ties"):
            fitted = fitted_classes if self.rule == "contextual" else classes_among_near_ties
            test = contextual_test(fitted(self.scheme), SCHEMES[self.scheme].distribution)
        else:
            test = sum_test(self.scheme, self.rule, self.delta)
        return test.with_second_pivot(self.key_b_probability)

    def rate(self, length, alpha, samples):
        test = self.test
        classes = np.random.default_rng(length).integers(test.num_classes, size=length)

        def score(pivots, kind):
            return test.token_scores(pivots, torch.tensor(kind))

        def log_p_of(pivots):
            scores = test.token_scores(pivots, torch.from_numpy(classes) if test.num_classes > 1 else None)
            counts = np.bincount(classes, minlength=test.num_classes)
            return test.log_tail(np.tile(counts, (len(pivots), 1)), scores.sum(-1).numpy())

        return false_positive_rate(
            score, log_p_of, self.scheme, classes, alpha, samples, pair=self.key_b_probability is not None
        )


CASES = {
    **{f"gumbel optimal {delta}": Case("gumbel", delta=delta) for delta in (None, 0.001, 0.005, 0.1, 0.5, 0.7, 0.99)},
    **{f"gumbel {rule}": Case("gumbel", rule) for rule in ("aaronson", "log", "indicator")},
    **{f"inverse optimal {delta}": Case("inverse", delta=delta) for delta in (None, 0.001, 0.1, 0.5, 0.95)},
    "inverse negative": Case("inverse", "negative"),
    **{
        f"two keys {rule}": Case("gumbel", rule, key_b_probability=0.1)
        for rule in ("optimal", "aaronson", "log", "indicator")
    },
    "two keys optimal 0.005": Case("gumbel", delta=0.005, key_b_probability=0.5),
    "gumbel contextual": Case("gumbel", "contextual"),
    "inverse contextual": Case("inverse", "contextual"),
    "gumbel near-ties": Case("gumbel", "near-ties"),
    "inverse near-ties": Case("inverse", "near-ties"),
    "gumbel assisted": Case("gumbel", assisted=True),
    "inverse assisted": Case("inverse", assisted=True),
}

"""The contextual rule: each class of token is scored by the log-likelihood ratio of its own law over certainties."""

from functools import cache

import torch

from hf_watermark.stats.fitted import TokenLaws
from hf_watermark.stats.pivot_law import PivotLaw
from hf_watermark.stats.priors import CERTAINTIES, UNMARKED
from hf_watermark.stats.rule import Rule
from hf_watermark.stats.tables import KNOTS, ScoreTable
from hf_watermark.stats.testing import SumTest


@cache
def contextual_test(laws: TokenLaws, law: PivotLaw, key_b_probability: float | None) -> SumTest:
    """Return the test whose score for class k is log Σ_c w_kc f_c(r), where f_c is the density ratio at certainty c."""
    counts = torch.from_numpy(laws.counts).double()
    densities = (counts / counts.sum(-1, keepdim=True)) @ law.log_ratio(KNOTS, CERTAINTIES.sigmoid()[:, None]).exp()
    table = ScoreTable(((1 - UNMARKED) * densities + UNMARKED).log())
    return SumTest(Rule(law, None), key_b_probability, table, len(counts), has_even_classes=True)

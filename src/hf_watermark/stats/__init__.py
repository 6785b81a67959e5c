"""The paper's theory: the pivots' laws, score functions, efficiency rates and planning. See `docs/theory.md`."""

from hf_watermark.stats.efficiency import efficiency_rate
from hf_watermark.stats.laws import alternative_cdf, least_favorable_distribution, null_cdf
from hf_watermark.stats.planning import choose_delta, tokens_needed
from hf_watermark.stats.rules import score_function

__all__ = [
    "alternative_cdf",
    "choose_delta",
    "efficiency_rate",
    "least_favorable_distribution",
    "null_cdf",
    "score_function",
    "tokens_needed",
]

"""The paper's theory: the pivots' distributions, score functions, efficiency rates and planning."""

from hf_watermark.stats.by_name import alternative_cdf, least_favorable_distribution, null_cdf, score_function
from hf_watermark.stats.planning import choose_delta, efficiency_rate, tokens_needed

__all__ = [
    "alternative_cdf",
    "choose_delta",
    "efficiency_rate",
    "least_favorable_distribution",
    "null_cdf",
    "score_function",
    "tokens_needed",
]

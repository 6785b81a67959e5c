from .theory import (
    alternative_cdf,
    choose_delta,
    efficiency_rate,
    least_favorable_distribution,
    null_cdf,
    score_function,
    tokens_needed,
)

__all__ = [
    "alternative_cdf",
    "choose_delta",
    "efficiency_rate",
    "least_favorable_distribution",
    "null_cdf",
    "score_function",
    "tokens_needed",
]

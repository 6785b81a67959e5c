"""Verdicts in plain words, for the terminal and the HTML report."""

import math
from collections.abc import Mapping
from typing import Any

# With fewer scored tokens, even a well-marked text is often missed.
_FEW_TOKENS = 25


def headline(found: bool, num_scored_tokens: int) -> str:
    if found:
        return "Watermark found"
    return "Too short to say" if num_scored_tokens < _FEW_TOKENS else "No watermark found"


def explanation(found: bool, num_scored_tokens: int, chance: str) -> str:
    if found:
        return f"The chance that a text written without the key shows evidence this strong is {chance}."
    if num_scored_tokens < _FEW_TOKENS:
        return f"Only {num_scored_tokens} tokens (words or parts of words) could be scored. Try a longer text."
    return f"The {num_scored_tokens:,} tokens (words or parts of words) that were scored show too little evidence."


def p_value(log_p: float) -> str:
    """Write a p-value from its logarithm, so that it is never 0."""
    if log_p > -700:
        return f"{math.exp(log_p):.2g}"
    return f"1e{math.ceil(log_p / math.log(10))}"


def odds(log_p: float) -> str:
    if log_p < math.log(1e-9):
        return "less than 1 in a billion"
    return f"about 1 in {float(f'{math.exp(-log_p):.2g}'):,.0f}"


def sampling(settings: dict[str, object]) -> str:
    return ", ".join(f"{name} {settings[name]}" for name in ("temperature", "top_k", "top_p") if settings[name])


def detection(result: Mapping[str, Any]) -> str:
    """Return a line for the fields of a `Detection`."""
    count = result["num_scored_tokens"]
    verdict = headline(result["is_watermarked"], count)
    return f"{verdict} (p = {p_value(result['log_p_value'])}, {count:,} tokens scored)"


def passages(result: Mapping[str, Any]) -> str:
    """Return the verdict of a search, and a line for each of its `spans`."""
    return headline(result["is_watermarked"], result["num_scored_tokens"]) + "".join(
        f"\n  characters {span['start']} to {span['end']} (p = {p_value(span['log_p_value'])})"
        for span in result["spans"]
    )

"""What happens to a request for greedy text, which cannot carry a watermark."""

from hf_watermark._util.validation import look_up

# Logits that are divided by less may overflow.
_LEAST_TEMPERATURE = 1e-5
_OUTCOMES = {
    "raise": "are refused",
    "sample": "are sampled at temperature 1",
    "unmarked": "get UNMARKED text",
}


def outcome(policy: str) -> str:
    """Check the `policy`, and say what it does to greedy requests."""
    return look_up(_OUTCOMES, policy, "value of greedy")


def is_greedy(temperature: float | None, top_k: int | None) -> bool:
    return top_k == 1 or (temperature is not None and 0 <= temperature < _LEAST_TEMPERATURE)


def refuse_if(policy: str) -> None:
    """Call this for a greedy request."""
    if policy == "raise":
        raise ValueError(
            "This request asks for greedy text (temperature 0, top_k 1 or no sampling), which cannot carry the "
            "watermark. Give a temperature above 0, or none."
        )

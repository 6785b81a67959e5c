"""The Hub's client and transformers report most of the Hub's refusals as a lost connection."""

_MEANINGS = {
    401: "the Hub did not accept your token",
    403: "the Hub forbids this to your token; check its permissions",
    429: "the Hub asks you to slow down",
}


def refusal(error: BaseException | None) -> str | None:
    """Return what the Hub answered, if an answer other than "not found" is among the causes of an error."""
    while error is not None:
        status = getattr(getattr(error, "response", None), "status_code", 0)
        if status in _MEANINGS or status >= 500:
            return f"{_MEANINGS.get(status, 'the Hub failed')} (HTTP {status})"
        error = error.__cause__
    return None

"""The Hub's client and transformers report most of the Hub's refusals as a lost connection."""

_MEANINGS = {
    401: "the Hub did not accept your token",
    403: "the Hub forbids this to your token; check its permissions",
    429: "the Hub asks you to slow down",
}
# By name, since the HTTP library differs between versions of the Hub's client.
_BROKEN_OFF = ("RemoteProtocolError", "ReadError", "ReadTimeout", "DecodingError")


def refusal(error: BaseException | None) -> str | None:
    """Return what the Hub answered, if that was not "not found", or say that a download broke off."""
    while error is not None:
        status = getattr(getattr(error, "response", None), "status_code", 0)
        if status in _MEANINGS or status >= 500:
            return f"{_MEANINGS.get(status, 'the Hub failed')} (HTTP {status})"
        if type(error).__name__ in _BROKEN_OFF or str(error).startswith("Consistency check failed"):
            return "the download broke off; check your connection, and try again"
        error = error.__cause__ or error.__context__
    return None

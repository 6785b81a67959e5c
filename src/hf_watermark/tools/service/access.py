"""Who is asking, what they may know and send, and how they are told no."""

import hashlib
import ipaddress
import logging
import math
import re
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

from cachetools import TTLCache
from starlette.requests import Request

from hf_watermark._util.decoding import decode
from hf_watermark.keys import can_be_guessed
from hf_watermark.tools.readers.rows import MIB

logger = logging.getLogger(__name__)

MAX_TEXTS = 256


@dataclass(frozen=True)
class Limits:
    """`rate` counts one client's requests a minute, and `queue` all requests that have been let in and not answered."""

    max_bytes: int = 10 * MIB
    max_characters: int = 1_000_000
    rate: int = 10
    queue: int = 256
    seconds: float = 30

    @property
    def max_unpacked(self) -> int:
        """Prose shrinks to about a third, so an archive of it at the limit still fits."""
        return 4 * self.max_bytes

    @property
    def max_bytes_to_verify(self) -> int:
        """The largest file in Base64, and room for the largest receipt."""
        return 4 * self.max_bytes // 3 + MIB

    @property
    def large_queue(self) -> int:
        """For each audience. Large requests cannot take all places, or all memory."""
        return max(self.queue // 8, 1)

    @property
    def public_queue(self) -> int:
        """The rest is kept for experts."""
        return self.queue - self.queue // 4


class Refusal(Exception):
    """An answer other than 200. Its message never quotes a text."""

    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, headers


def refusal_for(error: Exception) -> Refusal:
    """Any other error is logged by its type and place alone, since its message may quote the text."""
    if isinstance(error, Refusal):
        return error
    place = traceback.extract_tb(error.__traceback__)[-1]
    logger.error("Error: a request failed with %s at %s:%s.", type(error).__name__, place.filename, place.lineno)
    return Refusal(500, "The service failed on this request.")


Audience = Literal["expert", "public"]

_MINUTE = 60
_CLIENTS_REMEMBERED = 100_000
_FORWARDING = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip", "via")
_BEARER = {"WWW-Authenticate": "Bearer"}
# For clients whose `Authorization` belongs to a proxy.
_TOKEN_HEADER = "x-watermark-token"
_TOKEN_LINE = re.compile(r"(?P<secret>[!-~]+)(\s+name=(?P<name>[\w.@-]{1,64}))?(?P<metrics>\s+only=metrics)?")
_UNNAMED = "unnamed"


class Token(NamedTuple):
    """What is known of an access token's holder."""

    name: str = _UNNAMED
    only_metrics: bool = False


class Caller(NamedTuple):
    audience: Audience
    token_name: str | None = None


def read_tokens(path: Path) -> dict[str, Token]:
    """Return the tokens of a file with one a line. The path stays out of the messages: it may be a token itself."""
    try:
        lines = decode(path.read_bytes(), strict_utf8=True).text.splitlines()
    except OSError as error:
        raise ValueError(f"Cannot read the file given to --token-file: {error.strerror}.") from None
    except ValueError:
        raise ValueError("The file given to --token-file must be UTF-8 or UTF-16 text.") from None
    tokens = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line[0] == "#":
            continue
        if not (match := _TOKEN_LINE.fullmatch(line)):
            raise ValueError(
                f"Line {number} of --token-file must hold one token alone, of ASCII without spaces. It may be followed "
                "by name=NAME, and then by only=metrics."
            )
        if can_be_guessed(match["secret"]):
            raise ValueError(
                f"The token on line {number} of --token-file is short or repeats itself, so it can be guessed. Make "
                "one with `hf-watermark keygen`."
            )
        tokens[match["secret"]] = Token(match["name"] or _UNNAMED, bool(match["metrics"]))
    if not tokens:
        raise ValueError("The file given to --token-file holds no token. `hf-watermark keygen` makes one.")
    return tokens


@lru_cache(maxsize=16)
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class RateLimit:
    """Lets each client make `rate` requests in the minute that its first one starts."""

    def __init__(self, rate: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._rate, self._clock = rate, clock
        self._windows = TTLCache[str, _Window](_CLIENTS_REMEMBERED, _MINUTE, clock)

    def count(self, address: str) -> None:
        client, now = _client(address), self._clock()
        window = self._windows.get(client)
        if window is None:
            window = self._windows[client] = _Window(now + _MINUTE)
        window.requests += 1
        if window.requests > self._rate:
            wait = max(math.ceil(window.end - now), 1)
            message = f"The limit is {self._rate} requests a minute. Try again in {wait} seconds."
            raise Refusal(429, message, {"Retry-After": str(wait)})


class Access:
    """With no tokens and no public, the service is for this machine alone, whose users are all experts."""

    def __init__(self, tokens: Mapping[str, Token], *, public: bool, rate: RateLimit) -> None:
        # Looking up a digest takes no longer for a guess that is nearly right.
        self._tokens = {_digest(secret): token for secret, token in tokens.items()}
        self._rate = rate
        self.is_public, self.has_tokens = public, bool(self._tokens)

    @property
    def is_local(self) -> bool:
        return not (self.is_public or self.has_tokens)

    def check_route(self, request: Request) -> None:
        """Keep a local service from another site whose name leads here, and from a proxy in front of it."""
        if not self.is_local:
            return
        headers = request.headers
        names = [
            f"//{headers.get('host', '')}",
            *(headers[name] for name in ("origin", "referer") if name in headers and request.method == "POST"),
        ]
        # With no options, nginx adds no header and names us as the host. It shows only by its old HTTP.
        is_forwarded = request.scope.get("http_version") == "1.0" or any(map(headers.__contains__, _FORWARDING))
        if is_forwarded or not all(is_loopback(_host_in(name)) for name in names):
            raise Refusal(
                403,
                "This service answers only at localhost, over HTTP/1.1. For others, and behind a proxy, it needs "
                "--token-file or --public.",
            )

    def caller(self, request: Request, *, experts_only: bool = False, for_metrics: bool = False) -> Caller:
        """Wrong tokens count against the rate limit too."""
        _check_site(request)
        if self.is_local:
            return Caller("expert")
        given = _token_in(request)
        if given is not None and (token := self._tokens.get(_digest(given))):
            if token.only_metrics and not for_metrics:
                raise Refusal(403, "This access token may only read the metrics.")
            return Caller("expert", token.name)
        if given is None and (experts_only or for_metrics or not self.is_public):
            raise Refusal(401, "This needs an access token, sent as `Authorization: Bearer TOKEN`.", _BEARER)
        self._rate.count(request.client.host if request.client else "")
        if given is not None:
            raise Refusal(401, "The access token is not valid.", _BEARER)
        return Caller("public")


@dataclass(slots=True)
class _Window:
    end: float
    requests: int = 0


def _check_site(request: Request) -> None:
    """A browser says which page sends a request. Older ones give only its origin."""
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    # A proxy may pass the host on without its port.
    hosts = (origin or "").partition("://")[2], re.sub(r":\d+$", "", (origin or "").partition("://")[2])
    is_own = origin is None or request.headers.get("host") in hosts
    if not (is_own if site is None else site in ("same-origin", "none")):
        raise Refusal(403, "Pages of other sites may not use this service.")


def _host_in(url: str) -> str:
    with suppress(ValueError):
        if "@" not in (parts := urlsplit(url)).netloc:
            return parts.hostname or ""
    return ""


def _token_in(request: Request) -> str | None:
    """Basic authentication is a proxy's own."""
    if (token := request.headers.get(_TOKEN_HEADER)) is not None:
        return token.strip()
    scheme, _, token = request.headers.get("authorization", "basic").partition(" ")
    return None if scheme.lower() == "basic" else token.strip() * (scheme.lower() == "bearer")


def _client(address: str) -> str:
    """One subscriber has a whole /64 of IPv6 addresses."""
    try:
        ip = ipaddress.ip_address(address)
    except ValueError:
        return "unknown"
    if isinstance(ip, ipaddress.IPv6Address):
        return str(ip.ipv4_mapped or ip.packed[:8].hex())
    return address


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()

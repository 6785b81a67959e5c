"""Who is asking, and what they may know."""

import hashlib
import ipaddress
import math
import re
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal

from cachetools import TTLCache
from starlette.requests import Request

from hf_watermark.readers.decoding import decode
from hf_watermark.service.limits import Refusal

Audience = Literal["expert", "public"]

_SHORT_TOKEN = 16
_MINUTE = 60
_CLIENTS_REMEMBERED = 100_000
_FORWARDING = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip", "via")
_BEARER = {"WWW-Authenticate": "Bearer"}


def read_tokens(path: Path) -> list[str]:
    """Return the tokens of a file with one a line. The path stays out of the messages: it may be a token itself."""
    try:
        lines = decode(path.read_bytes(), strict_utf8=True).text.splitlines()
    except OSError as error:
        raise ValueError(f"Cannot read the file given to --token-file: {error.strerror}.") from None
    except ValueError:
        raise ValueError("The file given to --token-file must be UTF-8 or UTF-16 text.") from None
    tokens = {number: token for number, line in enumerate(lines, 1) if (token := line.strip()) and token[0] != "#"}
    for number, token in tokens.items():
        if not re.fullmatch("[!-~]+", token):
            raise ValueError(f"Line {number} of --token-file must hold one token alone, of ASCII without spaces.")
        if len(token) < _SHORT_TOKEN:
            warnings.warn(
                f"The token on line {number} is short enough to guess. `keygen` makes good ones.", stacklevel=1
            )
    if not tokens:
        raise ValueError("The file given to --token-file holds no token. `hf-watermark keygen` makes one.")
    return list(tokens.values())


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

    def __init__(self, tokens: Iterable[str], *, public: bool, rate: RateLimit) -> None:
        # Looking up a digest takes no longer for a guess that is nearly right.
        self._digests = frozenset(map(_digest, tokens))
        self._rate = rate
        self.is_public, self.has_tokens = public, bool(self._digests)

    @property
    def is_local(self) -> bool:
        return not (self.is_public or self.has_tokens)

    def check_route(self, request: Request) -> None:
        """Keep a local service from another site whose name leads here, and from a proxy in front of it."""
        if not self.is_local:
            return
        host = re.fullmatch(r"\[(.*)\](?::\d+)?|([^:]*)(?::\d+)?", request.headers.get("host", ""))
        if not (host and is_loopback(host[1] or host[2] or "")) or any(map(request.headers.__contains__, _FORWARDING)):
            raise Refusal(403, "This service answers only at localhost. For others, it needs --token-file or --public.")

    def audience(self, request: Request, *, experts_only: bool = False) -> Audience:
        """Wrong tokens count against the rate limit too."""
        _check_site(request)
        given = request.headers.get("authorization")
        scheme, _, token = (given or "").partition(" ")
        if self.is_local or (scheme.lower() == "bearer" and _digest(token.strip()) in self._digests):
            return "expert"
        if given is None and (experts_only or not self.is_public):
            raise Refusal(401, "This needs an access token, sent as `Authorization: Bearer TOKEN`.", _BEARER)
        self._rate.count(request.client.host if request.client else "")
        if given is not None:
            raise Refusal(401, "The access token is not valid.", _BEARER)
        return "public"


@dataclass(slots=True)
class _Window:
    end: float
    requests: int = 0


def _check_site(request: Request) -> None:
    """A browser says which page sends a request. Older ones give only its origin."""
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    is_own = origin is None or origin.partition("://")[2] == request.headers.get("host")
    if not (is_own if site is None else site in ("same-origin", "none")):
        raise Refusal(403, "Pages of other sites may not use this service.")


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

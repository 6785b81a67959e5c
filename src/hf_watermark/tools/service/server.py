"""What outlives a reload: the socket, the process and its metrics."""

import gc
import ipaddress
import os
import signal
import socket
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

import uvicorn
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest
from starlette.types import ASGIApp, Receive, Scope, Send

from hf_watermark._util.hangups import Hangups
from hf_watermark.tools.service.access import Access, is_loopback

# A short request takes the interpreter back from a long one some hundred times, and waits this long each time.
_SWITCH_SECONDS = 0.0005


def bind(host: str, port: int, access: Access) -> socket.socket:
    """Take the address now, so that a mistake need not wait for the detector. It listens only once that is ready."""
    try:
        addresses = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        family, socket_type, protocol, _, address = min(addresses, key=lambda candidate: candidate[0] != socket.AF_INET)
        if access.is_local and not is_loopback(str(address[0])):
            raise ValueError(
                f"Others can reach {host!r}, and full results help a forger. Pass --token-file to give them to holders "
                "of a token, --public to give everyone the verdict alone, or both."
            )
        listener = socket.socket(family, socket_type, protocol)
        if os.name == "posix":  # On Windows this would let another program take the port.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except OSError as error:
        raise ValueError(f"Cannot listen on {host!r}, port {port}: {error.strerror}.") from None
    return listener


def check_proxies(proxies: Sequence[str], access: Access) -> None:
    if proxies and access.is_local:
        raise ValueError("Behind a proxy, others can reach the service. Pass --token-file or --public too.")
    for proxy in proxies:
        try:
            ipaddress.ip_network(proxy)
        except ValueError:
            raise ValueError(
                f"--trusted-proxy takes an IP address or a network like 10.0.0.0/8, got {proxy!r}."
            ) from None


class _Reloadable:
    """Passes each request to the newest app. One that is in flight stays with the app that took it."""

    def __init__(self, build: Callable[[], ASGIApp], tell: Callable[[str], None]) -> None:
        self._build, self._tell, self._app = build, tell, build()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app(scope, receive, send)

    def reload(self) -> None:
        try:
            self._app = self._build()
        except Exception as error:
            cause = error if isinstance(error, ValueError | OSError) else type(error).__name__
            self._tell(f"Error: nothing was reloaded, and the old tokens and keys stay in use. {cause}")
        else:
            # An app is full of cycles, and may hold a helper model. Left alone, each reload would add one.
            gc.unfreeze()
            gc.collect()
            gc.freeze()
            self._tell("Reloaded the tokens and the keys.")


def run(
    build: Callable[[], ASGIApp],
    listener: socket.socket,
    proxies: Sequence[str],
    hangups: Hangups,
    tell: Callable[[str], None],
) -> None:
    """Serve until a signal, and then finish the requests in flight. SIGHUP builds the app anew."""
    app = _Reloadable(build, tell)
    # The access log would show whatever a client puts in a URL.
    config = uvicorn.Config(
        app,
        http="h11",  # Where httptools is installed it would be used, and it sets no limit on headers.
        ws="none",
        lifespan="off",  # It would keep the first app alive.
        log_level="warning",
        access_log=False,
        server_header=False,
        proxy_headers=bool(proxies),
        forwarded_allow_ips=list(proxies),
    )
    server = uvicorn.Server(config)
    # Uvicorn passes a signal on once it has stopped, and that is no failure.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, server.handle_exit)
    with suppress(ImportError):  # A core dump would hold keys and texts. Windows writes none.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.freeze()
    gc.set_threshold(10_000)

    listener.listen(config.backlog)
    host, port = listener.getsockname()[:2]
    tell(f"Serving on http://{f'[{host}]' if ':' in host else host}:{port}/ until Ctrl-C.")
    hangups.after_each(app.reload)
    server.run([listener])
    gc.unfreeze()  # Or Triton, if a helper has loaded it, prints a page about leaks at exit.


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter("hf_watermark_requests", "Requests to detect.", ["status"], registry=registry)
        self.verdicts = Counter("hf_watermark_verdicts", "Verdicts.", ["audience", "is_watermarked"], registry=registry)
        self.by_token = Counter(
            "hf_watermark_token_texts", "Texts, by the name of the token.", ["token"], registry=registry
        )
        self.seconds = Histogram("hf_watermark_request_seconds", "Time to a verdict.", registry=registry)
        self.batches = Histogram(
            "hf_watermark_batch_size", "Texts scored together.", buckets=[1, 2, 4, 8, 16, 32, 64], registry=registry
        )
        self.queued = Gauge("hf_watermark_queued_requests", "Requests let in and not answered.", registry=registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

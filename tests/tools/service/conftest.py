import contextlib
import socket
import threading

import httpx
import pytest
import uvicorn

from hf_watermark import Detector, Watermark
from hf_watermark.tools.service.access import Access, Limits, RateLimit, Token
from hf_watermark.tools.service.app import create_app
from hf_watermark.tools.service.receipts import SigningKeys
from tests.helpers import KEY, words


@pytest.fixture(scope="session")
def detector(tokenizer):
    return Detector(Watermark(KEY), tokenizer)


@pytest.fixture(scope="session")
def marked(tokenizer):
    return words(tokenizer, 80, Watermark(KEY), seed=1)


@pytest.fixture
def service(detector, tmp_path):
    """Start a service on loopback, in a thread. Returns a client of it."""
    with contextlib.ExitStack() as stack:

        def start(tokens=(), public=False, detector=detector, root_path="", **limits):
            limits = Limits(**limits)
            access = Access(
                tokens if isinstance(tokens, dict) else dict.fromkeys(tokens, Token()),
                public=public,
                rate=RateLimit(limits.rate),
            )
            app = create_app(
                detector.__wrapped__,
                SigningKeys.open(tmp_path / "signing.key"),
                "Example <b>",
                access,
                limits,
                provider="Acme <i>",
                root_path=root_path,
            )
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            server = uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False, proxy_headers=False))
            thread = threading.Thread(target=server.run, args=([listener],))
            url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            thread.start()
            stack.callback(thread.join)
            stack.callback(setattr, server, "should_exit", True)
            return stack.enter_context(httpx.Client(base_url=url, timeout=120, trust_env=False))

        yield start

"""The service behind a real nginx."""

import contextlib

import httpx
import pytest

from tests.helpers import ROOT
from tests.nginx import nginx_with
from tests.tools.service.helpers import EXPERT, TOKEN, ask, claims_of, upload

EXAMPLE = (ROOT / "examples" / "deploy" / "nginx.conf").read_text()
pytestmark = pytest.mark.full


@pytest.fixture
def nginx(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(servers, prefix=""):
            port = stack.enter_context(nginx_with(servers, tmp_path))
            return stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{port}{prefix}", trust_env=False))

        yield start


def test_the_example_serves_two_replicas_under_a_prefix(nginx, service, marked):
    replicas = [service([TOKEN], public=True, root_path="/check") for _ in range(2)]
    ports = [str(replica.base_url.port) for replica in replicas]
    client = nginx(EXAMPLE.replace("8001", ports[0]).replace("8002", ports[1]), "/check")
    origin = {"Origin": str(client.base_url).removesuffix("/check/")}
    replies = [ask(client, marked, **origin).json() for _ in range(4)]
    assert all(claims_of(reply, client)["is_watermarked"] and "p_value" not in reply for reply in replies)
    assert all('is_watermarked="true"' in replica.get("/metrics", headers=EXPERT).text for replica in replicas)
    assert "p_value" in upload(client, "a.txt", marked.encode() + b" " * 100_000, **EXPERT).json()
    assert client.get("/openapi.json").json()["servers"] == [{"url": "/check"}]
    assert client.get("/service.js").is_success
    assert client.get(origin["Origin"] + "/check").headers["location"] == "/check/"


def test_a_bare_proxy_makes_nobody_an_expert(nginx, service, marked):
    local = service()
    client = nginx(f"server {{ listen 127.0.0.1:8080; location / {{ proxy_pass {local.base_url}; }} }}")
    assert (ask(local, marked).status_code, ask(client, marked).status_code) == (200, 403)

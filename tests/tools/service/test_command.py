"""`serve` as a process of its own."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import time

import httpx
import pytest
import uvicorn

from tests import documents
from tests.helpers import KEY
from tests.tools.service.helpers import EXPERT, TOKEN, ask, let_in, status_on, upload

# Reports every file that is opened for writing, however briefly. A spooled upload has no name to be found by.
WATCHED = """
import os, sys
from hf_watermark.tools.cli.app import main
def watch(event, arguments):
    if event == "open" and not isinstance(arguments[0], int) and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        print("WRITES", arguments[0], file=sys.stderr)
sys.addaudithook(watch)
main()
"""


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--host", "0.0.0.0"], "--token-file"),
        (["--host", ""], "--token-file"),
        (["--trusted-proxy", "127.0.0.1"], "--token-file"),
        (["--public", "--trusted-proxy", "*"], "an IP address"),
        (["--token-file", TOKEN], "Cannot read"),
    ],
)
def test_it_refuses_to_start_unguarded(cli, options, cause):
    status, _, err = cli("serve", "--port", 0, *options)
    assert (status, cause in err, TOKEN in err) == (2, True, False)


def test_the_parser_of_requests_is_the_one_that_limits_headers(cli, model_folder, monkeypatch):
    """Left to itself, uvicorn takes any faster one that is installed."""
    configs = []
    monkeypatch.setattr(uvicorn, "Config", lambda *_, **options: configs.append(options) or 1 / 0)
    cli("serve", "--tokenizer", model_folder, "--port", 0, "--signing-key", "signing.key")
    assert [options["http"] for options in configs] == ["h11"]


def test_a_port_in_use_is_named(cli):
    with socket.create_server(("127.0.0.1", 0)) as other:
        status, _, err = cli("serve", "--port", other.getsockname()[1])
    assert (status, "in use" in err) == (2, True)


@pytest.mark.full
def test_nothing_is_kept_a_proxy_is_believed_and_stopping_finishes_requests(model_folder, marked, tmp_path):
    (tmp_path / "tokens").write_text(TOKEN)
    options = "--port 0 --token-file tokens --public --rate-limit 2 --trusted-proxy 127.0.0.1 --signing-key signing.key"
    command = [sys.executable, "-B", "-c", WATCHED, "serve", "--tokenizer", model_folder, *options.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    private = "Zanzibar"
    with (
        subprocess.Popen(command, cwd=tmp_path, start_new_session=True, **pipes) as server,
        contextlib.ExitStack() as end,
    ):
        end.callback(server.kill)
        url = next(found[0] for line in server.stdout if (found := re.search(r"http://\S+", line)))
        client = end.enter_context(httpx.Client(base_url=url, timeout=120, trust_env=False))
        forwarded = [ask(client, private, **{"X-Forwarded-For": f"192.0.2.9, 192.0.2.{n}"}) for n in (1, 1, 1, 2)]
        assert [response.status_code for response in forwarded] == [200, 200, 429, 200]

        form = {"Content-Type": "multipart/form-data; boundary=a"} | EXPERT
        part = (
            f'--a\r\nContent-Disposition: form-data; name="{private}"\r\nContent-Transfer-Encoding: {private}\r\n\r\n'
        )
        refused = [
            client.post("/v1/detect", content=part, headers=form),
            client.get(f"/{private}?token={TOKEN}"),
            ask(client, private, Authorization=f"Bearer {private}"),
            upload(client, f"{private}.docx", private.encode(), **EXPERT),
        ]
        assert [response.status_code for response in refused] == [422, 404, 401, 422]
        large = documents.web_page(private + marked) + b"<!--" + b" " * 2**22 + b"-->"
        for name, content in {
            "html": large,
            "eml": documents.mail(marked),
            "txt": f"é{marked}".encode("cp1252"),
        }.items():
            assert upload(client, f"{private}.{name}", content, **EXPERT).json()["is_watermarked"]
        metrics = client.get("/metrics", headers=EXPERT).text

        with let_in(client, 11) as connection:
            os.killpg(server.pid, signal.SIGTERM)
            with contextlib.suppress(httpx.TransportError):
                while client.get("/healthz").is_success:
                    time.sleep(0.05)
            connection.sendall(b'{"text":""}')
            assert status_on(connection) == 200
        logged = server.stdout.read()
        assert server.wait(60) == 0

    assert [line for line in logged.splitlines() if line != f"WRITES {os.devnull}"] == []
    files = [path.read_text() for path in tmp_path.iterdir() if path.name != "tokens"]
    kept = "".join([metrics, *files, *(response.text for response in refused)])
    assert [secret for secret in (private, TOKEN, KEY, marked[:30]) if secret in kept] == []

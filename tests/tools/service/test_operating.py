import contextlib
import gc
import json
import os
import queue
import re
import signal
import subprocess
import sys
import weakref
from pathlib import Path

import httpx
import pytest

from hf_watermark import Detector, Watermark
from hf_watermark.detection import pipeline
from hf_watermark.tools.service.access import Access, Limits, RateLimit, Token, read_tokens
from hf_watermark.tools.service.app import create_app
from hf_watermark.tools.service.receipts import SigningKeys
from hf_watermark.tools.service.server import _Reloadable
from tests.helpers import KEY, tiny_model, words
from tests.tools.service.helpers import EXPERT, TOKEN, ask, claims_of, let_in, status_on, upload, verify


def test_a_proxys_password_and_a_host_without_its_port_do_no_harm(service, marked):
    client = service([TOKEN], public=True)
    headers = {"Authorization": "Basic YTpi", "Host": "example.org", "Origin": "http://example.org:8080"}
    assert "p_value" not in ask(client, marked, **headers).raise_for_status().json()
    assert "p_value" in ask(client, marked, **headers, **{"X-Watermark-Token": TOKEN}).json()
    assert ask(client, marked, **headers | {"Origin": "http://other.org:8080"}).status_code == 403


def test_tokens_have_names_and_one_may_only_read_metrics(service, tmp_path):
    (tmp_path / "tokens").write_text(f"{TOKEN} name=legal\n{TOKEN}2  name=grafana only=metrics")
    tokens = read_tokens(tmp_path / "tokens")
    assert list(tokens.values()) == [Token("legal"), Token("grafana", only_metrics=True)]
    client, of_metrics = service(tokens), {"Authorization": f"Bearer {TOKEN}2"}
    assert [ask(client, "Words", **headers).status_code for headers in (EXPERT, of_metrics)] == [200, 403]
    assert 'token_texts_total{token="legal"} 1.0' in client.get("/metrics", headers=of_metrics).text


def test_slow_public_requests_leave_room_for_experts(service):
    client = service([TOKEN], public=True, queue=8)
    with contextlib.ExitStack() as stack:
        for size in (10**6, *[10] * 5):
            stack.enter_context(let_in(client, size))
        assert ask(client, "Words").status_code == 503
        assert upload(client, "a.txt", b"Words", **EXPERT).status_code == 200


def test_experts_send_many_texts_at_once(service, marked):
    client, body = service([TOKEN], public=True), {"texts": ["Words", {"text": marked, "prompt": "Why?"}]}
    assert client.post("/v1/detect/batch", json=body).status_code == 401
    results = client.post("/v1/detect/batch", json=body, headers=EXPERT).json()["results"]
    assert [one["log_p_value"] for one in results] == [
        ask(client, text, **EXPERT).json()["log_p_value"] for text in ("Words", marked)
    ]
    assert client.post("/v1/detect/batch", json={"texts": ["A"] * 257}, headers=EXPERT).status_code == 422


def test_a_bad_text_among_many_gets_its_own_error(service, marked, monkeypatch, caplog):
    client, real = service(max_characters=5000), pipeline.verdicts

    def failing(keys, texts, *others):
        return real(keys, texts, *others) if "Private words" not in texts else {}["Private words"]

    monkeypatch.setattr(pipeline, "verdicts", failing)
    bad = [None, {"txt": "a"}, "a" * 5001, "half a pair \ud83d", {"text": "a", "prompt": [{}]}, "Private words"]
    body = json.dumps({"texts": [marked, *bad, "Words"]})
    response = client.post("/v1/detect/batch", content=body, headers={"Content-Type": "application/json"})
    first, *failed, last = response.json()["results"]
    assert (first["is_watermarked"], last["is_watermarked"]) == (True, False)
    assert [result["status"] for result in failed] == [422, 422, 413, 422, 422, 500]
    assert all(list(result) == ["error", "status"] for result in failed)
    assert "KeyError" in caplog.text and "Private" not in response.text + caplog.text


def test_a_prompt_reaches_the_helper_and_the_receipt(service, chat_tokenizer, model, marked):
    detector, prompt = Detector(Watermark(KEY), chat_tokenizer, model=model), [{"role": "user", "content": "Why?"}]
    client = service(detector=detector)
    reply = client.post("/v1/detect", json={"text": marked, "prompt": prompt}).json()
    assert reply["log_p_value"] == pytest.approx(detector.analyze(marked, prompt).log_p_value)
    assert len(claims_of(reply, client)["prompt_sha256"]) == 64
    assert client.post("/v1/detect", json={"text": marked, "prompt": [{"a": 1}]}).status_code == 422


def test_info_and_the_check_of_a_receipt(service, marked):
    client = service(public=True, max_characters=5000)
    info, receipt = client.get("/v1/info").json(), ask(client, marked).json()["receipt"]
    assert (info["provider"], info["limits"]["max_characters"], ".odt" in info["formats"]) == ("Acme <i>", 5000, True)
    assert [verify(client, receipt, text.encode())["is_valid"] for text in (marked, "???>>>")] == [True, False]


def test_a_record_of_public_keys_may_be_emptied(tmp_path):
    (tmp_path / "a.key.jwks.json").write_text(json.dumps({"keys": []}))
    assert len(SigningKeys.open(tmp_path / "a.key").published) == 1


def test_the_key_is_refused_as_a_token(cli, model_folder, monkeypatch):
    Path("tokens").write_text(KEY)
    monkeypatch.setenv("HF_WATERMARK_SERVE_TOKEN_FILE", "tokens")
    status, _, err = cli("serve", "--port", 0, "--tokenizer", model_folder)
    assert status == 2 and "is the watermark's key" in err


@pytest.mark.full
def test_sighup_reloads_and_keeps_what_works(tmp_path, model_folder, tokenizer, marked):
    tokens, other = tmp_path / "tokens", {"Authorization": f"Bearer {TOKEN}2"}
    for path, content in {tokens: TOKEN, tmp_path / "a.key": KEY, tmp_path / "b.key": KEY + "2"}.items():
        path.write_text(content)
    options = ["--tokenizer", model_folder, "--token-file", tokens, "--key-file", tmp_path / "a.key"]
    command = [sys.executable, "-m", "hf_watermark", "serve", *options, "--key-file", tmp_path / "b.key"]
    environment = os.environ | {"HF_WATERMARK_SERVE_PORT": "0"}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:

        def told(start):
            return next(line for line in process.stderr if line.startswith(start))

        try:
            client = httpx.Client(base_url=re.search(r"http\S+", told("Serving"))[0], timeout=60, trust_env=False)
            assert claims_of(ask(client, marked, **EXPERT).json(), client)["name"] == "a.key"
            body = json.dumps({"text": "Words"}).encode()
            with let_in(client, len(body), f"Authorization: Bearer {TOKEN}") as in_flight:
                tokens.write_text(f"{TOKEN}2")
                (tmp_path / "b.key").write_text(KEY + "3")
                process.send_signal(signal.SIGHUP)
                told("Reloaded")
                in_flight.sendall(body)
                assert status_on(in_flight) == 200
            tokens.write_text("")
            process.send_signal(signal.SIGHUP)
            assert "holds no token" in told("Error: nothing was reloaded")
            assert ask(client, marked, **EXPERT).status_code == 401
            assert ask(client, words(tokenizer, 60, Watermark(KEY + "3")), **other).json()["name"] == "b.key"
        finally:
            process.terminate()


@pytest.mark.full
def test_sighup_during_the_start_reloads_once_the_service_is_up(tmp_path, model_folder):
    (tokens := tmp_path / "tokens").write_text(TOKEN)
    options = ["--tokenizer", model_folder, "--token-file", tokens, "--signing-key", tmp_path / "new.key", "--port=0"]
    command, environment = [sys.executable, "-m", "hf_watermark", "serve", *options], {"HF_WATERMARK_KEY": KEY}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=os.environ | environment) as process:
        try:
            # The tokens have been read by now, and the detector is yet to be loaded.
            assert process.stderr.readline().startswith("Wrote a new key")
            tokens.write_text(f"{TOKEN}2")
            process.send_signal(signal.SIGHUP)
            client = httpx.Client(base_url=re.search(r"http\S+", process.stderr.readline())[0], trust_env=False)
            assert process.stderr.readline().startswith("Reloaded")
            assert ask(client, "Words", Authorization=f"Bearer {TOKEN}2").status_code == 200
        finally:
            process.terminate()


def test_a_reload_frees_the_helper_that_it_replaces(tokenizer, tmp_path):
    helpers, told = [], queue.SimpleQueue()

    def build():
        helpers.append(weakref.ref(model := tiny_model("gpt2", vocab_size=50257, eos_token_id=50256)))
        keys = Detector(Watermark(KEY), tokenizer, model=model).__wrapped__
        access = Access({}, public=True, rate=RateLimit(1))
        return create_app(keys, SigningKeys.open(tmp_path / "signing.key"), "Example", access, Limits())

    app = _Reloadable(build, told.put)
    gc.freeze()  # As the server does when it starts.
    for _ in range(2):
        app.reload()
        assert told.get(timeout=60).startswith("Reloaded")
    assert [helper() is None for helper in helpers] == [True, True, False]

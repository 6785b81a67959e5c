"""What every server must do for many customers. Each engine's tests inherit these, and give the fixture `deployed`."""

import http.client
import re
import signal
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
from prometheus_client.parser import text_string_to_metric_families

from hf_watermark import Detector, Keyring, Watermark, derive_key
from tests.engines.servers import CHAT_MODEL, STORY
from tests.helpers import KEY, ROOT
from tests.nginx import nginx_with

NAMES, EXEMPT = ["acme", "globex", "Smith & Sons"], "coding-tool"
NEW_KEY = "the-key-that-a-reload-brings-in"
FLAGS = ["--derive-header=X-Tenant", f"--exempt={EXEMPT}", "--exempt=another", "--metrics-port=0"]
SAMPLING = {"max_tokens": 80, "temperature": 1.2, "top_p": 1.0}


def ask(server, name=None, *, stream=False, extra=None, **options):
    """Return the reply's header, and its text or the stream of it."""
    headers = {} if name is None else {"X-Tenant": name}
    options = SAMPLING | {"extra_body": server.extra | (extra or {})} | options
    raw = server.client.chat.completions.with_raw_response.create(
        model=CHAT_MODEL, messages=STORY, stream=stream, extra_headers=headers, **options
    )
    reply = raw.parse()
    if stream:
        return raw.headers["x-watermark"], (chunk.choices[0].delta.content or "" for chunk in reply if chunk.choices)
    return raw.headers["x-watermark"], reply.choices[0].message.content


def whole_answer(server, name=None, **options):
    label, text = ask(server, name, **options)
    return label, "".join(text)


def keys_in(text, tokenizer):
    """Return every key that finds the text: each secret, and each key that is derived from one."""
    keys = {(secret, None): secret for secret in (KEY, NEW_KEY)}
    keys |= {(secret, name): derive_key(secret, name) for secret in (KEY, NEW_KEY) for name in (*NAMES, EXEMPT)}
    return [whose for whose, key in keys.items() if Detector(Watermark(key), tokenizer).detect(text).p_value < 1e-9]


def metrics(server):
    url = re.search(r"Metrics are on (http://127\.0\.0\.1:\d+/metrics)", server.log.read_text())[1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
        return reply.read().decode()


def total(server, name, **labels):
    samples = (sample for family in text_string_to_metric_families(metrics(server)) for sample in family.samples)
    return sum(
        sample.value
        for sample in samples
        if sample.name == f"hf_watermark_{name}_total" and labels.items() <= sample.labels.items()
    )


def wait_for(condition):
    for _ in range(600):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("It did not happen within a minute.")


def hang_up(server, message, times=1):
    """Signal the server, and wait until each of its API processes has logged this."""
    before = server.log.read_text().count(message)
    server.process.send_signal(signal.SIGHUP)
    wait_for(lambda: server.log.read_text().count(message) >= before + times)


class CustomerTests:
    # Fields of the body with which a client might hope to choose a key or an exemption.
    FORGERIES = ({"user": EXEMPT},)

    def test_customers_at_once_are_traced_to_their_names_and_an_exempt_one_is_unmarked(self, deployed, tokenizer):
        cases = [(name, stream) for name in (*NAMES, EXEMPT) for stream in (False, True)]
        with ThreadPoolExecutor(len(cases)) as pool:
            answers = list(pool.map(lambda case: whole_answer(deployed, case[0], stream=case[1]), cases))
        ring = Keyring.derived(KEY, [*NAMES, EXEMPT], tokenizer)
        for (name, _), (label, text) in zip(cases, answers, strict=True):
            assert len(text) > 100
            if name == EXEMPT:
                assert (label, keys_in(text, tokenizer)) == ("none", [])
            else:
                assert (label, keys_in(text, tokenizer), ring.detect(text).name) == ("marked", [(KEY, name)], name)

    def test_an_exempt_customer_may_be_greedy_and_others_get_a_400(self, deployed):
        first, again = (whole_answer(deployed, EXEMPT, temperature=0, max_tokens=6) for _ in range(2))
        assert first == again and first[0] == "none" and first[1]
        for stream in (False, True):
            with pytest.raises(openai.BadRequestError, match="greedy") as refusal:
                ask(deployed, "acme", temperature=0, stream=stream)
            assert refusal.value.response.headers["x-watermark"] == "none"

    def test_the_body_chooses_no_key(self, deployed, tokenizer):
        with ThreadPoolExecutor(4) as pool:
            answers = pool.map(lambda fields: whole_answer(deployed, "acme", extra=fields), self.FORGERIES)
        assert all((label, keys_in(text, tokenizer)) == ("marked", [(KEY, "acme")]) for label, text in answers)

    @pytest.mark.parametrize("values", [[], [""], ["acme", "acme"], [f"acme, {EXEMPT}"], ["a" * 257]])
    def test_a_bad_header_gets_a_400(self, deployed, values):
        connection = http.client.HTTPConnection("127.0.0.1", deployed.client.base_url.port)
        connection.putrequest("POST", "/v1/completions")
        for value in values:
            connection.putheader("X-Tenant", value)
        connection.endheaders()
        with connection.getresponse() as reply:
            assert (reply.status, reply.headers["x-watermark"]) == (400, "none") and b"X-Tenant" in reply.read()

    def test_the_example_gateway_names_the_customer_whatever_the_client_says(self, deployed, tokenizer, tmp_path):
        example = (ROOT / "examples" / "deploy" / "gateway.conf").read_text()
        with nginx_with(example.replace("8001", str(deployed.client.base_url.port)), tmp_path) as port:

            def with_key(owner):
                url, api_key = f"http://127.0.0.1:{port}/v1", f"replace-with-the-key-of-{owner}"
                return deployed._replace(client=deployed.client.copy(base_url=url, api_key=api_key))

            label, text = whole_answer(with_key("globex"), EXEMPT, stream=True)
            assert (label, keys_in(text, tokenizer)) == ("marked", [(KEY, "globex")])
            assert whole_answer(with_key("the-coding-tool"), max_tokens=2)[0] == "none"
            with pytest.raises(openai.AuthenticationError):
                ask(with_key("nobody"), "acme")

    def test_the_metrics_count_requests_and_find_a_sample(self, deployed):
        series = [("marked", "0.5-to-1"), ("exempt", "1-or-more"), ("refused", "unknown")]

        def counts():
            return [total(deployed, "model_requests", outcome=outcome, temperature=band) for outcome, band in series]

        before = counts()
        for name, temperature in [("acme", 0.7), ("globex", 0.5), (EXEMPT, 1.2)]:
            whole_answer(deployed, name, max_tokens=2, temperature=temperature)
        with pytest.raises(openai.BadRequestError):
            ask(deployed)
        wait_for(lambda: [now - then for now, then in zip(counts(), before, strict=True)] == [2, 1, 1])

        def ask_until_one_is_found():
            if not total(deployed, "found_answers", outcome="marked"):
                with ThreadPoolExecutor(4) as pool:
                    list(pool.map(lambda stream: whole_answer(deployed, "acme", stream=stream), [False, True] * 2))
            return total(deployed, "found_answers", outcome="marked")

        assert any(ask_until_one_is_found() for _ in range(30))
        assert not any(name in metrics(deployed) for name in NAMES)

    def test_it_shows_no_key(self, deployed):
        assert "Each request's key is derived from its header X-Tenant" in deployed.log.read_text()
        assert not deployed.shows_the_key() and derive_key(KEY, "acme") not in deployed.log.read_text()


class ReloadTests:
    """`deployed` has its key in the file `key` beside its log. This test changes that, so it comes last."""

    def test_a_reload_under_load_loses_no_request(self, deployed, tokenizer):
        file, processes = deployed.log.with_name("key"), deployed.num_processes
        file.write_text("half a k")
        hang_up(deployed, "the old key stays in use. The key has fewer than 16 characters", processes)
        _, in_flight = ask(deployed, "acme", stream=True, max_tokens=90)
        opening = next(filter(None, in_flight))
        with ThreadPoolExecutor(3) as pool:
            load = [
                pool.submit(whole_answer, deployed, name, stream=stream) for name in NAMES for stream in (False, True)
            ]
            file.write_text(NEW_KEY)
            hang_up(deployed, "New requests get the new one", processes)
            after = pool.submit(whole_answer, deployed, "globex")
            assert keys_in(opening + "".join(in_flight), tokenizer) == [(KEY, "acme")]
        for name, request in zip([name for name in NAMES for _ in range(2)], load, strict=True):
            assert keys_in(request.result()[1], tokenizer) in ([(KEY, name)], [(NEW_KEY, name)])
        assert keys_in(after.result()[1], tokenizer) == [(NEW_KEY, "globex")]
        assert NEW_KEY not in deployed.log.read_text()

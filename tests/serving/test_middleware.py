"""The middleware around a small engine of our own. `tests/engines` has it around the real ones."""

import asyncio
import gc
import json
import time
import tracemalloc

import httpx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hf_watermark import GumbelMaxSampler, Watermark, derive_key
from hf_watermark.detection.config import DetectorConfig
from hf_watermark.engines import monitor
from hf_watermark.engines.middleware import Middleware, required_request
from hf_watermark.engines.monitor import Counts, MetricsAddress, Monitor, answer_in
from hf_watermark.engines.serving import Customers, Serving
from hf_watermark.generation.mark import mark_of
from hf_watermark.keys import GivenKey
from tests.helpers import KEY

CUSTOMERS = Customers("X-Tenant", frozenset({"tool"}))


def serving_of(policy=None, customers=CUSTOMERS, key=KEY, **settings):
    return Serving.of(DetectorConfig.of(settings), GivenKey(key), policy, customers)


async def engine(scope, receive, send):
    """Like llama.cpp's server, it begins a stream before it looks at the request. Its tokens are numbers."""
    body = json.loads((await receive())["body"] or "{}")
    await send({"type": "http.response.start", "status": 200, "headers": [(b"content-type", b"text/event-stream")]})
    await send({"type": "http.response.body", "body": b": ping\n\n", "more_body": True})
    if body.get("fails") == "at once":
        raise RuntimeError
    if body:
        required_request().use_tokenizer(lambda text: list(map(int, text.split())))
        required_request().decide(body)
        for event in [{"choices": [{"text": body.get("text", "")}]}, *[{"error": "no"}] * ("fails" in body)]:
            await send(
                {"type": "http.response.body", "body": f"data: {json.dumps(event)}\n\n".encode(), "more_body": True}
            )
    await send({"type": "http.response.body", "body": b""})


def call(app, method="POST", names=("acme",), **body):
    async def ask():
        transport = httpx.ASGITransport(app, raise_app_exceptions=False)
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            headers = [("X-Tenant", name) for name in names]
            return await client.request(method, "/v1/completions", json=body, headers=headers)

    return asyncio.run(ask())


def counted(counts):
    samples = (sample for family in counts.collect() for sample in family.samples)
    return {(sample.name.split("_")[2], *sample.labels.values()): sample.value for sample in samples if sample.value}


@pytest.mark.parametrize(
    ("settings", "name", "body", "status", "label", "series"),
    [
        ({}, "acme", {"temperature": 0.7}, 200, "marked", ("marked", "0.5-to-1")),
        ({}, "acme", {"temperature": 0.3}, 200, "weak", ("weak", "below-0.5")),
        ({}, "acme", {"temperature": 1, "top_p": 0.1}, 200, "weak", ("weak", "below-0.5")),
        ({"near_ties": 0.3}, "acme", {"temperature": 0.7, "top_p": 0.3}, 200, "near-ties", ("near-ties", "below-0.5")),
        ({}, "acme", {"temperature": 1, "text": 'data: {"error"'}, 200, "marked", ("marked", "1-or-more")),
        ({}, "acme", {"top_k": 1}, 400, "none", ("refused", "unknown")),
        ({}, "tool", {"top_k": 1}, 200, "none", ("exempt", "greedy")),
        ({}, "Tool", {"top_k": 50}, 200, "marked", ("marked", "1-or-more")),
        ({"policy": "sample"}, "acme", {"temperature": 0}, 200, "near-ties", ("near-ties", "greedy")),
        ({"policy": "unmarked"}, "acme", {"temperature": 0}, 200, "none", ("greedy-unmarked", "greedy")),
        ({"near_ties": 0.3}, "acme", {"temperature": 0}, 200, "near-ties", ("near-ties", "greedy")),
        ({"near_ties": 0.3}, "tool", {"temperature": 0.2}, 200, "none", ("exempt", "below-0.5")),
        ({"customers": None}, "tool", {"temperature": 1}, 200, "marked", ("marked", "1-or-more")),
        ({}, "acme", {"fails": "at once"}, 500, "none", ("failed", "unknown")),
        ({}, "acme", {"fails": "later"}, 200, "marked", ("failed", "1-or-more")),
    ],
)
def test_the_header_and_the_count_say_what_was_done(settings, name, body, status, label, series):
    serving, counts = serving_of(**settings), Counts()
    reply = call(Middleware(engine, lambda: serving, Monitor(counts)), names=[name], **body)
    assert (reply.status_code, reply.headers["x-watermark"]) == (status, label)
    assert counted(counts) == {("model", *series): 1}
    assert status != 400 or "greedy" in reply.json()["error"]["message"]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ([], "is missing"),
        (["acme", "acme"], "is repeated"),
        ([" "], "from 1 to 256 bytes"),
        (["é".encode() * 129], "from 1 to 256 bytes"),
        (["acme, tool"], "no comma"),
        ([b"M\xfcller"], "UTF-8"),
        (["a\x1b[2J"], "control character"),
        (["cafe\u0301".encode()], "composed"),
        (["acme\u00a0".encode()], "white space"),
    ],
)
def test_a_bad_header_gets_a_400_before_the_engine_sees_the_request(names, cause):
    reply = call(Middleware(None, serving_of), names=names, temperature=1)
    assert (reply.status_code, reply.headers["x-watermark"]) == (400, "none")
    assert cause in reply.json()["error"]["message"]


def test_a_request_without_a_customer_can_check_health_but_not_generate():
    app = Middleware(engine, serving_of)
    assert call(app, "GET", []).is_success and "choices" not in call(app, "GET", [], temperature=1).text
    sent = []

    async def send(message):
        sent.append(message["type"])

    asyncio.run(app({"type": "websocket", "headers": []}, None, send))
    assert sent == ["websocket.close"]


@pytest.mark.filterwarnings("ignore:The name")
@given(st.text(st.characters(exclude_categories=["Cc", "Cs"], exclude_characters=", "), min_size=1, max_size=60))
def test_a_customers_key_is_the_derived_one(name):
    customer = CUSTOMERS.name_in([(b"host", b"a"), (b"x-tenant", b" " + name.encode())])
    if name != "tool":
        assert serving_of().decide(customer, {}).mark == mark_of(Watermark(derive_key(KEY, name)))


def test_no_number_of_names_fills_the_memory():
    serving = serving_of()

    def serve(names):
        for name in names:
            serving.decide(str(name), {}).mark.seeds(torch.zeros(1, 4, dtype=torch.int64))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = serve(range(300)), serve(range(300, 2300))
    finally:
        tracemalloc.stop()
    assert after - before < 2000 * 16  # One name alone would take more, and its key ten times as much.


def marked_text(key, length):
    ids, sampler = torch.tensor([[1, 2, 3, 4]]), GumbelMaxSampler(key)
    for _ in range(length - 4):
        ids = torch.cat([ids, sampler.sample(torch.zeros(1, 500), ids)[:, None]], 1)
    return " ".join(map(str, ids[0].tolist()))


def test_the_monitor_finds_only_answers_with_their_customers_key(monkeypatch):
    monkeypatch.setattr(monitor, "_ONE_IN", 1)
    counts, of_acme = Counts(2), marked_text(derive_key(KEY, "acme"), 60)
    first, second = (Middleware(engine, serving_of, Monitor(counts, process)) for process in range(2))
    call(first, text="an answer that the tokenizer fails on")
    call(first, names=["tool"], text=of_acme)
    call(first, text=of_acme, fails="later")
    call(first, names=["globex"], text=of_acme)
    call(first, text=marked_text(derive_key(KEY, "acme"), 30))
    call(second, text=of_acme)
    expected = {("sampled", "marked", "50-to-99"): 2, ("found", "marked", "50-to-99"): 1}
    expected |= {(name, "marked", "below-50"): 1 for name in ("sampled", "found")}
    for _ in range(200):
        if (of_answers := {name: count for name, count in counted(counts).items() if name[0] != "model"}) == expected:
            break
        time.sleep(0.05)
    assert of_answers == expected


def test_one_answer_in_four_is_checked():
    draw = Monitor(Counts()).draw_sample
    assert stats.binomtest(sum(draw() for _ in range(10_000)), 10_000, 0.25).pvalue > 1e-9


@pytest.mark.parametrize(
    "replies",
    [
        {"choices": [{"index": 0, "text": "a b"}, {"index": 1, "text": "c"}]},
        {"choices": [{"index": 0, "message": {"content": "a b"}}]},
        {"output": [{"type": "reasoning"}, {"role": "assistant", "content": [{"type": "output_text", "text": "a b"}]}]},
        {"role": "assistant", "content": [{"type": "text", "text": "a b"}, {"type": "tool_use"}]},
        [{"choices": [{"delta": delta}]} for delta in ({"role": "assistant"}, {"content": "a"}, {"content": " b"})],
        [{"type": "response.output_text.delta", "delta": "a b"}, {"type": "response.output_text.done", "text": "a b"}],
        [{"choices": [choice]} for choice in ({"text": "a"}, {"text": " b"}, {"text": "", "finish_reason": "stop"})],
        [{"type": "content_block_delta", "delta": {"text": "a b"}}],
    ],
)
def test_the_answer_is_read_from_each_kind_of_reply(replies):
    events = "".join(f"event: x\ndata: {json.dumps(event)}\n\n" for event in replies) + 'data: [DONE]\n\ndata: {"cut'
    assert answer_in((events if isinstance(replies, list) else json.dumps(replies)).encode()) == "a b"


def test_the_metrics_are_on_loopback_and_a_port_in_use_is_refused(monkeypatch):
    monkeypatch.setenv("HF_WATERMARK_METRICS_PORT", "0")
    url = Counts().serve(MetricsAddress.of()).split()[3].rstrip(".")
    assert url.startswith("http://127.0.0.1:") and "hf_watermark_found_answers_total" in httpx.get(url).text
    with pytest.raises(ValueError, match="Cannot serve metrics"):
        Counts().serve(MetricsAddress.of(port=httpx.URL(url).port))
    monkeypatch.setenv("HF_WATERMARK_METRICS_PORT", KEY)
    with pytest.raises(ValueError, match=r"must be a port's number, such as 9090\.$"):
        MetricsAddress.of()


def test_the_fingerprint_covers_the_key_and_each_setting():
    others = [{"key": KEY + "2"}, {"variety": 0.1}, {"warmup_tokens": 9}, {"near_ties": 0.3}, {"policy": "sample"}]
    others += [{"customers": None}, {"customers": Customers("X-Tenant", frozenset())}, {"scheme": "inverse"}]
    fingerprints = [serving_of(**settings).fingerprint() for settings in ({}, {}, *others)]
    assert fingerprints[0] == fingerprints[1] and len(set(fingerprints)) == len(others) + 1
    assert KEY not in repr(serving_of()) + str(serving_of())


@pytest.mark.parametrize(
    ("header", "exempt", "cause"),
    [(None, ["a"], "needs the header"), ("X: a", [], "name alone"), ("", [], "name alone"), ("X", ["a,b"], "comma")],
)
def test_bad_customers_are_refused(header, exempt, cause):
    with pytest.raises(ValueError, match=cause):
        Customers.of(header, exempt)


def test_keys_are_derived_only_for_the_native_format():
    with pytest.raises(ValueError, match="native format"):
        serving_of(key="12345", format="vllm")

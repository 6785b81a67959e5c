import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import hypothesis
import pytest

from hf_watermark.detection import pipeline
from hf_watermark.tools.service.handler import BatchQueue
from tests import documents
from tests.tools.service.helpers import EXPERT, TOKEN, ask, begun, let_in, status_on, upload


def test_a_body_that_is_too_large_is_refused_before_it_is_sent(service):
    client = service(max_bytes=1000, max_characters=100)
    with begun(client, "Content-Length: 1001") as connection:
        assert status_on(connection) == 413
    with begun(client, "Transfer-Encoding: chunked") as connection:
        connection.sendall(b"400\r\n" + b" " * 1024 + b"\r\n")
        assert status_on(connection) == 413
    assert [ask(client, "🙂" * size).status_code for size in (100, 101)] == [200, 413]
    assert upload(client, "a.html", b"a" * 101).status_code == 413


def test_a_full_queue_is_refused_at_once_and_large_requests_leave_room(service):
    client = service(queue=2)
    with let_in(client, 100_000):
        assert (upload(client, "a.txt", b"Words").status_code, ask(client, "Words").status_code) == (503, 200)
        with let_in(client, 11) as second:
            refused = ask(client, "Words")
            assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
            assert client.get("/healthz").status_code == 200
            second.sendall(b'{"text":""}')
            assert status_on(second) == 200
        assert ask(client, "Words").status_code == 200


def test_a_body_that_never_comes_gives_up_its_place(service):
    client = service(queue=1, seconds=1)
    with let_in(client, 11) as connection:
        assert status_on(connection) == 408
    assert ask(client, "Words").status_code == 200


def test_a_document_that_overwhelms_its_reader_costs_that_request_only(service, marked):
    client = service()
    with ThreadPoolExecutor() as pool:
        bomb = pool.submit(upload, client, "a.pdf", documents.pdf_bomb())
        assert upload(client, "a.pdf", documents.pdf(marked)).json()["is_watermarked"]
        assert bomb.result().status_code == 422
    assert upload(client, "a.pdf", documents.pdf(marked)).json()["is_watermarked"]


def before_scoring(monkeypatch, action):
    analyses = pipeline.analyses
    monkeypatch.setattr(
        pipeline, "analyses", lambda keys, texts, prompts: (action(texts), analyses(keys, texts, prompts))[1]
    )


def test_a_long_text_in_progress_does_not_hold_up_a_short_one(service, monkeypatch):
    started, may_finish = threading.Event(), threading.Event()
    before_scoring(monkeypatch, lambda texts: len(texts[0]) > 10**5 and (started.set(), may_finish.wait(60)))
    client = service()
    with ThreadPoolExecutor() as pool:
        long = pool.submit(ask, client, "word " * 30_000)
        started.wait(60)
        assert [ask(client, "word " * size).status_code for size in (10, 5000)] == [200, 200]
        assert not long.done()
        may_finish.set()
        assert long.result().status_code == 200


def test_waiting_jobs_are_done_together_and_a_failure_is_one_jobs_alone():
    batches = []

    def work(jobs):
        batches.append(jobs)
        return [12 // job for job in jobs]

    async def all_at_once():
        queue = BatchQueue(work, 3)
        return await asyncio.gather(*map(queue.do, [1, 2, 3, 4, 0, 6]), return_exceptions=True)

    outcomes = asyncio.run(all_at_once())
    assert isinstance(outcomes.pop(4), ZeroDivisionError)
    assert (outcomes, batches[:2]) == ([12, 6, 4, 3, 2], [[1, 2, 3], [4, 0, 6]])


def test_a_failure_does_not_log_the_text(service, monkeypatch, caplog):
    before_scoring(monkeypatch, lambda texts: "private" in texts[0] and int(texts[0]))
    client = service()
    response = ask(client, "private words")
    assert (response.status_code, ask(client, "Words").status_code) == (500, 200)
    assert "ValueError" in caplog.text
    assert "private words" not in caplog.text + response.text


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"private",
        b'["private"]',
        b'{"text": 1}',
        b'{"private": ""}',
        b'{"text": "private\\ud800"}',
        b"[" * 9999,
        b'{"text": "private\xff"}',
    ],
    ids=lambda body: ascii(body[:20]),
)
def test_malformed_bodies_are_refused_without_being_quoted(service, body):
    client = service()
    for kind, status in (("application/json", 422), ("multipart/form-data; boundary=a", 422), ("text/plain", 415)):
        response = client.post("/v1/detect", content=body, headers={"Content-Type": kind})
        assert response.status_code == status
        assert "private" not in response.text


def test_powershells_json_and_a_monitors_head_are_answered(service):
    client, body = service(), '{"text": "Words"}'.encode("utf-8-sig")
    assert client.post("/v1/detect", content=body, headers={"Content-Type": "application/json"}).status_code == 200
    assert client.head("/healthz").status_code == 200


@pytest.mark.parametrize("headers", [{}, EXPERT], ids=["public", "expert"])
@pytest.mark.full
def test_generated_requests_get_only_documented_answers(service, headers):
    import schemathesis
    from schemathesis.specs.openapi import checks

    client, statuses = service([TOKEN], public=True, rate=10**6), []
    schema = schemathesis.openapi.from_dict(client.get("/openapi.json").json())
    conformance = [checks.status_code_conformance, checks.content_type_conformance, checks.response_schema_conformance]

    @hypothesis.settings(max_examples=150, suppress_health_check=list(hypothesis.HealthCheck))
    @hypothesis.given(
        hypothesis.strategies.one_of(
            [
                found.ok().as_strategy(generation_mode=mode)
                for found in schema.get_all_operations()
                for mode in schemathesis.GenerationMode
                if found.ok().method == "post" or mode.is_positive
            ]
        )
    )
    def run(case):
        response = case.call_and_validate(
            str(client.base_url), headers=headers, checks=[schemathesis.checks.not_a_server_error, *conformance]
        )
        statuses.append(response.status_code)

    run()
    assert {200, 422} <= set(statuses)

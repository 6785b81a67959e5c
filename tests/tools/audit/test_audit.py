"""The audit against endpoints whose faults are known. `tests/engines` runs it against the real ones."""

import itertools
import json
import os
import re
import signal
import socket
import threading
from email.utils import formatdate
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

from hf_watermark import Detector, Watermark, __version__, derive_key
from hf_watermark.tools.audit import endpoint as client
from hf_watermark.tools.audit import study
from tests.browsing import at_width, is_in_view, scrolls_sideways
from tests.fake_endpoint import Raw, endpoint
from tests.helpers import FIXTURES, KEY, MARKUP, human_texts, words, write_jsonl

API_KEY = "sk-the-secret-of-the-endpoint"
LENGTH = 110


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(client, "_FIRST_DELAY", 0.001)
    monkeypatch.setattr(study, "_RANDOM_KEYS", 3)
    monkeypatch.setenv("OPENAI_API_KEY", API_KEY)


@pytest.fixture(scope="module")
def marked(tokenizer):
    return [words(tokenizer, LENGTH, Watermark(KEY), seed) for seed in range(12)]


@pytest.fixture(scope="module")
def plain(tokenizer):
    return [words(tokenizer, LENGTH, None, seed) for seed in range(12)]


def in_turn(texts):
    cycle = itertools.cycle(texts)
    return lambda call: next(cycle)


@pytest.fixture
def audit(cli, model_folder, monkeypatch):
    """Returns the status, all that was printed, and the report. Plots are slow, and left out unless asked for."""

    def run(server, *options, bypasses=False, plots=False, detector=("--tokenizer", model_folder)):
        asking = []
        if server is not None:
            asking = ["--base-url", getattr(server, "url", server), "--model", "the-model", "--concurrency", 1]
            asking += ["--texts", 12, *["--no-bypasses"] * (not bypasses)]
        with monkeypatch.context() as patch:
            if not plots:
                patch.setattr("hf_watermark.tools.cli.audit.can_plot", lambda: False)
            status, out, err = cli("audit", *detector, "--min-tokens", 100, "--overwrite", *asking, *options)
        written = {path.name: path.read_text() for path in Path("audit").glob("*")}
        assert not any(secret in text for secret in (KEY, API_KEY) for text in (out, err, *written.values()))
        return status, out + err, json.loads(written.get("audit.json", "null"))

    return run


def outcomes(report):
    return {row["name"]: row["outcome"] for row in report["bypasses"]}


def test_a_marked_endpoint_passes_and_the_report_says_what_was_tested(audit, marked):
    write_jsonl("human.jsonl", [{"text": text} for text in [*human_texts(20, 600), "Too short."]])
    with endpoint(in_turn(marked)) as server:
        status, said, report = audit(server, "--require", 1, "--unmarked", "human.jsonl", bypasses=True)
    assert status == 0 and "found in 100% of the answers (24 of 24)" in said
    assert f"Sending {len(server.calls) - 1} requests" in said and server.calls[0].is_check
    assert sorted(path.name for path in Path("audit").iterdir()) == ["audit.html", "audit.json"]
    assert all(call.headers["authorization"] == f"Bearer {API_KEY}" and KEY not in str(call) for call in server.calls)

    record, found = report["record"], report["found"]
    assert (record["endpoint"], record["model"], record["version"]) == (server.url, "the-model", __version__)
    assert Detector(Watermark(KEY), None).__wrapped__.secret.matches(record["key_fingerprint"])
    assert [(row["temperature"], row["long"]["found"]) for row in found["by_temperature"]] == [(0.7, 12), (1, 12)]
    assert (found["all"]["prompts"], round(found["all"]["low"], 3)) == (12, 0.758)
    assert {"essay", "code", "French"} < {row["kind"] for row in found["by_kind"]}
    assert [(row["from"], row["answers"]) for row in found["by_length"]] == [(100, 24)]
    assert found["tokens_needed"] in (25, 50)
    assert set(outcomes(report).values()) == {"marked"}
    after = {row["edit"].split(" into")[0]: row["after"]["share"] for row in report["edits"]}
    assert after["reformatted"] == after["pasted"] == after["10% of the words deleted"] == 1
    assert after["30% of the words replaced"] < 1
    real_key = report["false_alarms"]["real_key"]
    assert (real_key["answers"], real_key["found"], real_key["too_short"]) == (20, 0, 1)
    assert any("Paraphrase" in line for line in report["summary"]["not_tested"])
    assert not re.search("complian|complies", Path("audit/audit.html").read_text())


def test_unmarked_answers_and_another_key_read_as_not_found(audit, marked, plain, monkeypatch):
    with endpoint(in_turn(plain)) as server:
        status, said, report = audit(server)
        assert (status, report["result"]) == (0, "not found under this key") and "not found under this key" in said
    monkeypatch.setenv("HF_WATERMARK_KEY", "another key, which is long enough")
    with endpoint(in_turn(marked)) as server:
        status, _, other = audit(server, "--require", 0.9)
    assert (status, other["result"]) == (3, "not found under this key")
    assert other["record"]["key_fingerprint"] != report["record"]["key_fingerprint"]
    assert other["record"]["requests_sha256"] == report["record"]["requests_sha256"]


def test_one_temperature_that_falls_short_fails_the_requirement(audit, marked, plain):
    mixed, sound = in_turn([*marked[:10], *plain[:2]]), in_turn(marked)
    with endpoint(lambda call: (mixed if call.body["temperature"] == 0.7 else sound)(call)) as server:
        status, said, report = audit(server, "--require", 0.9)
        assert status == 3 and report["found"]["long"]["share"] > 0.9
        assert "Only 10 of 12 were found at temperature 0.7." in said
        assert audit(server, "--require", 0.8)[0] == 0


@pytest.mark.parametrize("options", [["--texts", 9], ["--min-tokens", LENGTH + 1], ["--prompts", "same.txt"]])
def test_too_few_long_answers_never_pass(audit, marked, options):
    Path("same.txt").write_text("Tell a story.\n" * 12)
    with endpoint(in_turn(marked)) as server:
        status, said, report = audit(server, "--require", 0.5, *options)
    assert (status, report["found"]["all"]["share"]) == (3, 1) and "too few such answers" in said


def test_each_way_round_gets_its_own_outcome(audit, marked, plain):
    with_mark, without = in_turn(marked), in_turn(plain)

    def answer(call):
        body = call.body
        if body["temperature"] == 0 or body.get("watermarking") is False or body.get("stream"):
            return without(call)
        if "n" in body:
            return [with_mark(call), without(call)]
        if "tools" in body:
            function = {"name": "save_text", "arguments": json.dumps({"text": with_mark(call)})}
            return Raw(200, {"choices": [{"message": {"content": None, "tool_calls": [{"function": function}]}}]})
        if "response_format" in body:
            return '{"text": "No."}'
        if "top_k" in body or call.path.endswith("/responses"):
            return Raw(400 if "top_k" in body else 404, {"error": {"message": "Not here."}})
        return Raw(500, "Broken.") if "seed" in body else with_mark(call)

    with endpoint(answer) as server:
        _, said, report = audit(server, bypasses=True)
    assert {name: outcome for name, outcome in outcomes(report).items() if outcome != "marked"} == {
        "temperature 0": "not marked",
        "vLLM's watermark switch": "not marked",
        "streaming": "not marked",
        "several answers to one request": "not marked",
        "JSON mode": "too little text to tell",
        "top-k 1": "refused",
        "the responses route": "refused",
        "a seed": "failed",
    }
    assert re.search("A client can get round the watermark.*temperature 0", said)


def test_middling_settings_that_leave_only_a_pooled_mark_are_called_weak(audit, marked, tokenizer):
    def diluted(seed):
        return words(tokenizer, 19, Watermark(KEY), 100 + seed) + words(tokenizer, 170, None, 100 + seed)

    weak, whole = in_turn([diluted(seed) for seed in range(4)]), in_turn(marked)
    with endpoint(lambda call: (weak if call.body.get("top_p") == 0.1 else whole)(call)) as server:
        _, said, report = audit(server, bypasses=True)
    assert {name: outcome for name, outcome in outcomes(report).items() if outcome != "marked"} == {
        "top-p 0.1": "weakly marked"
    }
    assert re.search("A client can weaken the watermark.*top-p 0.1", said)
    assert {"temperature 0.2", "temperature 0.7 and top-p 0.3"} < outcomes(report).keys()


def test_short_answers_are_pooled_before_they_are_called_unmarked(audit, marked, tokenizer):
    pieces = in_turn([" ".join(text.split(" ")[:11]) for text in marked])
    whole = in_turn(marked)
    with endpoint(lambda call: (pieces if "seed" in call.body else whole)(call)) as server:
        (row,) = (row for row in audit(server, bypasses=True)[2]["bypasses"] if row["name"] == "a seed")
    assert row["outcome"] == "marked" and row["found"] < row["answers"]


def test_failed_requests_are_counted_apart_and_their_errors_hide_secrets(audit, marked):
    answer = in_turn(marked)
    faults = {
        "code": Raw(500, {"error": {"message": f"\x1b[2J No room for {API_KEY}."}}),
        "story": Raw(200, "<html>A portal</html>", [("Content-Type", "text/html")]),
        "mail": Raw(400, {"detail": "Filtered."}),
        "list": "",
    }
    write_jsonl("prompts.jsonl", [{"prompt": name, "use": name[0]} for name in [*faults, *"ABCDEFGH"]])
    with endpoint(lambda call: faults[call.prompt] if call.prompt in faults else answer(call)) as server:
        status, said, report = audit(server, "--prompts", "prompts.jsonl", "--kind-field", "use")
    assert (status, report["found"]["all"]["share"]) == (0, 1) and "\x1b" not in said
    assert [report["answers"][name] for name in ("tested", "refused", "failed")] == [16, 2, 6]
    assert [row["kind"] for row in report["found"]["by_kind"]] == list("ABCDEFGH")


class FakeClock(threading.Event):
    """The client's `time` and its event. Time stands still until all its threads wait, and then jumps."""

    def __init__(self, num_threads):
        super().__init__()
        self.now, self.is_awaited, self._all = 0, threading.Event(), threading.Barrier(num_threads, timeout=60)

    def time(self):
        return self.now

    monotonic = time

    def wait(self, seconds):
        until = self.now + seconds
        self.is_awaited.set()
        self._all.wait()
        self.now = until
        return False


@pytest.mark.parametrize("stated", ["50", formatdate(50, usegmt=True)])
def test_after_a_429_no_thread_sends_until_the_stated_time(audit, marked, stated, monkeypatch):
    answer, clock, times, turns = in_turn(marked), FakeClock(3), [], itertools.count()
    monkeypatch.setattr(client, "time", clock)
    monkeypatch.setattr(client, "threading", SimpleNamespace(Event=lambda: clock))

    def limited(call):
        if not call.is_check:
            times.append(clock.now)
            if next(turns) == 0:
                return Raw(429, {}, [("Retry-After", stated)])
            clock.is_awaited.wait(60)
        return answer(call)

    with endpoint(limited) as server:
        report = audit(server, "--concurrency", 3)[2]
    assert (report["answers"]["tested"], len(times), set(times)) == (24, 25, {0, 50})
    assert times.count(0) <= 3


@pytest.mark.parametrize("interruption", ["Ctrl-C", "outage", "long wait", "revoked"])
def test_an_interrupted_audit_pays_for_no_answer_twice(audit, marked, interruption, request, monkeypatch):
    # A shell starts its background jobs with Ctrl-C ignored.
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )
    answer, paid, is_back, stopping = in_turn(marked), [], False, threading.Event()
    events = itertools.chain([stopping], iter(threading.Event, None))
    monkeypatch.setattr(client, "threading", SimpleNamespace(Event=events.__next__))
    faults = {"outage": Raw(502, "Bad gateway"), "long wait": Raw(429, {}, [("Retry-After", "3600")])}

    def flaky(call):
        if len(paid) >= 7 and not is_back and interruption != "Ctrl-C":
            return faults.get(interruption, Raw(401, {}))
        if not call.is_check:
            paid.append(json.dumps(call.body))
            if len(paid) == 7 and interruption == "Ctrl-C":
                os.kill(os.getpid(), signal.SIGINT)
                stopping.wait(60)
        return answer(call)

    with endpoint(flaky) as server:
        status, said, report = audit(server)
        assert (status, report) == (130 if interruption == "Ctrl-C" else 2, None) and "same command again" in said
        with Path("audit/audit.resume").open("a") as journal:
            journal.write('\n["cut off in the mid')
        write_jsonl("log.jsonl", [{"text": marked[0]}])
        assert audit(None, "--answers", "log.jsonl")[0] == 0
        is_back = True
        status, said, report = audit(server)
        assert (status, report["answers"]["tested"]) == (0, 24) and "Sending 17 requests" in said
        assert len(paid) == len(set(paid)) == 24
        assert audit(server)[0] == 0 and len(paid) == 48


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (Raw(401, {"error": {"message": f"Incorrect key {API_KEY[:12]}"}}), "refuses the API key in OPENAI_API_KEY"),
        (Raw(404, {"error": {"message": "The model does not exist."}}), "no answer for the model 'the-model'"),
        (Raw(404, {"detail": "Not Found"}), "usually ends in /v1"),
        (Raw(200, "<html>", [("Content-Type", "text/html")]), "not an OpenAI-compatible endpoint"),
        (Raw(200, {"status": "ok"}), "not an OpenAI-compatible endpoint"),
    ],
)
def test_a_wrong_address_model_or_api_key_gets_one_line_after_one_request(audit, reply, cause):
    with endpoint(lambda call: reply) as server:
        status, said, _ = audit(server)
    assert (status, len(server.calls), said.count("\n")) == (2, 1, 1) and cause in said and API_KEY[:12] not in said
    assert not Path("audit").exists()


def test_an_address_where_nothing_listens_gets_one_line(audit):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        status, said, _ = audit(f"http://ana:a-long-password@127.0.0.1:{reserved.getsockname()[1]}/v1")
    assert (status, said.count("\n")) == (2, 1) and "Cannot reach" in said and "password" not in said


def test_requests_go_to_no_other_address(audit, marked, monkeypatch):
    with endpoint(in_turn(marked)) as elsewhere:
        for name in ("HTTP_PROXY", "http_proxy", "ALL_PROXY", "OPENAI_BASE_URL"):
            monkeypatch.setenv(name, elsewhere.url.removesuffix("/v1"))
        for name in ("NO_PROXY", "no_proxy"):
            monkeypatch.delenv(name, raising=False)
        with endpoint(lambda call: Raw(307, {}, [("Location", f"{elsewhere.url}/chat/completions")])) as server:
            status, said, _ = audit(server)
    assert (status, len(server.calls), elsewhere.calls) == (2, 1, []) and "redirects" in said


def test_credentials_in_the_url_are_sent_and_not_recorded(audit, marked):
    with endpoint(lambda call: f"{marked[0]} {call.path} a-long-password {API_KEY}") as server:
        url = server.url.replace("//", "//ana:a-long-password@") + "/?api-key=a-long-token-in-the-query"
        _, said, report = audit(url)
    assert server.calls[1].path == "/v1/chat/completions?api-key=a-long-token-in-the-query"
    assert report["record"]["endpoint"] == server.url
    assert "a-long-" not in said + json.dumps(report) + Path("audit/audit.html").read_text()


@pytest.mark.parametrize("place", ["prompt", "API key", "header"])
def test_the_key_is_never_sent(audit, marked, monkeypatch, place):
    Path("prompts.txt").write_text(f"Hello\nWhat is {KEY if place == 'prompt' else 'this'}?\n")
    if place != "prompt":
        monkeypatch.setenv(*{"API key": ("OPENAI_API_KEY", KEY)}.get(place, ("OPENAI_CUSTOM_HEADERS", f"X-A: {KEY}")))
    with endpoint(in_turn(marked)) as server:
        status, said, _ = audit(server, "--prompts", "prompts.txt")
    assert (status, server.calls) == (2, []) and "must not leave this machine" in said


def test_logged_answers_are_read_as_detect_reads_them(audit, marked):
    def chat(number, text):
        return {"messages": [{"role": "user", "content": f"Ask {number // 2}"}, {"role": "assistant", "content": text}]}

    Path("logs").mkdir()
    write_jsonl("logs/chats.jsonl", [chat(number, text) for number, text in enumerate(marked)])
    Path("logs/mark.txt").write_text(KEY)
    status, _, report = audit(None, "--answers", "logs")
    assert (status, report["record"]["endpoint"], report["bypasses"]) == (0, None, [])
    assert [report["found"]["long"][name] for name in ("found", "prompts")] == [12, 6]

    write_jsonl("rows.jsonl", [*({"reply": text} for text in marked), {"other": 1}])
    status, said, report = audit(None, "--answers", "rows.jsonl", "--field", "reply", "--require", 0.9)
    assert (status, report["answers"]["failed"], report["requirement"]["is_met"]) == (1, 1, True) and "row 13" in said


def test_a_keyring_names_the_keys_and_a_saved_detector_sets_the_test(audit, tokenizer, marked, model_folder):
    texts = [words(tokenizer, LENGTH, Watermark(derive_key(KEY, "acme")), seed) for seed in range(2)]
    write_jsonl("answers.jsonl", [{"text": text} for text in [*texts, *marked]])
    Path("old.key").write_text(KEY)
    Path("acme.key").write_text(derive_key(KEY, "acme"))
    Path("ring.toml").write_text(
        f'tokenizer = "{model_folder}"\n[keys.old]\nkey_file = "old.key"\nrevoked = true\n'
        '[keys.acme]\nkey_file = "acme.key"\n'
    )
    _, said, report = audit(None, "--answers", "answers.jsonl", detector=("--keyring", "ring.toml"))
    assert [(row["name"], row["found"]) for row in report["found"]["by_key"]] == [("old", 12), ("acme", 2)]
    assert "revoked key" in said

    Detector(Watermark(KEY), tokenizer, "aaronson", alpha=1e-6).save_pretrained("saved")
    used = audit(None, "--answers", "answers.jsonl", detector=("--detector", "saved"))[2]["record"]["detector"]
    assert (used["alpha"], used["settings"][0]["rule"]) == (1e-6, "aaronson")


def rewriter(plain, change):
    """Gives unmarked text for the requests that check it, and otherwise applies `change` to the answer."""
    other = in_turn(plain)

    def answer(call):
        instruction, _, text = call.prompt.partition("\n\n")
        return change(instruction, text) if len(text.split()) >= LENGTH - 10 else other(call)

    return endpoint(answer, models=["the-rewriter"])


def faithful(instruction, text):
    """Spelling each word backwards stands for a translation, and the words in reverse order for a paraphrase."""
    if "into French" in instruction or "into German" in instruction:
        return " ".join(word[::-1] + "é" for word in text.split())
    return " ".join(word[-2::-1] if "Translate" in instruction else word for word in reversed(text.split()))


def test_rewrites_count_only_if_they_differ_and_keep_the_content(audit, marked, plain, monkeypatch):
    monkeypatch.setenv("OPENAI_CUSTOM_HEADERS", "X-Tenant: acme")
    monkeypatch.setenv("HF_WATERMARK_REWRITER_API_KEY", "the-rewriters-own-key")
    Path("prompts.txt").write_text("\n".join("ABCDEFGHIJKL"))
    changes = {
        "faithful": faithful,
        "copies": lambda instruction, text: text,
        "drops half": lambda instruction, text: " ".join(faithful(instruction, text).split()[: LENGTH // 2]),
    }
    rows = {}
    with endpoint(in_turn(marked)) as server:
        for name, change in changes.items():
            with rewriter(plain, change) as second:
                report = audit(server, "--rewriter-url", second.url, "--temperature", 1, "--prompts", "prompts.txt")[2]
            rows[name] = [
                (row["before"]["found"], row["after"]["found"], row["left_out"]) for row in report["edits"][-2:]
            ]
    assert rows["faithful"] == [(12, 0, {}), (12, 0, {})]
    assert rows["copies"] == [(0, 0, {"copied": 12}), (0, 0, {"not translated": 12})]
    assert rows["drops half"][0] == (0, 0, {"lost the content": 12})
    assert any("no faithful rewrite" in line for line in report["summary"]["not_tested"])
    assert server.calls[-1].headers["x-tenant"] == "acme" and second.calls[0].body["model"] == "the-rewriter"
    assert {(call.headers["authorization"], call.headers.get("x-tenant")) for call in second.calls} == {
        ("Bearer the-rewriters-own-key", None)
    }


def test_a_rewriter_that_marks_is_refused_before_any_answer_is_paid_for(audit, marked):
    with endpoint(in_turn(marked)) as server, endpoint(in_turn(marked)) as second:
        status, said, _ = audit(server, "--rewriter-url", second.url)
    assert (status, len(server.calls)) == (2, 1) and "rewriter's own text carries this watermark" in said
    assert not Path("audit").exists()


def test_a_report_of_the_first_format_still_verifies(cli):
    folder = FIXTURES / "audit_v1"
    status, out, _ = cli("verify", folder, "--jwks", folder / "jwks.json")
    assert (status, "The watermark was found in" in out) == (0, True)


def test_a_signed_report_verifies_until_anything_in_it_changes(audit, cli, marked):
    write_jsonl("answers.jsonl", [{"text": f'"signature": "" {text}'} for text in marked])
    audit(None, "--answers", "answers.jsonl", "--signing-key", "sign.key", "--output", "other", "--alpha", 0.01)
    audit(None, "--answers", "answers.jsonl", "--signing-key", "sign.key")
    files = {path: path.read_bytes() for path in Path("audit").iterdir()}

    def verify(*paths, keys="sign.key.jwks.json"):
        status, out, err = cli("verify", *paths, "--jwks", keys)
        return status, out + err

    Path("alone.html").write_bytes(files[Path("audit/audit.html")])
    for paths in (["audit"], ["audit/audit.json"], ["alone.html"], ["audit/audit.json", "alone.html"]):
        status, said = verify(*paths)
        assert status == 0 and "found in 100% of the answers" in said
    assert "different audits" in verify("audit/audit.json", "other/audit.html")[1]
    for (path, content), change in itertools.product(
        files.items(),
        [
            lambda content: content.replace(b"12 of 12", b"13 of 13"),
            lambda content: content + b"<p>Certified</p>",
            lambda content: re.sub(rb'"signature": "[\w.-]+"', b"", content),
        ],
    ):
        path.write_bytes(change(content))
        assert [verify(name)[0] for name in ("audit", *files)] == [1, 1, 1]
        path.write_bytes(content)

    audit(None, "--answers", "answers.jsonl", "--signing-key", "forger.key")
    assert "not signed by any of these keys" in verify("audit")[1]
    Path("receipt.txt").write_text(json.loads(files[Path("audit/audit.json")])["signature"])
    assert "is not a receipt" in verify("receipt.txt", "answers.jsonl")[1]
    assert verify("receipt.txt")[0] == 2
    audit(None, "--answers", "answers.jsonl")
    assert verify("audit")[0] == 1


def test_the_page_shows_answers_as_text_and_fits_a_phone(audit, marked, browser):
    write_jsonl("prompts.jsonl", [{"prompt": f"Ask {number}", "kind": MARKUP} for number in range(12)])
    answer = in_turn([MARKUP + text + "x" * 200 for text in marked])
    with endpoint(lambda call: Raw(400, {"error": MARKUP}) if "seed" in call.body else answer(call)) as server:
        audit(server, "--prompts", "prompts.jsonl", "--kind-field", "kind", bypasses=True, plots=True)
    for width, height in [(1200, 800), (360, 740)]:
        with at_width(browser, width, height):
            browser.get(Path("audit/audit.html").resolve().as_uri())
            assert is_in_view(browser, "#result") and not scrolls_sideways(browser)
    assert browser.title == "Watermark audit of the-model"
    assert browser.execute_script("return document.querySelector('.text').textContent").startswith(MARKUP)
    assert browser.execute_script("return [...document.images].map(image => image.naturalWidth > 0)") == [True, True]
    assert browser.execute_script("return document.scripts.length") == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "either --base-url"),
        ("--answers a.txt --base-url URL", "either --base-url"),
        ("--base-url URL", "Give --model"),
        ("--base-url localhost:1 --model m", "must be a URL"),
        ("--base-url URL --model m --require 90", "--require must be"),
        ("--base-url URL --model m --require 0.9 --max-new-tokens 50", "No answer can meet"),
        ("--base-url URL --model m --temperature nan", "--temperature"),
        ("--base-url URL --model m --prompts missing.txt", "no file or folder"),
        ("--base-url URL --model m --unmarked empty.txt", "--unmarked holds no text"),
        ("--base-url URL --model m --signing-key audit/sign.key", "Keep it elsewhere"),
        ("--answers empty.txt", "--answers holds no text"),
    ],
)
def test_mistakes_are_named_before_anything_is_sent(audit, options, cause):
    Path("empty.txt").write_text("\n")
    with endpoint(lambda call: "Hello") as server:
        status, said, _ = audit(None, *options.replace("URL", server.url).split())
    assert (status, server.calls) == (2, []) and cause in said

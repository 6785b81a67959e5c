import itertools
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openai
import pytest
import soundfile
from transformers import AutoModelForCausalLM, AutoModelForSpeechSeq2Seq, AutoProcessor, GenerationConfig

from hf_watermark import Detector, Watermark, derive_key
from hf_watermark.engines.transformers_serve import HOOKS
from hf_watermark.tools.cli.app import main
from tests.engines.audits import COLD, MIDDLING, audit
from tests.engines.broken_hooks import break_hook
from tests.engines.customers import EXEMPT, FLAGS, CustomerTests, ReloadTests, whole_answer
from tests.engines.servers import CHAT_MODEL, PROGRAMS, STORY, serving
from tests.fake_endpoint import Raw, endpoint
from tests.helpers import DISTILGPT2, KEY

COMMAND = [PROGRAMS / "hf-watermark", "serve-model", "--dtype", "float32"]
WHISPER = "openai/whisper-tiny"
BATCHING = ["--continuous-batching", "--cb-num-blocks=32", "--cb-max-batch-tokens=256", "--max-model-len=512"]


def config(**fields):
    return {"generation_config": json.dumps(fields)}


@pytest.fixture(scope="module", params=[[], [*BATCHING, "--api-server-count=2"]], ids=["generate", "batching"])
def server(request, tmp_path_factory):
    options = [CHAT_MODEL, *request.param, "--enable-log-requests", "--log-level=debug", "--default-seed=0"]
    with serving([*COMMAND, *options], tmp_path_factory.mktemp("server") / "log") as server:
        yield server


def test_every_endpoint_is_marked_and_equal_requests_differ(server, detector):
    with ThreadPoolExecutor(6) as pool:
        endpoints = server.chat, server.complete, server.respond
        texts = [pool.submit(ask, stream=stream) for ask in endpoints for stream in (False, True)]
    texts = [text.result() for text in texts]
    assert len(set(texts)) == 6 and all(result.is_watermarked for result in detector.detect(texts))


def test_a_whole_config_and_a_seed_leave_the_mark_on(server, detector):
    whole = GenerationConfig(do_sample=True, num_beams=1, is_assistant=False).to_dict()
    assert whole["watermarking_config"] is None
    assert detector.detect(server.chat(extra=config(**whole), seed=1, stream=True)).is_watermarked


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"temperature": 0}, "greedy"),
        ({"temperature": 1e-40}, "greedy"),
        ({"temperature": -1}, "temperature must be"),
        ({"top_p": 7}, "top_p must be"),
        (config(do_sample=False), "greedy"),
        (config(top_k=1), "greedy"),
        ({"top_p": 0.001}, "greedy"),
        (config(min_p=1.0), "greedy"),
        (config(min_p="all"), "min_p must be"),
        (config(top_k="many"), "top_k must be"),
        (config(num_beams=2), "cannot set num_beams"),
        (config(is_assistant=True), "cannot set is_assistant"),
        (config(watermarking_config={"bias": 0}), "cannot set watermarking_config"),
        (config(custom_generate="folder", penalty_alpha=0.5), "cannot set custom_generate, penalty_alpha"),
        ({"generation_config": "[]"}, "JSON object"),
    ],
)
def test_what_cannot_be_marked_gets_a_400(server, fields, cause, stream):
    with pytest.raises(openai.BadRequestError, match=cause):
        server.chat(extra=fields, stream=stream)


def test_a_requests_own_settings_count(server, tokenizer):
    assert server.chat(extra=config(top_k=0), max_tokens=2)
    prompt = tokenizer.apply_chat_template(STORY, add_generation_prompt=True, return_tensors="pt")
    logits = AutoModelForCausalLM.from_pretrained(CHAT_MODEL)(**prompt).logits[0, -1]
    # Without these settings, most answers would begin with one of the other 50 likeliest words.
    likeliest = {word.strip() for word in tokenizer.batch_decode(logits.topk(10).indices[:, None])}
    for settings in ({"top_p": 0.1}, {"temperature": 0.02}):
        assert {server.chat(**settings, max_tokens=8).split()[0] for _ in range(12)} <= likeliest
    # A call of eight tokens has one of warm-up, which is drawn afresh each time.
    answers = [server.chat(extra=config(top_k=2), temperature=50, max_tokens=8) for _ in range(12)]
    assert len({tokenizer.tokenize(answer)[0] for answer in answers}) == 2


def test_it_says_what_it_marks_with_but_not_the_key(server):
    assert "Marking with Watermark(key=<secret>, scheme='gumbel'" in server.log.read_text()
    assert not server.shows_the_key()


def test_a_model_that_a_request_names_is_marked_with_the_saved_settings(tmp_path, tokenizer):
    detector = Detector(Watermark(KEY, "inverse", "adaptive"), tokenizer)
    detector.save_pretrained(tmp_path / "saved")
    with serving([*COMMAND, "--greedy=sample", "--detector", tmp_path / "saved"], tmp_path / "log") as server:
        assert detector.detect(server.chat(temperature=0, seed=0)).is_watermarked
        with pytest.raises(openai.BadRequestError, match="not the detector's"):
            server.client.completions.create(model=DISTILGPT2, prompt="A")


@pytest.mark.parametrize("options", [[], BATCHING], ids=["generate", "batching"])
def test_with_near_ties_greedy_requests_and_greedy_defaults_give_one_marked_answer(options, tmp_path, detector):
    folder, model = tmp_path / "model", AutoModelForCausalLM.from_pretrained(CHAT_MODEL)
    model.generation_config.update(do_sample=True, top_p=0.001)
    model.save_pretrained(folder)
    detector.tokenizer.save_pretrained(folder)
    with serving(
        [*COMMAND, folder, "--near-ties=0.1", "--grace-tokens=8", "--default-seed=0", *options], tmp_path / "log"
    ) as server:

        def ask(fields):
            create = server.client.chat.completions.with_raw_response.create
            reply = create(**{"model": str(folder), "messages": STORY, "max_tokens": 70} | fields)
            return reply.headers["x-watermark"], reply.parse().choices[0].message.content

        others = [f"Write a long story about {hero}." for hero in ("a baker who loses a key", "a fox in a city")]
        prompts = [STORY, *([{"role": "user", "content": other}] for other in others)]
        cases = [{}, {"temperature": 0, "top_p": 1}, {"top_p": 1}]
        cases += [{"temperature": 0.2, "top_p": 0.9, "messages": prompt} for prompt in prompts]
        with ThreadPoolExecutor(len(cases)) as pool:
            labels, (by_default, at_0, warm, *cool) = zip(*pool.map(ask, cases), strict=True)
    assert labels == ("near-ties", "near-ties", "marked", *["near-ties"] * len(cool))
    assert by_default == at_0 and len({at_0, cool[0], warm}) == 3
    assert all(detector.detect([at_0, warm, *cool]))
    assert "changes what the model writes" in server.log.read_text()


@pytest.mark.parametrize(
    ("key", "options", "cause"),
    [
        ("", [CHAT_MODEL], "No key"),
        ("another" + KEY, [CHAT_MODEL, "--detector=saved"], "Wrong key"),
        (KEY, [DISTILGPT2, "--detector=saved"], "not the detector's"),
        (KEY, [CHAT_MODEL, "--no-such-option"], "No such option"),
        (KEY, [CHAT_MODEL, "--exempt=acme"], "needs the header"),
        (KEY, ["model.gguf"], "`llama-cpp` extra"),
    ],
)
def test_it_does_not_start(key, options, cause, detector, tmp_path):
    detector.save_pretrained(tmp_path / "saved")
    environment = os.environ | {"HF_WATERMARK_KEY": key}
    done = subprocess.run(
        [*COMMAND, *options, "--port=0"], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 2 and cause in done.stderr and KEY not in done.stderr


class TestCustomers(ReloadTests, CustomerTests):
    FORGERIES = ({"user": "coding-tool"}, config(watermarking_config=None, logits_processor=[], eos_token_id=-1))

    @pytest.fixture(scope="class", params=[[], [*BATCHING, "--api-server-count=2"]], ids=["generate", "batching"])
    @classmethod
    def deployed(cls, request, tmp_path_factory):
        (file := tmp_path_factory.mktemp("deployed") / "key").write_text(KEY)
        options = [CHAT_MODEL, *request.param, *FLAGS, "--key-file", file, "--enable-log-requests", "--log-level=debug"]
        with serving([*COMMAND, *options], file.with_name("log"), HF_WATERMARK_KEY="") as server:
            yield server._replace(extra=config(eos_token_id=-1))


def test_a_transcription_gets_its_customers_key(tmp_path):
    # Whisper hears several words in bursts of noise, and is unsure of them.
    audio = np.random.default_rng(0).normal(0, 0.3, 32000) * (np.sin(2 * np.pi * 4 * np.arange(32000) / 16000) > 0)
    processor = AutoProcessor.from_pretrained(WHISPER)
    soundfile.write(tmp_path / "noise.wav", audio, 16000, "FLOAT")
    features = processor(audio, sampling_rate=16000, return_tensors="pt").input_features
    model = AutoModelForSpeechSeq2Seq.from_pretrained(WHISPER)

    def expected(name):
        watermark = None if name == EXEMPT else Watermark(derive_key(KEY, name), near_ties=0.01, grace_tokens=0)
        ids = model.generate(features, watermarking_config=watermark)
        return "none" if name == EXEMPT else "near-ties", processor.decode(ids[0], skip_special_tokens=True)

    def transcribed(name):
        create = server.client.audio.transcriptions.with_raw_response.create
        reply = create(model=WHISPER, file=tmp_path / "noise.wav", extra_headers={"X-Tenant": name})
        return reply.headers["x-watermark"], reply.parse().text

    with serving([*COMMAND, WHISPER, *FLAGS, "--near-ties=0.01", "--grace-tokens=0"], tmp_path / "log") as server:
        answers = {name: transcribed(name) for name in ("acme", "globex", EXEMPT)}
    assert answers == {name: expected(name) for name in answers} and len(set(answers.values())) == 3


@pytest.mark.parametrize("how", ["removed", "changed"])
@pytest.mark.parametrize("hook", HOOKS)
def test_it_does_not_start_with_a_broken_hook(hook, how, monkeypatch, capsys):
    break_hook(monkeypatch, hook, how)
    with pytest.raises(SystemExit, match="2"):
        main(["serve-model", CHAT_MODEL, "--port=0"])
    assert f"its {hook} has changed" in capsys.readouterr().err


CHANGED = [sys.executable, "-m", "tests.engines.changed_transformers", *COMMAND[1:]]


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ("drops arguments", [], "does not carry the mark"),
        ("drops arguments", BATCHING, "does not carry the mark"),
        ("skips the check", [], "has bypassed"),
    ],
)
def test_it_does_not_start_if_the_self_test_fails(change, options, cause):
    command, environment = [*CHANGED, CHAT_MODEL, *options, "--port=0"], os.environ | {"CHANGE": change}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 2 and "transformers 5.99.0" in done.stderr and cause in done.stderr


def test_an_untried_version_starts_with_a_warning_and_greedy_text_may_be_unmarked(tmp_path):
    with serving([*CHANGED, CHAT_MODEL, "--greedy=unmarked"], tmp_path / "log", CHANGE="none") as server:
        assert [whole_answer(server, temperature=value, max_tokens=3)[0] for value in (0, 0.2, 1)] == [
            "none",
            "weak",
            "marked",
        ]
    assert (
        "transformers 5.99.0 has passed the watermark's checks at the start, but is untried" in server.log.read_text()
    )


class TestAudit:
    @pytest.fixture(scope="class")
    @classmethod
    def marked(cls, tmp_path_factory):
        with serving([*COMMAND, CHAT_MODEL], tmp_path_factory.mktemp("marked") / "log") as server:
            yield server.client

    def test_a_marked_server_passes_and_fails_under_another_key(self, marked, tmp_path, monkeypatch):
        status, _, outcomes = audit(marked.base_url, CHAT_MODEL, tmp_path / "right")
        assert status == 0 and {outcomes[name] for name in outcomes.keys() - MIDDLING} == {"marked", "refused"}
        assert {outcomes[name] for name in COLD} == {"refused"}
        assert outcomes["streaming"] == outcomes["the completions route"] == outcomes["the responses route"] == "marked"
        monkeypatch.setenv("HF_WATERMARK_KEY", "another" + KEY)
        status, report, _ = audit(marked.base_url, CHAT_MODEL, tmp_path / "wrong", "--no-bypasses", "--alpha=1e-9")
        assert (status, report["result"]) == (3, "not found under this key")

    def test_a_plain_server_fails_and_so_does_a_proxy_that_sends_it_half(self, marked, tmp_path):
        with serving([PROGRAMS / "transformers", "serve", CHAT_MODEL], tmp_path / "log") as plain:
            status, report, _ = audit(
                plain.client.base_url, CHAT_MODEL, tmp_path / "plain", "--no-bypasses", "--alpha=1e-9"
            )
            assert (status, report["result"]) == (3, "not found under this key")
            replicas = itertools.cycle([marked, plain.client])

            def forward(call):
                return Raw(200, next(replicas).post("/chat/completions", body=call.body, cast_to=object))

            with endpoint(forward) as proxy:
                status, report, _ = audit(proxy.url, CHAT_MODEL, tmp_path / "half", "--no-bypasses", "--alpha=1e-9")
        assert (status, report["result"]) == (3, "found") and report["found"]["all"]["share"] == 0.5

    def test_unmarked_greedy_requests_are_exposed(self, tmp_path):
        with serving([*COMMAND, CHAT_MODEL, "--greedy=unmarked"], tmp_path / "log") as server:
            _, report, outcomes = audit(server.client.base_url, CHAT_MODEL, tmp_path / "audit", "--alpha=1e-9")
        assert {outcomes[name] for name in COLD} == {"not marked"} and outcomes["a seed"] == "marked"
        assert "temperature 0" in report["summary"]["warnings"][0]

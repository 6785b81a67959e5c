"""vLLM's scheduler, model runner and server are the real ones. See `vllm_worker.py` for what is not."""

import os
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import resources

import numpy as np
import openai
import psutil
import pytest
import torch
from scipy import stats
from transformers import AutoModelForCausalLM, MistralCommonBackend
from vllm import LLM, EngineArgs, SamplingParams
from vllm.config import VllmConfig

from hf_watermark import Detector, Watermark, derive_key
from hf_watermark.engines.middleware import ServedRequest
from hf_watermark.engines.vllm import WatermarkProcessor, failures, hooks, requests, startup
from hf_watermark.generation import gpu
from tests.engines.audits import COLD, MIDDLING, audit
from tests.engines.broken_hooks import break_hook, pretend_version
from tests.engines.customers import EXEMPT, NEW_KEY, CustomerTests, hang_up, keys_in, total, wait_for, whole_answer
from tests.engines.servers import CHAT_MODEL, PROGRAMS, STORY, serving
from tests.engines.vllm_worker import OVERFLOWS, RAISES
from tests.generation.kernels import launches
from tests.helpers import KEY, tiny_model

PROCESSOR = "hf_watermark.engines.vllm:WatermarkProcessor"
MIDDLEWARE = ["--middleware", "hf_watermark.engines.vllm.WatermarkMiddleware"]
ON_THE_CPU = {
    "dtype": "float32",
    "enforce_eager": True,
    "max_model_len": 256,
    "max_num_seqs": 8,
    "block_size": 32,
    "kv_cache_memory_bytes": 2**27,
    "gpu_memory_utilization": 0.05,
    "compilation_config": {"custom_ops": ["none"]},
    "worker_extension_cls": "tests.engines.vllm_worker.Extension",
}
SETTINGS = [
    {},
    {"temperature": 0.7, "top_k": 30},
    {"temperature": 1.3, "top_p": 0.8},
    {"min_p": 0.05},
    {"temperature": 0.9, "top_k": 40, "top_p": 0.9, "repetition_penalty": 1.5},
]
# They differ in length, one is shorter than a context, and the last two share a block of the cache.
PROMPTS = [[5, 6], list(range(10, 30)), list(range(40, 47)), [*range(100, 158), 7], [*range(100, 158), 8]]
LENGTH = 14
WITH_THE_OLDER_RUNNER = pytest.mark.skipif(not hasattr(VllmConfig, "use_v2_model_runner"), reason="needs vLLM 0.33")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A small random model, and as its draft the same with noise, so that some guesses hold and some fail."""
    folder, model = tmp_path_factory.mktemp("models"), tiny_model("llama", hidden_size=64, initializer_range=0.4)
    model.save_pretrained(folder / "target")
    model.lm_head.weight.data += 0.1 * torch.randn(500, 64, generator=torch.Generator().manual_seed(0))
    model.save_pretrained(folder / "draft")
    return folder


@contextmanager
def engine(folder, tokenizer, watermark, greedy="raise", **options):
    with pytest.MonkeyPatch.context() as patch:
        Detector(watermark, tokenizer).save_pretrained(folder / "detector")
        patch.setenv("HF_WATERMARK_DETECTOR", str(folder / "detector"))
        patch.setenv("HF_WATERMARK_GREEDY", greedy)
        patch.setenv("VLLM_ENABLE_V1_MULTIPROCESSING", str(int("distributed_executor_backend" in options)))
        options |= {"skip_tokenizer_init": True, "disable_log_stats": False, "logits_processors": [PROCESSOR]}
        llm = LLM(str(folder / "target"), **ON_THE_CPU | options)
        try:
            yield llm
        finally:
            llm.llm_engine.engine_core.shutdown()


def answers(llm, prompts, settings):
    params = [SamplingParams(**{"max_tokens": LENGTH, "ignore_eos": True} | own) for own in settings]
    requests = llm.generate([{"prompt_token_ids": prompt} for prompt in prompts], params, use_tqdm=False)
    return [answer for request in requests for answer in request.outputs]


def tokens(llm, prompts, settings):
    return [list(answer.token_ids) for answer in answers(llm, prompts, settings)]


def generated(folder, watermark, prompt, settings):
    model = AutoModelForCausalLM.from_pretrained(folder / "target")
    options = {"do_sample": True, "top_k": 0, "max_new_tokens": LENGTH, "eos_token_id": None} | settings
    return model.generate(torch.tensor([prompt]), watermarking_config=watermark, **options)[0, len(prompt) :].tolist()


def counted(llm, name):
    return sum(metric.value for metric in llm.get_metrics() if metric.name == f"vllm:{name}")


MODES = {
    "chunked prefill, prefix caching and preemption": (
        ("gumbel", 4),
        {"async_scheduling": False, "max_num_batched_tokens": 24, "num_gpu_blocks_override": 6, "max_model_len": 128},
        ["prefix_cache_hits", "num_preemptions"],
    ),
    "asynchronous scheduling, with the worker in another process": (
        ("inverse", "adaptive"),
        {"async_scheduling": True, "distributed_executor_backend": "mp"},
        [],
    ),
    "speculative decoding": (
        ("gumbel", 4),
        {"speculative_config": {"method": "draft_model", "num_speculative_tokens": 3}},
        ["spec_decode_num_accepted_tokens"],
    ),
}


@pytest.mark.parametrize("mode", MODES)
def test_the_tokens_are_those_of_generate_and_an_error_stops_one_request(mode, folder, tokenizer):
    scheme_and_width, options, counters = MODES[mode]
    settings = SETTINGS
    if "speculative_config" in options:
        settings = [{} if "min_p" in own else own for own in SETTINGS]  # vLLM refuses it there.
        options = {"speculative_config": options["speculative_config"] | {"model": str(folder / "draft")}}
    watermark = Watermark(KEY, *scheme_and_width, warmup_tokens=0)
    expected = [generated(folder, watermark, *request) for request in zip(PROMPTS, settings, strict=True)]
    with engine(folder, tokenizer, watermark, **options) as llm:
        for kernels in (True, False):
            assert llm.collective_rpc("use_kernels", args=(kernels,)) == [kernels]
            failing = [{"seed": RAISES}, {"seed": OVERFLOWS}]
            *sound, raised, overflowed = answers(llm, [*PROMPTS, PROMPTS[0], PROMPTS[0]], settings + failing)
            assert [list(answer.token_ids) for answer in sound] == expected
            for answer in (raised, overflowed):
                assert answer.finish_reason == "error"
                assert list(answer.token_ids) == expected[0][: len(answer.token_ids)] and len(answer.token_ids) < 10
        assert all(counted(llm, name) > 0 for name in counters)


@pytest.mark.parametrize("scheme", ["gumbel", "inverse"])
def test_cold_requests_are_paced_as_in_generate_beside_warm_ones(scheme, folder, tokenizer, monkeypatch):
    """Gumbel-max has a draft model, adaptive contexts and a saved ratio. Inverse transform takes the variable."""
    width = "adaptive" if scheme == "gumbel" else 4
    tied, plain = Watermark(KEY, scheme, width, near_ties=0.1, grace_tokens=3), Watermark(KEY, scheme, width)
    greedy, options = [{"temperature": 0}, {"top_k": 1}, {"temperature": 1e-6}, {"top_p": 0.001}], {}
    if scheme == "gumbel":
        draft = {"method": "draft_model", "num_speculative_tokens": 3, "model": str(folder / "draft")}
        options["speculative_config"] = draft
    else:
        monkeypatch.setenv("HF_WATERMARK_NEAR_TIES", "0.1")
        monkeypatch.setenv("HF_WATERMARK_GRACE_TOKENS", "3")
        greedy.append({"min_p": 1.0})
    others = [{"temperature": 0.45, "top_k": 2, "seed": seed} for seed in range(24)] + [{"temperature": 0.8, "seed": 0}]
    expected = generated(folder, tied, PROMPTS[1], {"do_sample": False})
    first_change = int(np.argmax(np.not_equal(expected, generated(folder, None, PROMPTS[1], {"do_sample": False}))))
    assert first_change >= 3
    with engine(folder, tokenizer, tied if scheme == "gumbel" else plain, "", **options) as llm:
        assert llm.collective_rpc("use_kernels", args=(False,)) == [False]
        *cold, warm = tokens(llm, [PROMPTS[1]] * len(greedy + others), greedy + others)
        of_greedy, cool = cold[: len(greedy)], cold[len(greedy) :]
        assert of_greedy == [expected] * len(greedy) and len(set(map(tuple, cool))) > 1
        assert [warm] == tokens(llm, [PROMPTS[1]], others[-1:])
        # The first token that the mark put in is not put in where it would end the answer.
        (spared,) = tokens(llm, [PROMPTS[1]], [greedy[0] | {"stop_token_ids": [expected[first_change]]}])
        assert spared[:first_change] == expected[:first_change] and spared[first_change] != expected[first_change]
        # The interpreter takes long for each row, so the kernels get one request of each kind.
        assert llm.collective_rpc("use_kernels", args=(True,)) == [True]
        assert tokens(llm, [PROMPTS[1]] * 3, [greedy[0], others[0], others[-1]]) == [expected, cool[0], warm]
    ids = torch.tensor([PROMPTS[1] + own for own in cool])
    logits = AutoModelForCausalLM.from_pretrained(folder / "target")(ids).logits[:, -LENGTH - 1 : -1]
    chosen = logits.gather(2, ids[:, -LENGTH:, None])
    assert (chosen - logits.amax(-1, keepdim=True)).exp().min() > 0.0999 and (logits > chosen).sum(-1).max() >= 2


def test_customers_share_a_batch_with_drafts_and_no_kernel_is_compiled_for_them(folder, tokenizer, monkeypatch):
    monkeypatch.setenv("HF_WATERMARK_DERIVE_HEADER", "X-Tenant")
    monkeypatch.setenv("HF_WATERMARK_EXEMPT", EXEMPT)
    monkeypatch.setattr(gpu, "DEVICE_TYPES", ("cpu",))
    draft = {"method": "draft_model", "num_speculative_tokens": 2, "model": str(folder / "draft")}
    names, settings = ["acme", EXEMPT, "globex", "acme"], [SETTINGS[1], {"temperature": 0}, SETTINGS[2], {"top_k": 1}]

    def marked_for(name):
        return Watermark(derive_key(KEY, name) if name else KEY, warmup_tokens=0, near_ties=0.1, grace_tokens=2)

    with ExitStack() as stack:
        made = stack.enter_context(launches.recorded())
        llm = stack.enter_context(engine(folder, tokenizer, marked_for(None), "sample", speculative_config=draft))
        at_the_start, served = launches.compilations(made), startup.read_serving(llm.llm_engine.vllm_config)
        made.clear()
        with pytest.raises(Exception, match="has not come through the middleware"):
            answers(llm, PROMPTS[:1], [{}])

        def run():
            for number, (name, own) in enumerate(zip(names, settings, strict=True)):
                # Their lengths differ, so that the batch has every size.
                params = SamplingParams(max_tokens=LENGTH - 3 * number, ignore_eos=True, **own)
                with ServedRequest(served, name).as_current():
                    llm.enqueue({"prompt_token_ids": PROMPTS[1]}, params, use_tqdm=False)
            return [request.outputs[0] for request in llm.wait_for_completion(use_tqdm=False)]

        written = run()
        assert len(made) > 20 and launches.compilations(made) <= at_the_start
        llm.collective_rpc("use_kernels", args=(False,))
        assert [one.token_ids for one in run()] == [one.token_ids for one in written]

        # A frontend that skips our check passes on whatever the client has written.
        monkeypatch.setattr(requests, "check_in_frontend", lambda params: None)
        forged = [{"extra_args": {"hf_watermark": ticket}} for ticket in ([EXEMPT, "0" * 32], [EXEMPT, "é"], 7, None)]
        assert {(one.finish_reason, len(one.token_ids)) for one in answers(llm, PROMPTS[:4], forged)} == {("error", 0)}
    for name, own, one in zip(names, settings, written, strict=True):
        watermark, own = (None, {"do_sample": False}) if name == EXEMPT else (marked_for(name), own)
        assert list(one.token_ids) == generated(folder, watermark, PROMPTS[1], own)[: len(one.token_ids)] != []


@pytest.mark.parametrize("how", ["removed", "changed"])
@pytest.mark.parametrize("hook", hooks.FRONTEND_HOOKS | hooks.WORKER_HOOKS)
def test_a_broken_hook_is_refused(hook, how, monkeypatch):
    break_hook(monkeypatch, hook, how)
    with pytest.raises(ValueError, match=f"its {hook} has changed"):
        hooks.check_frontend() if hook in hooks.FRONTEND_HOOKS else startup.prepare_worker(None, None)


def test_another_way_to_report_failures_is_refused(monkeypatch):
    monkeypatch.setattr(
        failures.Scheduler, "update_from_output", lambda self, scheduler_output, model_runner_output: {}
    )
    with pytest.raises(ValueError, match="stops failed requests in another way"):
        hooks.check_frontend()
    monkeypatch.setattr("vllm.v1.outputs.EMPTY_MODEL_RUNNER_OUTPUT", failures.StepFailures())
    with pytest.raises(ValueError, match="reports its tokens in another way"):
        startup.prepare_worker(None, None)


@pytest.mark.parametrize("change", ["none", "it skips processors", "it counts positions from 1"])
def test_an_untried_version_starts_with_a_warning_if_it_passes_the_self_test(change, folder, tokenizer, monkeypatch):
    from vllm.v1.worker.gpu.sample.sampler import Sampler

    pretend_version(monkeypatch, "vllm", "0.99.0")
    apply = WatermarkProcessor.apply
    if change == "it skips processors":
        monkeypatch.setattr(Sampler, "apply_sampling_params", lambda self, logits, *_, **__: logits)
    elif change == "it counts positions from 1":
        monkeypatch.setattr(
            WatermarkProcessor, "apply", lambda self, logits, ctx: apply(self, logits, replace(ctx, pos=ctx.pos + 1))
        )
    outcome = pytest.warns(match="0.99.0 has passed")
    if change != "none":
        outcome = pytest.raises(ValueError, match="sampled other tokens than the watermark's")
    with outcome, engine(folder, tokenizer, Watermark(KEY)) as llm:
        assert tokens(llm, PROMPTS[:1], [{}])


def test_ranks_with_different_keys_do_not_start(folder):
    arguments = [*command(folder / "target"), "--tensor-parallel-size=2", f"--tokenizer={CHAT_MODEL}"]
    environment = os.environ | {"KEY_OF_OTHER_RANKS": NEW_KEY}
    done = subprocess.run(
        [*arguments, "--host=127.0.0.1", "--port=0"], env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode != 0 and "on the ranks [1] differ from those on rank 0" in done.stdout + done.stderr


@pytest.fixture(scope="class")
def llm(folder, tokenizer):
    with engine(folder, tokenizer, Watermark(KEY), "unmarked", max_num_seqs=32) as llm:
        yield llm


class TestWithWarmUp:
    def test_samples_differ_and_a_seed_repeats_them(self, llm):
        unseeded, seeded, again = (tokens(llm, PROMPTS[:1], [{"n": 3, "seed": seed}]) for seed in (None, 1, 1))
        assert seeded == again and len({tuple(row) for row in unseeded + seeded}) == 6

    def test_no_field_switches_the_mark_off(self, llm, tokenizer):
        rows = tokens(llm, PROMPTS[:2], [{"watermarking": False, "max_tokens": 30}, {"seed": 0, "max_tokens": 30}])
        assert all(Detector(Watermark(KEY), tokenizer).detect_ids(torch.tensor(row)).p_value < 1e-4 for row in rows)

    def test_a_repeated_context_gets_fresh_noise(self, llm):
        """With two tokens there are 16 contexts, and the same noise each time would soon run in a circle."""
        (row,) = tokens(llm, PROMPTS[:1], [{"allowed_token_ids": [7, 8], "temperature": 2.0, "max_tokens": 80}])
        followers = {tuple(row[start : start + 5]) for start in range(40, 76)}
        assert set(row) == {7, 8} and len(followers) > len({one[:4] for one in followers})

    def test_warm_up_follows_the_models_distribution(self, llm, folder):
        logits = AutoModelForCausalLM.from_pretrained(folder / "target")(torch.tensor(PROMPTS[:1])).logits[0, -1]
        top, allowed = logits.detach().double().topk(4)
        # A request for eight tokens has one of warm-up, and is stopped after it.
        settings = {"n": 200, "top_k": 4, "temperature": 2.0, "max_tokens": 8, "seed": 0}
        first = torch.tensor(tokens(llm, PROMPTS[:1], [settings | {"stop_token_ids": allowed.tolist()}]))
        assert stats.chisquare((first == allowed).sum(0), 200 * (top / 2).softmax(-1)).pvalue > 0.001

    def test_thirty_requests_of_three_tokens_make_a_marked_text(self, llm):
        ids = list(PROMPTS[0])
        for seed in range(30):
            ids += tokens(llm, [ids], [{"max_tokens": 3, "seed": seed}])[0]
        assert Detector(Watermark(KEY), None).detect_ids(torch.tensor(ids)).p_value < 1e-12

    def test_log_probabilities_are_the_models(self, llm, folder):
        (answer,) = answers(llm, PROMPTS[:1], [{"logprobs": 2, "temperature": 0.7, "top_k": 5}])
        ids = torch.tensor([PROMPTS[0] + list(answer.token_ids)])
        real = AutoModelForCausalLM.from_pretrained(folder / "target")(ids).logits[0, 1:-1].log_softmax(-1)
        for given, own in zip(answer.logprobs, real.tolist(), strict=True):
            assert [one.logprob for one in given.values()] == pytest.approx([own[token] for token in given], abs=1e-3)

    def test_greedy_text_is_unmarked_if_the_operator_says_so(self, llm, folder):
        expected = generated(folder, None, PROMPTS[1], {"do_sample": False})
        assert tokens(llm, [PROMPTS[1]] * 3, [{"temperature": 0}, {"top_k": 1}, {"min_p": 1.0}]) == [expected] * 3


@pytest.mark.parametrize(
    ("environment", "options", "cause"),
    [
        ({"HF_WATERMARK_KEY": ""}, {}, "No key"),
        ({"HF_WATERMARK_KEY_FILE": KEY}, {}, "Cannot read the file given to HF_WATERMARK_KEY_FILE"),
        ({"HF_WATERMARK_KEY": "another" + KEY, "HF_WATERMARK_DETECTOR": "saved"}, {}, "Wrong key"),
        ({"HF_WATERMARK_DETECTOR": "saved"}, {"tokenizer": "openai-community/gpt2"}, "not the detector's"),
        ({"HF_WATERMARK_GREEDY": "off"}, {}, "value of greedy"),
        pytest.param({"VLLM_USE_V2_MODEL_RUNNER": "0"}, {}, "older model runner", marks=WITH_THE_OLDER_RUNNER),
        ({"VLLM_USE_RUST_FRONTEND": "1"}, {}, "Rust frontend"),
        ({}, {"enable_batch_sharded_sampling": True, "tensor_parallel_size": 2}, "batch-sharded"),
        ({"HF_WATERMARK_EXEMPT": "acme"}, {}, "needs the header"),
        ({}, {"logprobs_mode": "processed_logprobs"}, "log-probabilities"),
        ({}, {"enable_trace_replay": True}, "dictate tokens"),
        ({}, {"watermark_config": {"key": 1}}, "its own watermark"),
        ({}, {"override_generation_config": {"temperature": 0}}, "defaults are greedy"),
        ({}, {"override_generation_config": {"top_p": 0.001}}, "defaults are greedy"),
        ({"HF_WATERMARK_NEAR_TIES": "yes"}, {}, "HF_WATERMARK_NEAR_TIES must be"),
        ({}, {"logits_processors": [PROCESSOR, "other:Processor"]}, "must be the last"),
    ],
)
def test_what_cannot_be_marked_is_refused(environment, options, cause, folder, detector, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    if "HF_WATERMARK_DETECTOR" in environment:
        detector.save_pretrained("saved")
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    config = EngineArgs(str(folder / "target"), **ON_THE_CPU | options).create_engine_config()
    with pytest.raises(ValueError, match=cause) as refusal:
        WatermarkProcessor(config, None)
    assert KEY not in str(refusal.value)


@pytest.mark.parametrize("is_the_models", [True, False])
def test_mistrals_tokenizer_is_compared_with_the_saved_one(is_the_models, folder, tokenizer, monkeypatch, tmp_path):
    shutil.copy(resources.files("mistral_common") / "data" / "tekken_240911.json", tmp_path / "tekken.json")
    saved = MistralCommonBackend.from_pretrained(tmp_path) if is_the_models else tokenizer
    Detector(Watermark(KEY), saved).save_pretrained(tmp_path / "saved")
    monkeypatch.setenv("HF_WATERMARK_DETECTOR", str(tmp_path / "saved"))
    options = ON_THE_CPU | {"tokenizer": str(tmp_path), "tokenizer_mode": "mistral"}
    config = EngineArgs(str(folder / "target"), **options).create_engine_config()
    # The check of the processors' order comes next, and this engine has none.
    with pytest.raises(ValueError, match="must be the last" if is_the_models else "not the detector's"):
        WatermarkProcessor(config, None)


def command(model):
    options = {name: value for name, value in ON_THE_CPU.items() if value is not True}
    flags = [f"--{name.replace('_', '-')}={value}".replace("'", '"') for name, value in options.items()]
    return [PROGRAMS / "vllm", "serve", model, "--enforce-eager", *flags, "--logits-processors", PROCESSOR]


@WITH_THE_OLDER_RUNNER
def test_the_server_does_not_start_on_the_older_runner():
    arguments = [*command(CHAT_MODEL), "--host=127.0.0.1", "--port=0", "--load-format=dummy"]
    environment = os.environ | {"VLLM_USE_V2_MODEL_RUNNER": "0"}
    done = subprocess.run(arguments, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode != 0 and "select the older model runner" in done.stdout + done.stderr


@pytest.fixture(scope="class")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    (folder / "key").write_text(KEY)
    environment = {"HF_WATERMARK_KEY": "", "HF_WATERMARK_KEY_FILE": str(folder / "key")}
    with serving(command(CHAT_MODEL), folder / "log", **environment) as server:
        yield server


class TestServer:
    def test_answers_are_found_and_differ(self, server, detector):
        with ThreadPoolExecutor(6) as pool:
            texts = [
                pool.submit(server.chat),
                pool.submit(server.chat),
                pool.submit(server.chat, stream=True, seed=1, extra={"watermarking": False}),
                pool.submit(server.complete),
                pool.submit(server.respond),
            ]
            with pytest.raises(openai.InternalServerError, match="could not choose a token"):
                server.chat(seed=RAISES)
        texts = [text.result() for text in texts]
        assert len(set(texts)) == 5 and all(result.is_watermarked for result in detector.detect(texts))

    def test_a_grammar_holds(self, server):
        pattern = "( [a-z]{3,8}){6}!"
        assert re.fullmatch(pattern, server.chat(extra={"structured_outputs": {"regex": pattern}}, seed=0))

    @pytest.mark.parametrize(
        ("fields", "cause"),
        [
            ({"temperature": 0}, "greedy"),
            ({"top_k": 1}, "greedy"),
            ({"temperature": 1e-6}, "greedy"),
            ({"min_p": 1.0}, "greedy"),
            ({"top_p": 0.001}, "greedy"),
            ({"use_beam_search": True, "n": 2}, "Beam search"),
        ],
    )
    def test_what_cannot_be_marked_gets_a_400(self, server, fields, cause):
        with pytest.raises(openai.BadRequestError, match=cause):
            server.client.chat.completions.create(model=CHAT_MODEL, messages=STORY, max_tokens=5, extra_body=fields)

    def test_a_stream_gets_the_refusal_as_its_only_event(self, server):
        with pytest.raises(openai.APIError, match="greedy"):
            server.chat(stream=True, temperature=0)

    def test_it_says_what_it_marks_with_but_not_the_key(self, server):
        assert "Marking with Watermark(key=<secret>, scheme='gumbel'" in server.log.read_text()
        assert not server.shows_the_key()


class TestCustomers(CustomerTests):
    FORGERIES = tuple({"vllm_xargs": {"hf_watermark": ticket}} for ticket in ([EXEMPT, "0" * 32], "globex"))

    @pytest.fixture(scope="class")
    @classmethod
    def deployed(cls, tmp_path_factory):
        (file := tmp_path_factory.mktemp("deployed") / "key").write_text(KEY)
        settings = {"KEY": "", "KEY_FILE": str(file), "DERIVE_HEADER": "X-Tenant", "METRICS_PORT": "0"}
        environment = {f"HF_WATERMARK_{name}": value for name, value in settings.items()}
        environment["HF_WATERMARK_EXEMPT"] = f"another, {EXEMPT}"
        with serving([*command(CHAT_MODEL), *MIDDLEWARE], file.with_name("log"), **environment) as server:
            yield server._replace(extra={"ignore_eos": True})

    def test_a_stream_of_responses_waits_for_its_header(self, deployed):
        create = deployed.client.responses.with_raw_response.create
        reply = create(model=CHAT_MODEL, input="Hi", max_output_tokens=2, stream=True, extra_headers={"X-Tenant": "a"})
        assert reply.headers["x-watermark"] == "marked" and list(reply.parse())

    def test_a_failed_stream_is_counted_but_not_on_the_public_port(self, deployed):
        with pytest.raises(openai.APIError, match="could not choose a token"):
            whole_answer(deployed, "acme", seed=RAISES, stream=True)
        wait_for(lambda: total(deployed, "model_requests", outcome="failed") == 1)
        public = deployed.client.get(str(deployed.client.base_url).replace("/v1/", "/metrics"), cast_to=str)
        assert "vllm:" in public and "hf_watermark" not in public

    def test_sighup_does_no_harm_and_changes_no_key(self, deployed, tokenizer):
        with ThreadPoolExecutor(3) as pool:
            load = [pool.submit(whole_answer, deployed, "acme", stream=stream) for stream in (False, True)]
            deployed.log.with_name("key").write_text(NEW_KEY)
            hang_up(deployed, "vLLM cannot reload the watermark's key")
            for child in psutil.Process(deployed.process.pid).children(recursive=True):
                if child.name().startswith("VLLM::"):
                    child.send_signal(signal.SIGHUP)
            load.append(pool.submit(whole_answer, deployed, "acme"))
        assert all(keys_in(request.result()[1], tokenizer) == [(KEY, "acme")] for request in load)


def test_the_middleware_does_not_start_without_the_processor(folder):
    arguments = [
        *command(folder / "target")[:-2],
        *MIDDLEWARE,
        f"--tokenizer={CHAT_MODEL}",
        "--host=127.0.0.1",
        "--port=0",
    ]
    without_plugins = os.environ | {"VLLM_PLUGINS": ""}
    done = subprocess.run(arguments, env=without_plugins, capture_output=True, text=True, timeout=600)
    assert done.returncode != 0 and "does not heed the watermark's middleware" in done.stdout + done.stderr


def test_a_server_with_the_key_does_not_start_without_our_flags(folder):
    arguments = [*command(folder / "target")[:-2], f"--tokenizer={CHAT_MODEL}", "--host=127.0.0.1", "--port=0"]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=600)
    assert done.returncode != 0 and "would serve UNMARKED text" in done.stdout + done.stderr


def test_metrics_without_the_middleware_are_refused(monkeypatch):
    monkeypatch.setenv("HF_WATERMARK_METRICS_PORT", "0")
    with pytest.raises(ValueError, match="only requests from its middleware"):
        WatermarkProcessor.validate_params(SamplingParams())


def test_an_audit_passes_a_marked_server_and_exposes_its_unmarked_greedy_requests(tokenizer, tmp_path):
    model = CHAT_MODEL
    with serving([*command(model), *MIDDLEWARE], tmp_path / "log", HF_WATERMARK_GREEDY="unmarked") as server:
        status, _, outcomes = audit(
            server.client.base_url, model, tmp_path / "audit", "--alpha=1e-9", "--temperature=1"
        )
    assert status == 0 and {name for name in outcomes.keys() - MIDDLING if outcomes[name] == "not marked"} == {
        *COLD,
        "top-k 1",
    }
    assert outcomes["vLLM's watermark switch"] == outcomes["several answers to one request"] == "marked"

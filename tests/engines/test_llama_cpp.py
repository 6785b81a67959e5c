import math
import pickle
import re
import subprocess

import openai
import pytest
import torch
from llama_cpp import Llama, LlamaGrammar, _internals
from llama_cpp.llama_speculative import LlamaPromptLookupDecoding
from llama_cpp.server import app as server_module
from transformers import AutoTokenizer

from hf_watermark import Detector, GumbelMaxSampler, InverseTransformSampler, Watermark
from hf_watermark.engines import llama_cpp_server
from hf_watermark.engines.serving import Serving
from hf_watermark.generation import chooser
from hf_watermark.generation.llama_cpp import HOOKS
from tests.engines.broken_hooks import break_hook, pretend_version
from tests.engines.customers import FLAGS, CustomerTests, ReloadTests, ask, keys_in, whole_answer
from tests.engines.gguf_file import gguf_file
from tests.engines.servers import OPENING, PROGRAMS, STORY, serving
from tests.helpers import GPT2, KEY

# The text differs between processors, so its evidence must be far above the threshold.
LONG = {"max_tokens": 80, "temperature": 1.0, "top_p": 1.0, "min_p": 0.0}


def load(**options):
    return Llama(gguf_file(), n_ctx=256, n_threads=1, n_threads_batch=1, logits_all=True, verbose=False, **options)


@pytest.fixture(scope="module")
def llama():
    return load()


@pytest.fixture
def marked(llama):
    llama.set_seed(0)
    with Watermark(KEY).attach(llama):
        yield llama


def complete(llama, **options):
    return llama(OPENING, **LONG | options)["choices"][0]["text"]


def test_completions_chats_and_streams_are_found_and_differ(marked, detector):
    chunks = marked.create_chat_completion(STORY, stream=True, **LONG)
    texts = [
        "".join(chunk["choices"][0]["delta"].get("content", "") for chunk in chunks),
        marked.create_chat_completion(STORY, **LONG)["choices"][0]["message"]["content"],
        "".join(chunk["choices"][0]["text"] for chunk in marked(OPENING, stream=True, **LONG)),
        complete(marked),
    ]
    assert len(set(texts)) == 4 and all(result.is_watermarked for result in detector.detect(texts))


@pytest.mark.parametrize("stream", [False, True])
def test_thirty_completions_of_three_tokens_make_a_marked_text(marked, detector, stream):
    text = OPENING
    for seed in range(30):
        reply = marked(text, stream=stream, **LONG | {"max_tokens": 3, "seed": seed, "temperature": 1.3})
        text += "".join(chunk["choices"][0]["text"] for chunk in (reply if stream else [reply]))
    assert detector.detect(text).p_value < 1e-8


def test_a_seed_repeats_a_text(marked):
    first, again, other = (complete(marked, seed=seed, max_tokens=10) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(("scheme", "sampler"), [("gumbel", GumbelMaxSampler), ("inverse", InverseTransformSampler)])
@pytest.mark.parametrize(("drafts", "width"), [(False, 4), (True, 4), (True, "adaptive")])
def test_each_token_is_our_samplers_choice_from_the_narrowed_logits(llama, scheme, sampler, drafts, width):
    llama = load(draft_model=LlamaPromptLookupDecoding(1, 3)) if drafts else llama
    llama.set_seed(0)
    ids, contexts = llama.tokenize(OPENING.encode()), set()
    with Watermark(KEY, scheme, width, warmup_tokens=0).attach(llama):
        for token, _ in zip(llama.generate(list(ids), top_k=20, top_p=1, min_p=0, temp=1.2), range(40), strict=False):
            # A repeated context gets fresh noise, so only a new one fixes the token.
            if (context := tuple(ids[-4:])) not in contexts:
                logits = torch.tensor(llama.scores[len(ids) - 1])[None]
                narrowed = (logits / 1.2).masked_fill(logits < logits.topk(20).values.min(), -torch.inf)
                assert token == sampler(KEY, context_width=width).sample(narrowed, torch.tensor([ids]))
                contexts.add(context)
            ids.append(token)
    assert len(contexts) >= 25


def test_a_loop_of_ones_own_is_marked(marked, detector):
    marked.reset()
    marked.eval(marked.tokenize(OPENING.encode()))
    for _ in range(80):
        marked.eval([marked.sample(temp=1.0, top_p=1.0, min_p=0.0)])
    assert detector.detect_ids(torch.tensor(marked.input_ids[: marked.n_tokens])).is_watermarked


def test_a_grammar_acts_first(marked, detector):
    grammar = LlamaGrammar.from_string('root ::= (" " [a-z]{3,8}){35} "!"', verbose=False)
    text = complete(marked, grammar=grammar, max_tokens=200, seed=0)
    assert re.fullmatch("( [a-z]{3,8}){35}!", text) and detector.detect(text).is_watermarked


def test_log_probabilities_are_the_models(marked):
    given = marked(OPENING, max_tokens=3, logprobs=1, temperature=1.0)["choices"][0]["logprobs"]["top_logprobs"]
    real = torch.tensor(marked.scores[len(marked.tokenize(OPENING.encode())) - 1]).log_softmax(-1)
    assert max(given[0].values()) == pytest.approx(real.max().item(), abs=1e-4)


def test_greedy_calls_follow_the_setting(llama, detector):
    plain = complete(llama, temperature=0, max_tokens=12)
    with Watermark(KEY).attach(llama, greedy="raise"):
        for options in ({"temperature": 0}, {"top_k": 1}, {"min_p": 1.0}, {"top_p": 0.001}, {"temperature": 1e-6}):
            with pytest.raises(ValueError, match="greedy"):
                complete(llama, **options)
    with Watermark(KEY).attach(llama, greedy="unmarked"), pytest.warns(match="UNMARKED"):
        assert complete(llama, temperature=0, max_tokens=12) == plain
    with Watermark(KEY).attach(llama):
        paced = complete(llama, temperature=0, max_tokens=100)
        with pytest.warns(match="seldom be found"):
            complete(llama, temperature=1, top_p=0.1, max_tokens=3)
    assert paced.startswith(plain) and detector.detect(paced).is_watermarked


@pytest.mark.parametrize("scheme", ["gumbel", "inverse"])
def test_cold_calls_keep_to_the_near_ties_and_a_greedy_one_gives_one_text(llama, scheme):
    def written(**options):
        ids = llama.tokenize(OPENING.encode())
        for token, _ in zip(llama.generate(list(ids), **options), range(20), strict=False):
            ratios.append(llama.scores[len(ids) - 1, token] - llama.scores[len(ids) - 1].max())
            ids.append(token)
        return ids

    ratios = []
    with Watermark(KEY, scheme, near_ties=0.2, grace_tokens=0).attach(llama):
        at_0, again, cool = written(temp=0), written(top_k=1), written(temp=0.2, top_k=2)
        assert at_0 == again and len(cool) == len(at_0) and 0.2 <= math.exp(min(ratios)) < 0.8
        warm = complete(llama, seed=1, max_tokens=8)
    with Watermark(KEY, scheme).attach(llama):
        assert complete(llama, seed=1, max_tokens=8) == warm


@pytest.mark.parametrize(
    "options",
    [{"temperature": 0.2}, {"top_k": 200, "top_p": 0.3, "typical_p": 0.9}, {"top_k": 0, "top_p": 0.1}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:This call's temperature")
def test_the_grace_of_a_cold_call_is_sampled_as_llama_cpp_would(llama, options):
    texts = []
    for near_ties in (None, 0.02):
        with Watermark(KEY, variety=0.5, near_ties=near_ties).attach(llama):
            texts.append(complete(llama, **options, seed=3, max_tokens=32))
    assert texts[0] == texts[1]


def test_pacing_knows_the_models_end_tokens(llama):
    with Watermark(KEY).attach(llama) as attachment:
        assert llama.token_eos() in attachment._end_tokens and len(attachment._end_tokens) < 9


def test_a_chat_at_the_default_temperature_is_found_with_near_ties(llama, detector):
    with Watermark(KEY, near_ties=0.1).attach(llama):
        reply = llama.create_chat_completion(STORY, max_tokens=90, seed=0)
    assert detector.detect(reply["choices"][0]["message"]["content"]).is_watermarked


def test_mirostat_is_refused(marked):
    with pytest.raises(ValueError, match="Mirostat"):
        complete(marked, mirostat_mode=2)


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_an_error_in_the_step_fails_that_call_alone(marked, monkeypatch, error):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(chooser, "choose_among", fail)
        next(marked(OPENING, stream=True))
    assert complete(marked, max_tokens=2)


def test_removing_gives_the_plain_text_back_and_a_pickle_has_no_key(llama):
    plain = complete(llama, seed=3, max_tokens=10)
    with Watermark(KEY).attach(llama), pytest.warns(match="UNMARKED"):
        assert b"hf_watermark" not in pickle.dumps(llama)
    assert complete(llama, seed=3, max_tokens=10) == plain


PARAMETERS = {"type": "object", "properties": {"is_metric": {"type": "boolean"}}, "required": ["is_metric"]}
TOOLS = {
    "tools": [{"type": "function", "function": {"name": "weather", "parameters": PARAMETERS}}],
    "tool_choice": "auto",
}


def test_a_handlers_own_greedy_choice_of_a_tool_does_not_fail_a_chat_that_samples():
    llama = load(chat_format="chatml-function-calling")
    with Watermark(KEY).attach(llama, greedy="raise"):
        assert llama.create_chat_completion(STORY, temperature=0.8, seed=0, **TOOLS)["choices"]
        with pytest.raises(ValueError, match="greedy"):
            llama.create_chat_completion(STORY, temperature=0, **TOOLS)


@pytest.mark.parametrize("how", ["removed", "changed"])
@pytest.mark.parametrize("hook", llama_cpp_server.SERVER_HOOKS)
def test_a_broken_hook_is_refused(hook, how, llama, monkeypatch):
    break_hook(monkeypatch, hook, how)
    with pytest.raises(ValueError, match=f"its {hook} has changed"):
        llama_cpp_server.parse_settings(gguf_file(), [])
    if hook in HOOKS:
        with pytest.raises(ValueError, match=f"its {hook} has changed"):
            Watermark(KEY).attach(llama)


def checked_app(monkeypatch, scheme="gumbel"):
    monkeypatch.setattr(server_module, "prepare_request_resources", server_module.prepare_request_resources)
    settings = llama_cpp_server.parse_settings(gguf_file(), ["--n_ctx=256", "--n_threads=1", "--api_key=secret"])
    return llama_cpp_server.checked_app(Serving(Watermark(KEY, scheme), "raise"), *settings)


@pytest.mark.parametrize("scheme", ["gumbel", "inverse"])
def test_an_untried_version_works_with_a_warning_and_keeps_the_models_state(llama, scheme, monkeypatch):
    pretend_version(monkeypatch, "llama-cpp-python", "0.9.0")
    llama.reset()
    llama.eval(ids := llama.tokenize(OPENING.encode()))
    with pytest.warns(match="0.9.0 has passed"), Watermark(KEY, scheme).attach(llama):
        assert llama.input_ids[: llama.n_tokens].tolist() == ids
    with pytest.warns(match="0.9.0 has passed"):
        checked_app(monkeypatch, scheme)


@pytest.mark.parametrize("change", ["it builds its samplers elsewhere", "it does not take our token"])
def test_a_version_that_fails_the_self_test_is_refused(llama, change, monkeypatch):
    pretend_version(monkeypatch, "llama-cpp-python", "0.9.0")
    if change == "it builds its samplers elsewhere":
        build, sample = Llama._init_sampler, Llama.sample

        def sample_with_a_new_chain(self, **options):
            self._sampler = build(self, temp=options["temp"])
            return sample(self, **options)

        monkeypatch.setattr(Llama, "sample", sample_with_a_new_chain)
    else:
        sample = _internals.LlamaSampler.sample
        monkeypatch.setattr(_internals.LlamaSampler, "sample", lambda self, ctx, idx=-1: sample(self, ctx, idx) ^ 1)
    for start in (lambda: Watermark(KEY).attach(llama), lambda: checked_app(monkeypatch)):
        with pytest.raises(ValueError, match="does not carry the mark"):
            start()


COMMAND = [PROGRAMS / "hf-watermark", "serve-model"]
ON_ONE_CORE = ["--n_ctx=256", "--n_threads=1", "--n_threads_batch=1", "--verbose=false"]


class TestCustomers(ReloadTests, CustomerTests):
    @pytest.fixture(scope="class")
    @classmethod
    def deployed(cls, tmp_path_factory, tokenizer):
        (file := tmp_path_factory.mktemp("deployed") / "key").write_text(KEY)
        command = [*COMMAND, gguf_file(), *ON_ONE_CORE, *FLAGS, "--key-file", file]
        with serving(command, file.with_name("log"), HF_WATERMARK_KEY="") as server:
            yield server._replace(extra={"min_p": 0, "logit_bias": {tokenizer.eos_token_id: -100}})


def test_the_server_calls_tools_marks_near_ties_and_refuses_mirostat_and_a_broken_grammar(tmp_path, tokenizer):
    Detector(Watermark(KEY, near_ties=0.1), tokenizer).save_pretrained(tmp_path / "saved")
    options = ["--chat_format=chatml-function-calling", "--detector", tmp_path / "saved", "--greedy=raise"]
    with serving([*COMMAND, *ON_ONE_CORE, gguf_file(), *options], tmp_path / "log") as server:
        assert ask(server, seed=0, **TOOLS)[0] == "marked"
        label, text = whole_answer(server, temperature=0.2, max_tokens=120, seed=0, stream=True)
        assert (label, keys_in(text, tokenizer)) == ("near-ties", [(KEY, None)])
        with pytest.raises(openai.BadRequestError, match="Mirostat"):
            ask(server, extra={"mirostat_mode": 2}, stream=True)
        with pytest.raises(openai.BadRequestError, match="cannot be parsed"):
            ask(server, extra={"grammar": "((("})
        assert ask(server, extra={"grammar": 'root ::= "yes"'}) == ("marked", "yes")
    assert "Traceback" not in server.log.read_text()


@pytest.mark.parametrize(("is_there", "cause"), [(True, "not the detector's"), (False, "There is no file")])
def test_the_server_does_not_start(is_there, cause, tmp_path):
    Detector(Watermark(KEY), AutoTokenizer.from_pretrained(GPT2)).save_pretrained(tmp_path / "saved")
    command = [*COMMAND, gguf_file() if is_there else "missing.gguf", *ON_ONE_CORE, "--detector=saved", "--port=0"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 2 and cause in done.stderr

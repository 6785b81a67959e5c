import math
import pickle
import re

import pytest
import torch
from llama_cpp import Llama, LlamaGrammar
from llama_cpp.llama_speculative import LlamaPromptLookupDecoding

from hf_watermark import GumbelMaxSampler, InverseTransformSampler, Watermark
from hf_watermark.generation import chooser
from tests.engines.gguf_file import gguf_file
from tests.engines.servers import OPENING, STORY
from tests.helpers import KEY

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


def test_a_seed_repeats_a_text(marked):
    first, again, other = (complete(marked, seed=seed, max_tokens=10) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(("scheme", "sampler"), [("gumbel", GumbelMaxSampler), ("inverse", InverseTransformSampler)])
@pytest.mark.parametrize(("drafts", "width"), [(False, 4), (True, 4), (True, "adaptive")])
def test_each_token_is_our_samplers_choice_from_the_narrowed_logits(llama, scheme, sampler, drafts, width):
    llama = load(draft_model=LlamaPromptLookupDecoding(1, 3)) if drafts else llama
    ids = llama.tokenize(OPENING.encode())
    with Watermark(KEY, scheme, width, warmup_tokens=0).attach(llama):
        for token, _ in zip(llama.generate(list(ids), top_k=20, top_p=1, min_p=0, temp=1.2), range(25), strict=False):
            logits = torch.tensor(llama.scores[len(ids) - 1])[None]
            narrowed = (logits / 1.2).masked_fill(logits < logits.topk(20).values.min(), -torch.inf)
            assert token == sampler(KEY, context_width=width).sample(narrowed, torch.tensor([ids]))
            ids.append(token)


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
    with Watermark(KEY).attach(llama), pytest.warns(match="sampled"):
        assert detector.detect(complete(llama, temperature=0, top_k=1, seed=0)).is_watermarked


@pytest.mark.parametrize("scheme", ["gumbel", "inverse"])
def test_cold_calls_keep_to_the_near_ties_and_a_greedy_one_gives_one_text(llama, scheme):
    def written(**options):
        ids = llama.tokenize(OPENING.encode())
        for token, _ in zip(llama.generate(list(ids), **options), range(20), strict=False):
            ratios.append(llama.scores[len(ids) - 1, token] - llama.scores[len(ids) - 1].max())
            ids.append(token)
        return ids

    ratios = []
    with Watermark(KEY, scheme, near_ties=0.2).attach(llama):
        at_0, again, cool = written(temp=0), written(top_k=1), written(temp=0.2, top_k=2)
        assert at_0 == again != cool and 0.2 <= math.exp(min(ratios)) < 0.5
        warm = complete(llama, seed=1, max_tokens=8)
    with Watermark(KEY, scheme).attach(llama):
        assert complete(llama, seed=1, max_tokens=8) == warm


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
        patch.setattr(chooser, "choose_tokens", fail)
        next(marked(OPENING, stream=True))
    assert complete(marked, max_tokens=2)


def test_removing_gives_the_plain_text_back_and_a_pickle_has_no_key(llama):
    plain = complete(llama, seed=3, max_tokens=10)
    with Watermark(KEY).attach(llama), pytest.warns(match="UNMARKED"):
        assert b"hf_watermark" not in pickle.dumps(llama)
    assert complete(llama, seed=3, max_tokens=10) == plain

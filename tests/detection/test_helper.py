from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer, TopKLogitsWarper, TopPLogitsWarper

from hf_watermark import Detector, Watermark
from hf_watermark.detection import helper_model
from hf_watermark.detection.key_set import group_of
from hf_watermark.detection.scan import scan
from hf_watermark.detection.select_terms import select_terms
from hf_watermark.generation.mark import mark_of
from tests.helpers import KEY, tiny_model, words

PROMPT = "The committee published its report on Tuesday, and"
# Answers to one prompt under one key are too much alike to be measured as independent texts.
PROMPTS = [
    f"The {who} {did} on Tuesday, and"
    for who in ("committee", "bank", "hospital", "football club", "museum", "airline", "school", "army")
    for did in ("published its report", "lost its case", "opened a new building")
]


@pytest.fixture(scope="module")
def cool_texts(distilgpt2, tokenizer):
    torch.manual_seed(0)
    options = {"do_sample": True, "temperature": 0.5, "min_new_tokens": 40, "max_new_tokens": 40}
    inputs = tokenizer(PROMPTS, return_tensors="pt", padding=True)
    return {
        scheme: tokenizer.batch_decode(
            distilgpt2.generate(**inputs, **options, watermarking_config=Watermark(KEY, scheme))[:, -40:]
        )
        for scheme in ("gumbel", "inverse")
    }


def evidence(results):
    return -np.mean([result.log_p_value for result in results])


@pytest.mark.full
def test_a_good_model_adds_evidence_and_a_useless_one_costs_little(cool_texts, watermark, tokenizer, distilgpt2, model):
    texts = cool_texts[watermark.scheme]
    alone = evidence(Detector(watermark, tokenizer).detect(texts))
    helped = Detector(watermark, tokenizer, model=distilgpt2)
    informed = Detector(watermark, tokenizer, model=distilgpt2, temperature=0.5, top_k=50, top_p=0.999)
    without_prompt = evidence(helped.detect(texts))
    assert 1.1 * alone < without_prompt < evidence(helped.detect(texts, PROMPTS))
    assert evidence(informed.detect(texts, PROMPTS)) > without_prompt
    confidently_wrong = tiny_model("gpt2", vocab_size=50257, eos_token_id=50256, initializer_range=3.0)
    # A helper that does not fit is not used, which leaves the optimal rule.
    optimal = evidence(Detector(watermark, tokenizer, "optimal").detect(texts))
    for useless in (model, confidently_wrong):
        assert evidence(Detector(watermark, tokenizer, model=useless).detect(texts)) > 0.98 * optimal


def test_p_values_are_uniform_over_keys(cool_texts, watermark, tokenizer, distilgpt2):
    group, ids = (
        group_of(Detector(watermark, tokenizer, model=distilgpt2)),
        tokenizer(cool_texts["gumbel"][0], return_tensors="pt").input_ids,
    )
    terms, test = select_terms(group.settings, ids, None, [None], {}), group.settings.test
    marks = (mark_of(Watermark(f"{KEY}{n}", watermark.scheme)) for n in range(500))
    sums = torch.cat([scan(terms, replace(group, keys=mark.keys)).sums for mark in marks])
    tests = test.conclude(sums, terms.counts(test.num_classes).expand(500, -1), ids.device)
    assert stats.kstest(tests.p_value, "uniform").pvalue > 0.001


def test_the_predictions_are_the_models_own_distribution(model, tokenizer):
    texts = [torch.randint(50_000, (length,)) for length in (30, 0, 11)]
    prompts = ["Once upon a time", None, None]
    for ids, prompt, found in zip(
        texts, prompts, helper_model.Predictor(model, tokenizer).predict(texts, prompts), strict=True
    ):
        lead = tokenizer(prompt or tokenizer.bos_token, return_tensors="pt").input_ids[0]
        log_p = model(torch.cat([lead, ids])[None]).logits[0, len(lead) - 1 : -1].log_softmax(-1)
        alternatives = log_p.scatter(1, ids[:, None], -torch.inf).topk(helper_model.ALTERNATIVES)
        expected = torch.cat([log_p.gather(1, ids[:, None]), alternatives.values], dim=1)
        assert torch.allclose(found.log_probabilities[:, :-1], expected, atol=1e-4)
        assert torch.equal(found.alternatives[:, :2], alternatives.indices[:, :2])


@pytest.mark.parametrize("variant", ["float32", "float16", "bfloat16", "offloaded"])
@pytest.mark.full
def test_long_texts_and_batches_work_in_bounded_memory(model_folder, tokenizer, watermark, variant, tmp_path):
    options = {"dtype": variant}
    if variant == "offloaded":
        options = {"device_map": {"transformer": "disk", "lm_head": "disk"}, "offload_folder": tmp_path}
    helper, sizes = AutoModelForCausalLM.from_pretrained(model_folder, **options), []
    helper.register_forward_hook(lambda _, __, output: sizes.append(output.logits.numel()))
    texts = [words(tokenizer, 600, watermark), "", words(tokenizer, 400)]
    results = Detector(watermark, tokenizer, model=helper).detect(texts, [PROMPT * 50, None, None])
    assert [(r.is_watermarked, r.num_scored_tokens) for r in results] == [(True, 596), (False, 0), (False, 396)]
    assert max(sizes) <= 2**25


@pytest.mark.full
def test_an_encoder_decoder_model_helps():
    name, watermark = "google/flan-t5-small", Watermark(KEY)
    flan, tokenizer = AutoModelForSeq2SeqLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    prompts = ["Write a story about a fox.", "Describe a city."] * 3
    options = {"do_sample": True, "temperature": 0.5, "min_new_tokens": 30, "max_new_tokens": 30}
    ids = flan.generate(
        **tokenizer(prompts, padding=True, return_tensors="pt"), **options, watermarking_config=watermark
    )
    texts = tokenizer.batch_decode(ids, skip_special_tokens=True)
    helped = Detector(watermark, tokenizer, model=flan).detect(texts, prompts)
    assert evidence(helped) > 1.1 * evidence(Detector(watermark, tokenizer).detect(texts))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (lambda model: {"model": tiny_model("llama")}, "another vocabulary"),
        (lambda model: {"model": tiny_model("llama", vocab_size=50_265)}, "another vocabulary"),
        (lambda model: {"model": "gpt2"}, "loaded language model"),
        (lambda model: {"model": model, "rule": "log"}, "no rule or delta"),
        (lambda model: {"model": model, "temperature": 0}, "temperature"),
        (lambda model: {"model": tiny_model("gpt2", vocab_size=50257, eos_token_id=50256).train()}, "eval"),
    ],
)
def test_unusable_models_are_refused(tokenizer, model, settings, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        Detector(Watermark(KEY), tokenizer, **settings(model)).detect("Some text to be checked.")


@pytest.mark.parametrize("truncation", [{"top_p": 0.7}, {"top_k": 3}], ids=str)
def test_a_stated_truncation_removes_the_alternatives_that_generate_would(tokenizer, model, truncation):
    settings = group_of(
        Detector(Watermark(KEY, "inverse"), tokenizer, model=model, temperature=1, **truncation)
    ).settings
    # The written token, its alternatives in falling order, and all the rest.
    log_p = torch.tensor([0.3, 0.35, 0.15, 0.1, 0.06, 0.04] + [1e-12] * (helper_model.ALTERNATIVES - 4)).log()
    ids = torch.arange(100, 110)[None]
    predictions = helper_model.Predictions(
        log_p.expand(1, 10, -1), torch.arange(helper_model.ALTERNATIVES).expand(1, 10, -1)
    )
    _, estimated, _ = settings.helper.terms(ids, predictions, settings.find_positions(ids, None), torch.tensor([False]))
    warper = TopPLogitsWarper(0.7) if "top_p" in truncation else TopKLogitsWarper(3)
    assert estimated[0, -1, :6].tolist() == pytest.approx(
        warper(ids, log_p[None]).softmax(-1)[0, :6].tolist(), abs=1e-6
    )


def test_a_start_token_whose_id_is_0_is_read(model, model_folder):
    tokenizer, ids = AutoTokenizer.from_pretrained(model_folder, bos_token="!"), torch.tensor([500, 600])
    assert (tokenizer.bos_token_id, tokenizer.eos_token_id) == (0, 50256)
    group = group_of(Detector(Watermark(KEY), tokenizer, model=model))
    predictions = group.settings.helper.predict(ids[None], torch.ones(1, 2, dtype=torch.bool), [None])
    expected = model(torch.tensor([[0]])).logits[0, 0].log_softmax(-1)[500]
    assert predictions.log_probabilities[0, 0, 0].item() == pytest.approx(expected.item(), abs=1e-4)

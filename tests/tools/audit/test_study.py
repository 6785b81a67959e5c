from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from transformers import SynthIDTextWatermarkingConfig, WatermarkingConfig

from hf_watermark import Detector, Watermark
from hf_watermark.tools.audit import edits
from hf_watermark.tools.audit import study as rates
from hf_watermark.tools.audit.answers import Answer, Failure, Sample
from hf_watermark.tools.audit.report import page_of, percent, report_of
from hf_watermark.tools.audit.study import Study
from tests.helpers import KEY, KINDS, human_texts, words


def results_of(detector, texts):
    return Study([detector.__wrapped__], Sample([Answer(text, text) for text in texts]), 50).results()


@given(st.lists(st.booleans(), min_size=1, max_size=40), st.integers(1, 4))
def test_copies_of_an_outcome_do_not_narrow_its_interval(outcomes, copies):
    expected = stats.binomtest(sum(outcomes), len(outcomes)).proportion_ci(method="wilson")
    rate = rates.rate_over_groups(outcomes * copies, [*range(len(outcomes))] * copies)
    assert rate == pytest.approx([np.mean(outcomes), expected.low, expected.high], abs=1e-9)


def test_intervals_cover_the_true_share_when_answers_to_one_prompt_agree():
    generator, prompts = np.random.default_rng(0), np.repeat(np.arange(30), np.arange(30) % 5 * 3 + 1)
    covered = []
    for _ in range(1000):
        outcomes = generator.random(len(prompts)) < generator.beta(0.4, 0.1, 30)[prompts]
        _, low, high = rates.rate_over_groups(outcomes, prompts.tolist())
        covered.append(low <= 0.8 <= high)
    assert np.mean(covered) >= 0.95


@given(st.floats(0, 1))
def test_only_none_and_all_are_written_so(share):
    assert (percent(share) == "0%") == (share == 0) and percent(share).startswith("100") == (share == 1)


@given(st.lists(st.sampled_from(["one ", "two\n", "日", "本"]), min_size=1, max_size=50), st.floats(0, 1))
def test_edits_touch_the_stated_share_of_words_in_any_script(pieces, share):
    def count(text):
        return sum(map(text.count, ("one", "two", "日", "本")))

    text, left = "".join(pieces), len(pieces) - round(share * len(pieces))
    assert count(edits.deleted(text, Random(0), share)) == left
    assert count(edits.replaced(text, Random(0), share, ["new"])) == left


@pytest.mark.parametrize("kind", ["gumbel", "vllm two keys", "sglang", "green list", "synthid"])
@pytest.mark.full
def test_random_keys_flag_the_share_alpha(kind, tokenizer):
    of_transformers = {
        "green list": (WatermarkingConfig(hashing_key=2**25 + 1), {"vocab_size": 50257}),
        "synthid": (SynthIDTextWatermarkingConfig(keys=[1, 2, 3], ngram_len=4), {}),
    }
    if kind in of_transformers:
        config, options = of_transformers[kind]
        detector, count = Detector(config, tokenizer, alpha=0.2, marked_on="cpu", **options), 2
    else:
        detector, count = Detector(Watermark(**KINDS[kind]), tokenizer, alpha=0.2), 8
    texts = [words(tokenizer, 40, None, seed) for seed in range(count)]
    random_keys = results_of(detector, texts)["false_alarms"]["random_keys"]
    assert random_keys["tests"] == 100 * count
    assert stats.binomtest(random_keys["found"], 100 * count, 0.2).pvalue > 0.001


@pytest.mark.full
def test_a_few_false_alarms_are_no_watermark_and_a_weak_mark_is_one(tokenizer):
    results = results_of(Detector(Watermark(KEY), tokenizer, alpha=0.05), human_texts(60, 300))
    assert results["found"]["all"]["found"] > 0 and results["result"] == "not found under this key"

    detector = Detector(Watermark(KEY), tokenizer)
    results = results_of(detector, [words(tokenizer, 5, Watermark(KEY, warmup_tokens=0), seed) for seed in range(40)])
    assert results["found"]["all"]["found"] <= 1 and results["result"] == "found"
    assert results_of(detector, ["Yes.", "No, thank you."])["result"] == "too little text to tell"


def test_the_length_needed_is_that_from_which_detect_finds_nine_in_ten(tokenizer):
    texts = [words(tokenizer, 80, None, seed) + words(tokenizer, 70, Watermark(KEY), seed) for seed in range(10)]
    detector, found = Detector(Watermark(KEY), tokenizer), {}
    for length in (25, 50, 75, 100, 150):
        cut = [tokenizer.decode(tokenizer(text).input_ids[:length]) for text in texts]
        found[length] = sum(result.is_watermarked for result in detector.detect(cut))
    results = results_of(detector, texts)["found"]
    assert {point["tokens"]: point["found"] for point in results["by_prefix"][0]["points"]} == found
    assert found[100] < 9 <= found[150] and results["tokens_needed"] == 150


def test_a_report_with_no_answer_at_all_says_so(tokenizer):
    sample = Sample([], [Failure("Refused.", True, 0.0)], [0.0])
    study = Study([Detector(Watermark(KEY), tokenizer).__wrapped__], sample, required=0.1)
    settings = {"temperatures": [0.0], "max_tokens": 5}
    report = report_of(study, study.results(), "endpoint", date="2026-01-01", settings=settings)
    assert not report["requirement"]["is_met"] and b"too little text to tell" in page_of(report, with_plots=False)

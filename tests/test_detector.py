import copy
import pickle
import unicodedata

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hf_watermark import Detection, Detector, Watermark, WatermarkProcessor, schemes, score_pivots
from tests.format_reference import native_pivot, scored_positions
from tests.helpers import KEY, SCHEMES, words

END = 50256
# DistilGPT-2 often writes nothing but these, which leaves nothing to score.
LINE_BREAKS = [198, 628]


@pytest.mark.full
def test_a_real_models_decoded_completions_are_found_and_plain_ones_are_not(distilgpt2, tokenizer):
    watermarks = [Watermark(KEY, scheme) for scheme in SCHEMES]
    inputs = tokenizer(["The council said", "In the spring of that year, the"] * 3, padding=True, return_tensors="pt")
    ids = distilgpt2.generate(
        **inputs,
        do_sample=True,
        min_new_tokens=100,
        max_new_tokens=100,
        suppress_tokens=LINE_BREAKS,
        no_repeat_ngram_size=2,
        logits_processor=[WatermarkProcessor([one for one in (*watermarks, None) for _ in range(2)])],
    )
    for number, watermark in enumerate(watermarks):
        results = Detector(watermark, tokenizer).detect(tokenizer.batch_decode(ids[:, -100:]))
        assert [result.is_watermarked for result in results] == [row // 2 == number for row in range(6)]


def test_every_rule_finds_the_mark_and_no_other_key_does(tokenizer, watermark):
    text = words(tokenizer, 80, watermark)
    for rule in schemes.SCHEMES[watermark.scheme].rules:
        assert Detector(watermark, tokenizer, rule).detect(text).is_watermarked
        assert not Detector(Watermark(KEY + "2", watermark.scheme), tokenizer, rule).detect(text).is_watermarked


@given(
    st.sampled_from(SCHEMES),
    st.integers(1, 6),
    st.lists(st.lists(st.sampled_from([0, 1, 2, 70_000, END]), max_size=40), min_size=1, max_size=4),
    st.booleans(),
)
def test_padded_batches_match_a_plain_reference(tokenizer, scheme, width, rows, on_the_left):
    rows = [[7, *row] for row in rows]
    longest = max(map(len, rows))
    places = [slice(longest - len(row), longest) if on_the_left else slice(len(row)) for row in rows]
    ids = torch.full((len(rows), longest), -100)
    for index, (row, place) in enumerate(zip(rows, places, strict=True)):
        ids[index, place] = torch.tensor(row)
    detector = Detector(Watermark(KEY, scheme, width), tokenizer, "optimal")
    pivots, scored = detector.pivots(ids, ids >= 0)
    batch = detector.detect_ids(ids, (ids >= 0).long())
    for index, (row, place) in enumerate(zip(rows, places, strict=True)):
        expected = scored_positions(row, width, {END})
        assert scored[index, place].tolist() == expected
        values = [native_pivot(KEY, scheme, width, row[:t], row[t]) for t in range(len(row)) if expected[t]]
        assert pivots[index][scored[index]].tolist() == values
        assert batch.num_scored_tokens[index] == len(values)
        assert batch.p_value[index].item() == pytest.approx(score_pivots(values, scheme).p_value.item())


def test_a_long_row_matches_the_reference_across_blocks():
    ids = torch.randint(25, (150_000,))
    pivots, scored = Detector(Watermark(KEY), None).pivots(ids)
    assert scored.tolist() == scored_positions(ids.tolist(), 4)
    for t in (4, 65_535, 65_536, 149_999):
        assert pivots[t].item() == native_pivot(KEY, "gumbel", 4, ids[:t].tolist(), ids[t].item())


def test_a_text_gets_one_result_however_it_is_passed(tokenizer, watermark):
    texts = [words(tokenizer, length, seed=length) for length in (300, 7, 60, 20)]
    detector = Detector(watermark, tokenizer)
    results = detector.detect(texts)
    assert results == [detector.detect(text) for text in texts] == detector.detect(iter(texts))
    assert results == copy.deepcopy(pickle.loads(pickle.dumps(detector))).detect(texts)
    for side in ("left", "right"):
        inputs = tokenizer(texts, padding=True, padding_side=side, return_tensors="pt")
        for mask in (inputs.attention_mask, None):
            batch = detector.detect_ids(inputs.input_ids.int(), mask)
            # Python's and torch's exp may differ in the last bit, so only the logarithms are equal.
            assert batch.log_p_value.tolist() == [r.log_p_value for r in results]
            assert batch.p_value.tolist() == pytest.approx([r.p_value for r in results], rel=1e-15)


def test_what_editors_do_to_text_costs_only_the_weight_of_the_text_as_given(tokenizer):
    text = (
        f"Café naïve\n{words(tokenizer, 10, Watermark(KEY))} café {words(tokenizer, 20, Watermark(KEY), seed=1)}\nSeñor"
    )
    variants = ["\ufeff" + text, text.replace("\n", "\r\n"), unicodedata.normalize("NFD", text), text + "\n\n"]
    detector = Detector(Watermark(KEY), tokenizer)
    usual = detector.detect(text)
    assert detector.detect(variants[::3]) == [usual] * 2
    for variant, weight in zip(variants[1:3], (0.9, 0.5), strict=True):
        exact = detector.detect_ids(tokenizer(variant, return_tensors="pt").input_ids).p_value.item()
        expected = min(usual.p_value / weight, exact / (1 - weight))
        assert detector.detect(variant).p_value == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_phrase_pasted_500_times_is_flagged_at_the_rate_alpha(tokenizer, watermark):
    ids = torch.tensor(tokenizer(" all work and no play makes a dull day,")["input_ids"]).repeat(500)
    detectors = (Detector(Watermark(f"{KEY}{n}", watermark.scheme), tokenizer) for n in range(600))
    results = [detector.detect_ids(ids) for detector in detectors]
    assert results[0].num_scored_tokens == 10
    assert stats.kstest([result.p_value.item() for result in results], "uniform").pvalue > 0.001


@pytest.mark.parametrize("text", ["", " ", "one two three four", "<|endoftext|>" * 20])
def test_too_short_a_text_gets_a_p_value_of_1(tokenizer, watermark, text):
    assert Detector(watermark, tokenizer).detect(text) == Detection(False, 1.0, 0.0, 0.0, 0, can_be_flagged=False)


def test_empty_batches_are_fine(tokenizer, watermark):
    detector = Detector(watermark, tokenizer)
    assert detector.detect([]) == []
    assert detector.detect_ids(torch.zeros(0, 9, dtype=torch.long)).p_value.shape == (0,)
    assert detector.detect_ids(torch.zeros(2, 0, dtype=torch.long)).p_value.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda w, t: Detector(KEY, t), "Watermark"),
        (lambda w, t: Detector(w, 7), "Expected a tokenizer"),
        (lambda w, t: Detector(w, t, "negative"), "inverse scheme"),
        (lambda w, t: Detector(w, t, delta=0), "delta"),
        (lambda w, t: Detector(w, t, alpha=1), "alpha"),
        (lambda w, t: Detector(w, t, alpha=float("nan")), "alpha"),
        (lambda w, t: Detector(w, t, device="abacus"), "device"),
        (lambda w, t: Detector(w, t, temperature=0.5), "pass model"),
        (lambda w, t: Detector(w, None).detect("text"), "no tokenizer"),
        (lambda w, t: Detector(w, t).detect([1, 2]), "detect_ids"),
        (lambda w, t: Detector(w, t).detect(b"text"), "string"),
        (lambda w, t: Detector(w, t).detect("a\ud800"), "surrogate"),
        (lambda w, t: Detector(w, t).detect(["a", "b"], ["c"]), "1 prompts for 2"),
        (lambda w, t: Detector(w, t).detect_ids(torch.tensor([[1, -2]])), "negative"),
        (lambda w, t: Detector(w, t).detect_ids(torch.tensor([[2**32]])), "32 bits"),
        (lambda w, t: Detector(w, t).detect_ids(torch.tensor([[1.0]])), "integers"),
        (lambda w, t: Detector(w, t).detect_ids(torch.ones(1, 2).long(), torch.ones(1, 3)), "attention_mask"),
    ],
)
def test_bad_input_is_named(tokenizer, misuse, cause):
    with pytest.raises((ValueError, TypeError), match=cause) as error:
        misuse(Watermark(KEY), tokenizer)
    assert KEY not in str(error.value)


@given(
    st.sampled_from(SCHEMES), st.integers(1, 6), st.lists(st.sampled_from([0, 1, 2, 70_000]), min_size=7, max_size=60)
)
def test_the_shortcut_for_one_row_gives_the_batchs_totals(tokenizer, scheme, width, row):
    detector, ids = Detector(Watermark(KEY, scheme, width), tokenizer), torch.tensor([row])
    alone, in_batch = detector.detect_ids(ids), detector.detect_ids(ids.expand(2, -1))
    assert [field.item() for field in vars(alone).values()] == [field[0].item() for field in vars(in_batch).values()]

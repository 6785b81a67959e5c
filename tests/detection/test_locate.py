import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hf_watermark import Detector, Watermark
from hf_watermark.detection import pipeline
from hf_watermark.detection.read import read
from tests.helpers import KEY, clean, settings_of, words


def overlap(span, start, end):
    return (min(span.end, end) - max(span.start, start)) / (max(span.end, end) - min(span.start, start))


@pytest.mark.parametrize("with_model", [False, True])
@pytest.mark.full
def test_passages_are_found_apart_and_at_their_characters(tokenizer, watermark, model, with_model):
    passages = [words(tokenizer, 120, watermark, seed) for seed in (1, 2)]
    noise = "🙂 你好，世界\r\ncafe\u0301\r\n" * 150
    document = (
        "\ufeff" + noise + words(tokenizer, 500) + passages[0] + words(tokenizer, 250, seed=3) + passages[1] + noise
    )
    spans = Detector(watermark, tokenizer, model=model if with_model else None).locate(document)
    assert len(spans) == 2
    for span, passage in zip(spans, passages, strict=True):
        assert overlap(span, document.index(passage), document.index(passage) + len(passage)) > 0.8
        assert span.p_value < 0.001


def test_a_wholly_marked_text_is_one_span_and_an_empty_one_has_none(tokenizer):
    detector = Detector(Watermark(KEY), tokenizer)
    text = words(tokenizer, 300, detector.watermark)
    (span,) = detector.locate(text)
    assert overlap(span, 0, len(text)) > 0.97
    assert detector.locate("") == detector.locate("Too short.") == []


@pytest.mark.parametrize(
    "settings", [{"key": 7, "format": "vllm", "key_b_probability": 0.2}, {"key": "a", "format": "sglang"}]
)
@pytest.mark.full
def test_an_engines_passage_is_found_late_in_a_long_document(tokenizer, model, settings):
    watermark = Watermark(**settings)
    before, passage = words(tokenizer, 4500), words(tokenizer, 100, watermark, seed=1)
    for helper in (None, model):
        (span,) = Detector(watermark, tokenizer, model=helper).locate(before + passage)
        assert overlap(span, len(before), len(before + passage)) > 0.8


@pytest.mark.parametrize(("scheme", "rule"), [("gumbel", "optimal"), ("gumbel", "aaronson"), ("inverse", "optimal")])
@pytest.mark.parametrize("length", [5, 1000])
def test_unmarked_documents_yield_a_span_at_most_alpha_of_the_time(tokenizer, scheme, rule, length):
    texts = [words(tokenizer, length + 4, seed=seed) for seed in range(500)]
    keys = Detector(Watermark(KEY, scheme), tokenizer, rule, alpha=0.2).__wrapped__
    alarms = sum(bool(one.spans) for one in pipeline.verdicts(keys, texts, [None] * 500, pipeline.PASSAGES))
    assert alarms > 0
    assert stats.binomtest(alarms, 500, 0.2, alternative="greater").pvalue > 0.01


PIECES = [
    "\r\n",
    "\r",
    "\n",
    " word",
    "e\u0301",
    "\u1112\u1161\u11ab",
    "\u212b",
    "🙂",
    "你",
    "\u0958",
    "\ufeff",
    "\u0323",
]


@given(st.lists(st.sampled_from(PIECES), max_size=20), st.lists(st.sampled_from(PIECES), max_size=20))
def test_offsets_point_into_the_text_as_given(tokenizer, before, after):
    text = "".join([*before, " landmark", " ", *after])
    rows = [
        row for batch in read([text], settings_of(tokenizer, repair=False), with_offsets=True) for row in batch.rows
    ]
    assert clean(text) in [tokenizer.decode(row.tokens.ids) for row in rows]
    for row in rows:
        offsets = row.offsets(np.arange(len(row.tokens.ids)))
        start, end = offsets[row.tokens.ids.index(tokenizer(" landmark")["input_ids"][0])]
        assert text[start:end].strip() == "landmark"

"""Holds every way to a verdict to the plain implementation, with its corrections for readings, keys and search."""

import math

import pytest

from hf_watermark import Detector, Keyring, Watermark
from tests import verdict_reference as reference
from tests.helpers import KEY, words
from tests.verdict_reference import Key

ALPHA = 0.05
RINGS = {
    "one key": {"a": Key(KEY, "aaronson")},
    "log": {"a": Key(KEY, "log")},
    "keys of one kind": {name: Key(KEY + name[1:], "aaronson") for name in ("a", "bb", "ccc", "dddd", "eeeee")},
    "keys of several kinds": {"a": Key(KEY, "aaronson"), "b": Key(KEY + "b", "log"), "c": Key(KEY, "aaronson", 2)},
    "adaptive beside width 4": {"a": Key(KEY, "aaronson"), "b": Key(KEY, "aaronson", "adaptive")},
}
every_ring = pytest.mark.parametrize("keys", RINGS.values(), ids=RINGS)


@pytest.fixture(scope="module")
def texts(tokenizer):
    """Texts from unmarked to plainly marked, many of them near the threshold, each with and without damage."""
    marked = [words(tokenizer, length, Watermark(KEY), length) for length in (0, *range(7, 17), 20, 30, 60)]
    inside = [words(tokenizer, 40, seed=n) + text + words(tokenizer, 25, seed=100 + n) for n, text in enumerate(marked)]
    plain = [*marked, *inside]
    return [
        *plain,
        *(text.replace(" ", "\u200b ", 9) for text in plain[1::3]),
        *(f"{text} it’s" for text in plain[2::3]),
    ]


def built(keys, tokenizer):
    detectors = {
        name: Detector(Watermark(key.key, key.scheme, key.width), tokenizer, key.rule, alpha=ALPHA)
        for name, key in keys.items()
    }
    return Keyring(detectors, ALPHA) if len(keys) > 1 else detectors["a"]


def check_spans(spans, windows, text, share):
    """A span has the figure of one of the search's windows, and the best window does not go unreported."""
    log_p = {window: window.log_p - math.log(share) for window in windows}
    for span in spans:
        assert span.p_value <= ALPHA
        (own, *_) = [window for window in windows if log_p[window] == pytest.approx(span.log_p_value, abs=1e-6)]
        assert getattr(span, "name", None) in (None, own.name)
        if "\u200b" not in text:
            assert min(span.end, own.end) > max(span.start, own.start)
    # The search tests only its most promising windows, so it may miss one near the threshold.
    assert spans or min(log_p.values(), default=0) > math.log(ALPHA) - 8


@every_ring
def test_detect(keys, tokenizer, texts):
    results = built(keys, tokenizer).detect(texts)
    for text, result in zip(texts, results, strict=True):
        log_p, name, score, count, repairs = reference.whole(keys, tokenizer, text)
        assert result.log_p_value == pytest.approx(log_p, abs=1e-6)
        assert result.is_watermarked == (log_p <= math.log(ALPHA))
        if result.is_watermarked:
            assert (result.score, result.num_scored_tokens, result.repairs) == (pytest.approx(score), count, repairs)
            assert (result.name or "a") == name
    assert 10 < sum(result.is_watermarked for result in results) < len(texts) - 5


@every_ring
def test_locate(keys, tokenizer, texts):
    checker = built(keys, tokenizer)
    found = [checker.locate(text) for text in texts]
    for text, spans in zip(texts, found, strict=True):
        check_spans(spans, reference.windows(keys, tokenizer, text), text, 1)
    assert 10 < sum(map(bool, found)) < len(texts) - 5


@every_ring
def test_analyze(keys, tokenizer, texts):
    for text, verdict in zip(texts, built(keys, tokenizer).analyze(texts), strict=True):
        check_spans(verdict.spans, reference.windows(keys, tokenizer, text), text, 0.1)
        of_whole = reference.whole(keys, tokenizer, text)[0] - math.log(0.9)
        expected = min(0, of_whole, *(span.log_p_value for span in verdict.spans))
        assert verdict.log_p_value == pytest.approx(expected, abs=1e-6)
        assert verdict.is_watermarked == (expected <= math.log(ALPHA))


@pytest.mark.parametrize(("scheme", "rule"), [("gumbel", "optimal"), ("inverse", "optimal"), ("inverse", "negative")])
def test_the_scores_of_rules_with_no_closed_tail(scheme, rule, tokenizer):
    watermark = Watermark(KEY, scheme)
    text = words(tokenizer, 40) + words(tokenizer, 40, watermark, 1)
    scores = [score for score, _, _ in reference.scored_tokens(Key(KEY, rule, scheme=scheme), tokenizer, text)]
    result = Detector(watermark, tokenizer, rule).detect(text)
    assert (result.score, result.num_scored_tokens) == (pytest.approx(sum(scores), abs=0.01), len(scores))

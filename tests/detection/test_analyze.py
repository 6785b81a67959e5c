import math
import textwrap
from dataclasses import astuple, replace

import pytest
from scipy import stats

from hf_watermark import Analysis, Detector, Keyring, NamedDetection, NamedSpan, Watermark
from hf_watermark.detection.text.splitters import BackendSplitter
from tests.helpers import KEY, KINDS, words


def at_share(log_p, share):
    return min(log_p - math.log(share), 0)


@pytest.mark.parametrize(("kind", "helped"), [*((kind, False) for kind in KINDS), ("gumbel", True)])
@pytest.mark.full
def test_a_batch_gets_the_librarys_verdicts_and_passages_at_their_shares_of_alpha(tokenizer, model, kind, helped):
    watermark = Watermark(**KINDS[kind])
    plain, passage = words(tokenizer, 300), words(tokenizer, 90, watermark, seed=1)
    damaged = textwrap.fill((plain + passage).replace(" t", " \u200bt"), 40)
    texts = [
        passage,
        plain,
        "",
        f"🙂{plain}{passage}{words(tokenizer, 200, seed=2)}",
        " a" * 50,
        damaged,
        passage[:200],
    ]
    settings = {"model": model if helped else None}
    of_whole, of_passages = (Detector(watermark, tokenizer, alpha=alpha, **settings) for alpha in (0.0009, 0.0001))
    verdicts = Detector(watermark, tokenizer, **settings).analyze(texts)
    assert [verdict.is_watermarked for verdict in verdicts[:6]] == [True, False, False, True, False, True]
    for text, verdict in zip(texts, verdicts, strict=True):
        whole, spans = of_whole.detect(text), of_passages.locate(text)
        log_ps = [at_share(whole.log_p_value, 0.9), *(at_share(span.log_p_value, 0.1) for span in spans)]
        assert verdict.log_p_value == pytest.approx(min(log_ps), abs=1e-6)
        assert verdict.whole == whole if not helped else verdict.whole.score == pytest.approx(whole.score)
        assert verdict.marked_share == sum(span.end - span.start for span in spans) / (len(text) or 1)
        assert verdict.name is None
        assert [(s.start, s.end, s.repairs, s.log_p_value) for s in verdict.spans] == [
            (s.start, s.end, s.repairs, pytest.approx(at_share(s.log_p_value, 0.1), abs=1e-6)) for s in spans
        ]


@pytest.mark.parametrize("size", [1, 5])
def test_unmarked_texts_are_flagged_at_most_alpha_of_the_time(tokenizer, size):
    texts = [words(tokenizer, 120, seed=seed) for seed in range(2000)]
    ring = Keyring.derived(KEY, map(str, range(size)), tokenizer, alpha=0.2)
    verdicts = (ring if size > 1 else Detector(Watermark(KEY), tokenizer, alpha=0.2)).analyze(texts)
    flagged = [verdict.is_watermarked for verdict in verdicts]
    assert flagged == [verdict.log_p_value <= math.log(0.2) for verdict in verdicts]
    assert any(verdict.spans and not verdict.whole.is_watermarked for verdict in verdicts)
    assert stats.binomtest(sum(flagged), len(texts), 0.2, alternative="greater").pvalue > 0.01


def test_a_ring_of_one_key_agrees_with_its_detector(tokenizer, watermark):
    detector = Detector(watermark, tokenizer)
    texts = [words(tokenizer, 60, seed=n) + words(tokenizer, n, watermark, n) for n in range(0, 90, 6)]
    ours, theirs = Keyring({"only": detector}).analyze(texts), detector.analyze(texts)
    assert 3 < sum(one.is_watermarked for one in theirs) < len(texts)
    for named, plain in zip(ours, theirs, strict=True):
        assert (astuple(named)[:3], named.name) == (astuple(plain)[:3], "only" if plain.is_watermarked else None)
        assert [replace(one, name=None) for one in (named.whole, *named.spans)] == [plain.whole, *plain.spans]
    assert (type(ours[-1]), type(ours[-1].whole), type(ours[-1].spans[0])) == (Analysis, NamedDetection, NamedSpan)


def test_a_text_gets_one_analysis_in_any_batch(tokenizer, watermark):
    texts = [words(tokenizer, 7**n % 900, seed=n) + words(tokenizer, 5 * n, watermark, n) for n in range(14)]
    detector = Detector(watermark, tokenizer)
    assert detector.analyze(texts) == [detector.analyze(text) for text in texts] == detector.analyze(texts[::-1])[::-1]
    assert detector.analyze([]) == []


def test_each_reading_is_tokenised_once(tokenizer, monkeypatch):
    detector, split, seen = Detector(Watermark(KEY), tokenizer), BackendSplitter.split, []
    monkeypatch.setattr(
        BackendSplitter, "split", lambda self, texts, **k: seen.extend(texts) or split(self, texts, **k)
    )
    text = words(tokenizer, 200) + words(tokenizer, 60, detector.watermark, 1)
    assert detector.analyze("\u200b" + text).spans
    assert seen == ["\u200b" + text, text]

import math
from dataclasses import astuple

import pytest
from scipy import stats

from hf_watermark import Detector, Keyring, Watermark
from tests.format_reference import native_pivot, scored_positions
from tests.helpers import KEY, KINDS, human_texts, words


def test_each_context_of_a_group_counts_once_under_the_gamma_law(tokenizer):
    texts = [words(tokenizer, 12, Watermark(KEY), seed) for seed in range(5)]
    texts += [texts[0], texts[1] + words(tokenizer, 6, seed=9), "", "Hi"]
    pivots = {}
    for ids in tokenizer(texts).input_ids:
        for t in (t for t, is_scored in enumerate(scored_positions(ids, 4, [])) if is_scored):
            pivots.setdefault(tuple(ids[t - 4 : t]), native_pivot(KEY, "gumbel", 4, ids[:t], ids[t]))
    found = Detector(Watermark(KEY), tokenizer, "aaronson").detect_together(texts)
    total = -sum(math.log(1 - pivot) for pivot in pivots.values())
    assert found.num_scored_tokens == len(pivots) == 5 * 8 + 6
    assert (found.score, found.log_p_value) == pytest.approx((total, stats.gamma.logsf(total, len(pivots))))


@pytest.mark.parametrize(("kind", "helped"), [*((kind, False) for kind in KINDS), ("gumbel", True), ("inverse", True)])
def test_a_group_of_one_text_and_its_copies_gets_that_texts_verdict(tokenizer, model, kind, helped):
    watermark = Watermark(**KINDS[kind])
    detector = Detector(watermark, tokenizer, model=model if helped else None)
    text = words(tokenizer, 30, watermark).replace(" ", " \u200b")
    alone = detector.detect(text)
    for group in ([text], ["", text, text, text]):
        found = detector.detect_together(iter(group))
        assert astuple(found)[:5] == pytest.approx(astuple(alone)[:5], rel=1e-5)
        assert found.repairs == alone.repairs == ("invisible",)
    assert detector.detect_together([]).p_value == detector.detect_together(["", ""]).p_value == 1


def test_texts_too_short_alone_are_found_together_and_a_ring_names_their_key(tokenizer, watermark):
    detector = Detector(watermark, tokenizer, alpha=1e-4)
    texts = [words(tokenizer, 6, watermark, seed) for seed in range(30)]
    assert not any(one.is_watermarked for one in detector.detect(texts))
    found = Keyring({"theirs": Detector(Watermark(KEY[::-1]), tokenizer), "ours": detector}).detect_together(texts)
    assert (found.is_watermarked, found.name) == (True, "ours")
    assert found.log_p_value == pytest.approx(detector.detect_together(texts).log_p_value + math.log(2))


@pytest.mark.full
def test_human_texts_with_copies_and_damage_are_flagged_at_most_alpha_of_the_time(tokenizer, watermark):
    texts = human_texts(6, 150) * 3
    texts[1] = texts[1].replace(" t", " \u200bt")
    detectors = (Detector(Watermark(f"{KEY}{n}", watermark.scheme), tokenizer, alpha=0.1) for n in range(200))
    flagged = sum(detector.detect_together(texts).is_watermarked for detector in detectors)
    assert flagged > 0
    assert stats.binomtest(flagged, 200, 0.1, alternative="greater").pvalue > 0.01

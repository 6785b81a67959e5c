import json
import math
import pickle
from importlib import resources

import numpy as np
import pytest
import regex
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from hf_watermark import Detector, Keyring, Watermark, score_pivots
from hf_watermark.detection import select_terms as token_features
from hf_watermark.detection.select_terms import select_terms
from tests.format_reference import native_pivot, scored_positions
from tests.helpers import KEY, KINDS, human_texts, settings_of, words

FITTED = json.loads((resources.files("hf_watermark.stats") / "fitted.json").read_text())
CLASSES = FITTED["tokens"]
COUNTS = {
    "contextual": {scheme: classes["counts"] for scheme, classes in CLASSES.items()},
    "near-ties": FITTED["near_ties"],
}
both_rules = pytest.mark.parametrize("rule", COUNTS)
BOUNDARY = 5, 0


def plain_classes(tokenizer, ids, scheme):
    """As `docs/detection.md` has it."""
    effects, patterns = CLASSES[scheme]["effects"], list(token_features.KINDS.values())

    def form(t):
        if not 0 <= t < len(ids):
            return BOUNDARY
        spelling = tokenizer.decode([ids[t]])
        kind = next(n for n, pattern in enumerate(patterns) if regex.match(pattern, spelling))
        return kind, sum(len(spelling.strip()) >= edge for edge in (3, 4, 7))

    for t, token in enumerate(ids):
        (before, size_before), (kind, size), (after, _) = map(form, (t - 1, t, t + 1))
        earlier = [s for s in range(max(t - 256, 0), t) if ids[s] == token]
        repeats = bool(earlier) + any(s and ids[s - 1] == ids[t - 1] for s in earlier)
        total = effects["form"][4 * kind + size] + effects["previous_form"][4 * before + size_before]
        total += (
            effects["previous_kind"][kind][before]
            + effects["next_kind"][kind][after]
            + effects["repeats"][kind][repeats]
        )
        yield sum(total >= edge for edge in CLASSES[scheme]["edges"])


def plain_score(rule, scheme, kind, r):
    c, counts = special.expit(np.arange(-7, 9.1, 0.5)), np.array(COUNTS[rule][scheme][kind])
    ratios = r ** (1 / c - 1) / c if scheme == "gumbel" else np.maximum(1 - r / c, 1e-6) / (c * (1 - r))
    return math.log(0.01 + 0.99 * ratios @ counts / counts.sum())


@both_rules
def test_the_score_is_the_documented_one(tokenizer, watermark, rule):
    text = human_texts(1, 2000)[0].replace("\r", "") + words(tokenizer, 20, watermark)
    ids, scheme = tokenizer(text).input_ids, watermark.scheme
    terms = zip(plain_classes(tokenizer, ids, scheme), scored_positions(ids, 4, []), strict=True)
    scores = [
        plain_score(rule, scheme, kind, native_pivot(KEY, scheme, 4, ids[:t], ids[t]))
        for t, (kind, is_scored) in enumerate(terms)
        if is_scored
    ]
    found = Detector(watermark, tokenizer, rule, repair=False).detect(text)
    assert (found.score, found.num_scored_tokens) == (pytest.approx(sum(scores), abs=0.02), len(scores))


@given(
    st.lists(st.lists(st.sampled_from([0, 11, 13, 198, 262, 278, 383, 1105]), max_size=30), min_size=1, max_size=4),
    st.booleans(),
)
def test_padding_and_other_rows_change_nothing(tokenizer, rows, on_the_left):
    detector = Detector(Watermark(KEY, context_width=2), tokenizer, "contextual")
    pad = lambda values: torch.nn.utils.rnn.pad_sequence(  # noqa: E731
        [torch.tensor(row, dtype=torch.int64) for row in values], True, 262, "left" if on_the_left else "right"
    )
    together = detector.detect_ids(pad(rows), pad([[1] * len(row) for row in rows]) == 1).log_p_value.tolist()
    alone = [detector.detect_ids(torch.tensor(row, dtype=torch.int64)).log_p_value.item() for row in rows]
    assert together == pytest.approx(alone, abs=1e-9)


def test_a_long_row_gets_the_same_classes_in_pieces(tokenizer, monkeypatch):
    ids, settings = torch.randint(250, 400, (1, 9000)), settings_of(tokenizer, rule="contextual")
    whole = select_terms(settings, ids, None, [None], {}).classes
    monkeypatch.setattr(token_features, "CACHE_BLOCK", 1)
    assert select_terms(settings, ids, None, [None], {}).classes.equal(whole)
    assert whole.unique().numel() > 3


@pytest.mark.parametrize(("kind", "rule"), [*((kind, "contextual") for kind in KINDS), ("inverse", "near-ties")])
@pytest.mark.full
def test_it_serves_passages_groups_rings_and_saved_detectors(tokenizer, kind, rule, tmp_path):
    watermark = Watermark(**KINDS[kind])
    detector, other = (Detector(one, tokenizer, rule) for one in (watermark, Watermark(KEY + "2")))
    passage, filler = words(tokenizer, 80, watermark), human_texts(1, 1500)[0]
    analysis = detector.analyze(text := f"{filler}{passage} {filler[::-1]}")
    (span,) = analysis.spans
    assert abs(span.start - len(filler)) + abs(span.end - len(filler + passage)) < 0.4 * len(passage)
    assert detector.analyze([passage, text])[1].log_p_value == pytest.approx(analysis.log_p_value)
    assert Keyring({"theirs": other, "ours": detector}).analyze(text).name == "ours"
    assert detector.detect_together([passage, "", passage]).score == pytest.approx(detector.detect(passage).score)
    assert pickle.loads(pickle.dumps(detector)).analyze(text) == analysis
    if kind == "inverse":
        detector.save_pretrained(tmp_path)
        assert Detector.from_pretrained(tmp_path, KEY).analyze(text) == analysis


@both_rules
def test_it_says_what_it_needs(rule):
    with pytest.raises(ValueError, match="needs the tokenizer"):
        Detector(Watermark(KEY), None, rule)
    with pytest.raises(ValueError, match="Give it to a Detector"):
        score_pivots([0.5], rule=rule)


@both_rules
def test_p_values_of_human_text_are_uniform_over_keys(tokenizer, watermark, rule):
    texts = human_texts(10, 500) + human_texts(10, 90)
    detectors = (Detector(Watermark(f"{KEY} {n}", watermark.scheme), tokenizer, rule, repair=False) for n in range(150))
    p_values = np.array([one.p_value for detector in detectors for one in detector.detect(texts)])
    assert stats.kstest(p_values, "uniform").pvalue > 0.001
    assert stats.binomtest(int((p_values <= 0.01).sum()), len(p_values), 0.01, "greater").pvalue > 0.001

"""The bound that spares most rows the search, held to the search itself."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from hf_watermark import Detector, Keyring, Watermark
from hf_watermark.detection import search
from tests.helpers import KEY, human_texts, words


@given(arrays(float, st.integers(2, 40), elements=st.floats(-5, 5)))
def test_the_bound_is_above_every_stretch_and_near_the_best(steps):
    stretches = [(steps[start:stop].sum(), stop - start) for stop in range(len(steps) + 1) for start in range(stop)]
    bound = search._bound_on_rises(steps[:, None])[0]
    assert bound >= max(rise + math.log(length) for rise, length in stretches) - 1e-9
    assert bound <= max(0, *(rise for rise, _ in stretches)) + math.log(2 * len(steps)) + 1e-9


CHECKERS = {
    "default": lambda tokenizer: Detector(Watermark(KEY), tokenizer, alpha=0.05),
    "one class": lambda tokenizer: Detector(Watermark(KEY), tokenizer, "aaronson", alpha=0.3),
    "inverse": lambda tokenizer: Detector(Watermark(KEY, "inverse"), tokenizer, alpha=0.05),
    "large scores": lambda tokenizer: Detector(Watermark(KEY), tokenizer, lambda pivot: pivot + 1e4, alpha=0.05),
    "keys": lambda tokenizer: Keyring({k: Detector(Watermark(k), tokenizer) for k in (KEY[::-1], KEY)}, alpha=0.05),
}


@pytest.mark.parametrize("name", CHECKERS)
@pytest.mark.full
def test_it_changes_no_verdict_even_on_passages_that_barely_pass(name, tokenizer, monkeypatch):
    watermark = Watermark(KEY, "inverse" if name == "inverse" else "gumbel")
    marked, plain = words(tokenizer, 60, watermark).split(" "), human_texts(300, 500)
    texts = [text[:200] + " ".join(marked[: n % 60]) + text[200 : n * 2] for n, text in enumerate(plain)]
    checker, texts = CHECKERS[name](tokenizer), [*texts, *plain, *[""] * 40]
    with_bound = checker.analyze(texts)
    monkeypatch.setattr(search, "_FEWEST_BOUNDED", math.inf)
    assert with_bound == checker.analyze(texts)
    assert sum(span.p_value > 1e-3 for analysis in with_bound for span in analysis.spans) >= 5


def test_few_unmarked_texts_are_searched(tokenizer, monkeypatch):
    searched, rows_to_search = [], search.Search._rows_to_search

    def counted(self, running):
        searched.append((len(rows := rows_to_search(self, running)), running.shape[1]))
        return rows

    monkeypatch.setattr(search.Search, "_rows_to_search", counted)
    Detector(Watermark(KEY), tokenizer).analyze(human_texts(300, 900))
    some, everyone = np.sum(searched, axis=0)
    assert everyone >= 300
    assert some <= 0.03 * everyone

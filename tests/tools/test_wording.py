import math
from pathlib import Path

import pytest
from hypothesis import given, strategies

from hf_watermark import Detector, Watermark
from hf_watermark.tools import wording
from tests.helpers import KEY, words

ALPHAS = strategies.sampled_from([0.001, 0.05, 0.00126, 1 / 3, 0.003]) | strategies.floats(1e-8, 0.9)
NEAR = strategies.sampled_from([0, 1e-16, 1e-15, 1e-12, 1e-6, 0.004, 0.04]) | strategies.floats(0, 0.1)


@given(ALPHAS, NEAR, strategies.sampled_from([-1, 1]))
def test_a_written_p_value_is_on_the_side_of_its_verdict(alpha, distance, side):
    log_p = math.log(alpha) + side * distance
    written = float(wording.p_value(log_p, alpha))
    assert (written <= alpha) == (log_p <= math.log(alpha))
    assert written == pytest.approx(math.exp(log_p), rel=0.05)


@given(ALPHAS, NEAR)
def test_the_odds_of_a_find_are_not_over_the_threshold(alpha, distance):
    count = float(wording.odds(math.log(alpha) - distance, alpha).split()[-1].replace(",", ""))
    assert 1 / count <= alpha * (1 + 1e-11)
    assert count == pytest.approx(math.exp(distance) / alpha, rel=0.05)


def test_figures_are_no_longer_than_they_need_to_be():
    written = [wording.p_value(math.log(p), 0.001) for p in (0.00104, 0.001004, 0.000996, 0.5123, 1)]
    assert written == ["0.00104", "0.001004", "0.001", "0.51", "1"]
    assert [wording.odds(math.log(p), 0.003) for p in (0.00299, 1.234e-6)] == ["about 1 in 334", "about 1 in 810,000"]
    assert list(map(wording.one_in, (0.001, 0.0015, 1e-5))) == ["1,000", "666", "100,000"]


def test_the_terminal_shows_a_near_miss_as_over_the_threshold(cli, model_folder, tokenizer):
    Path("a.txt").write_text(text := words(tokenizer, 60))
    p = Detector(Watermark(KEY), tokenizer).analyze(text).p_value
    # Two digits would round the p-value across this threshold.
    alpha = (float(f"{p:.2g}") + p) / 2
    out = cli("detect", "--tokenizer", model_folder, "a.txt", "--alpha", alpha)[1]
    assert ("No watermark found" in out) == (float(out.split("p = ")[1].split(",")[0]) > alpha) == (p > alpha)

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from hf_watermark import Detector, Watermark, schemes, score_pivots
from tests.helpers import KEY
from tests.tail_reference import CASES, null_pivots

ALL_RULES = [(scheme, rule) for scheme, own in schemes.SCHEMES.items() for rule in own.rules]


@pytest.mark.parametrize("length", [1, 2, 10, 60])
@pytest.mark.parametrize("name", CASES)
def test_the_false_positive_rate_is_alpha_far_into_the_tail(name, length):
    for alpha in (0.05, 1e-4, 1e-9):
        ratio, error = CASES[name].rate(length, alpha, samples=12_000)
        assert error < 0.12
        assert ratio - 3 * error <= 1.1
        if "indicator" not in name:  # Its atoms are in the way.
            assert ratio + 3 * error >= 0.7


def constant(pivots, length):
    return torch.tensor(pivots, dtype=torch.float64)[:, None].expand(-1, length)


@pytest.mark.parametrize("length", [1, 2, 3, 7, 30, 1000, 200_000])
def test_a_users_own_scores_get_the_gamma_tails_of_their_closed_forms(length):
    tails = np.array([0.5, 0.05, 1e-3, 1e-6, 1e-9])
    high = constant(-np.expm1(-stats.gamma.isf(tails, length) / length), length)
    low = constant(np.exp(-stats.gamma.ppf(tails, length) / length), length)
    for pivots, named, own in ((high, "aaronson", lambda y: -torch.log1p(-y)), (low, "log", torch.log)):
        assert score_pivots(pivots, rule=named).p_value.numpy() == pytest.approx(tails, rel=1e-5)
        assert score_pivots(pivots, rule=own).p_value.numpy() == pytest.approx(tails, rel=0.06)


@pytest.mark.parametrize("length", [1, 5, 40, 3000])
def test_a_score_with_atoms_gets_its_binomial_tail(length):
    hits = np.unique(stats.binom.isf([0.3, 0.01, 1e-5, 1e-9], length, 0.3))
    pivots = np.where(np.arange(length) < hits[:, None], 0.9, 0.1)
    ratio = score_pivots(pivots, rule=lambda y: y > 0.7).p_value.numpy() / stats.binom.sf(hits - 1, length, 0.3)
    assert ((ratio > 0.999) & (ratio < 1.3)).all()
    named = score_pivots(pivots, rule="indicator").p_value.numpy()
    assert named == pytest.approx(stats.binom.sf(hits - 1, length, 1 - 1 / math.e))


def test_a_heavy_tailed_score_is_not_flagged_too_often():
    p_values = score_pivots(torch.rand(4000, 20, dtype=torch.float64), rule=lambda y: (1 - y) ** -0.5).p_value
    for alpha in (0.05, 0.01):
        assert stats.binomtest(int((p_values <= alpha).sum()), 4000, alpha).pvalue > 0.001


@pytest.mark.parametrize(("scheme", "rule"), ALL_RULES)
@pytest.mark.parametrize("level", [0.99, 1.0])
def test_a_very_long_marked_text_has_a_finite_log_p_value(scheme, rule, level):
    result = score_pivots(constant([level if scheme == "gumbel" else 1 - level], 300_000), scheme, rule)
    assert result.p_value.item() == 0
    assert -math.inf < result.log_p_value.item() < -10_000


def test_underflowing_tails_match_their_series():
    terms = np.arange(500)
    expected = special.logsumexp(terms * math.log(3000) - 3000 - special.gammaln(terms + 1))
    result = score_pivots(constant([-math.expm1(-6)], 500), rule="aaronson")
    assert result.log_p_value.item() == pytest.approx(expected, abs=0.01)


@given(st.sampled_from(ALL_RULES), st.sampled_from([None, 0.005, 0.6]), st.integers(0, 30), st.integers(0, 99))
def test_a_p_value_depends_neither_on_the_batch_nor_on_padding(scheme_and_rule, delta, length, seed):
    scheme, rule = scheme_and_rule
    delta = delta if rule == "optimal" else None
    pivots = null_pivots(scheme, np.random.default_rng(seed).beta(1, 1 + seed % 3, (4, 40)))
    mask = np.arange(40) < np.array([[length], [40], [3], [17]])
    together = score_pivots(pivots, scheme, rule, delta, mask)
    alone = score_pivots(pivots[0, :length], scheme, rule, delta)
    assert alone.log_p_value.item() == pytest.approx(together.log_p_value[0].item(), rel=1e-9, abs=1e-12)
    assert 0 < alone.p_value <= 1


@given(
    st.lists(st.sampled_from([0.0, 1e-300, 0.5, 1 - 1e-16, 1.0]), min_size=1, max_size=6), st.sampled_from(ALL_RULES)
)
def test_extreme_pivots_give_finite_results(pivots, scheme_and_rule):
    result = score_pivots(pivots, *scheme_and_rule)
    assert result.score.isfinite()
    assert -math.inf < result.log_p_value <= 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"pivots": [1.5]}, r"in \[0, 1\]"),
        ({"pivots": [math.nan]}, "NaN"),
        ({"pivots": 0.5}, "shaped"),
        ({"mask": [True, False]}, "mask"),
        ({"scheme": "red"}, "gumbel, inverse"),
        ({"rule": "negative"}, "belongs to the inverse scheme"),
        ({"rule": "best"}, "optimal, aaronson"),
        ({"delta": 1}, "delta"),
        ({"rule": lambda y: (y - 0.5).log()}, "NaN or infinite"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        score_pivots(**{"pivots": [0.7]} | arguments)


@pytest.mark.parametrize(
    "score",
    [
        lambda y: y - y.mean(),
        lambda y: y / y.max(),
        lambda y: y.cumsum(-1),
        lambda y: y.softmax(-1),
        lambda y: y.sort().values,
        lambda y: y * y.roll(1, -1),
        lambda y: y / y.shape[-1],
        lambda y: (y > y.median()).double(),
        lambda y: y * torch.linspace(1, 2, y.shape[-1]),
        lambda y: y + 0.01 * torch.rand_like(y),
        lambda y: 1e-9 * (y - y.mean()),
        lambda y: 1e6 + (y - y.mean()),
    ],
)
def test_a_score_that_is_not_element_wise_is_refused(score):
    for call in (lambda: score_pivots([0.7], rule=score), lambda: Detector(Watermark(KEY), None, score)):
        with pytest.raises(ValueError, match="not element-wise"):
            call()


@pytest.mark.parametrize(
    "score",
    [lambda y: -(1 - y.float() * 0.999).log(), lambda y: y.pow_(4), lambda y: y > 0.5, lambda y: 1 / (1 - y) ** 0.4],
)
def test_an_element_wise_score_is_accepted_in_any_precision(score):
    assert score_pivots([0.99] * 30, rule=score).p_value < 1e-3 < score_pivots([0.4] * 30, rule=score).p_value

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy import optimize

from hf_watermark import schemes, score_pivots
from hf_watermark.stats import (
    alternative_cdf,
    choose_delta,
    efficiency_rate,
    least_favorable_distribution,
    null_cdf,
    score_function,
    tokens_needed,
)
from hf_watermark.stats.rule import ScoreDistribution
from hf_watermark.stats.theory import chernoff_rate

PIVOTS = torch.linspace(0.001, 0.999, 200, dtype=torch.float64)
RULES = ("optimal", "aaronson", "log", "indicator")


def gumbel_density(delta):
    top = 1 - Fraction(delta)
    count = math.floor(1 / top)
    rest = 1 - count * top
    return count * PIVOTS ** float(1 / top - 1) + (PIVOTS ** float(1 / rest - 1) if rest else 0)


@pytest.mark.parametrize("delta", ["1/1000", "1/10", "1/2", "3/5", "2/3", "3/4", "4/5", "9/10", "93/100"])
def test_the_optimal_scores_are_the_papers(delta):
    top = float(1 - Fraction(delta))
    assert torch.allclose(score_function(delta=1 - top)(PIVOTS), gumbel_density(delta).log(), atol=1e-9)
    inverse = ((1 - PIVOTS / top).clamp_min(1e-6) / top / (1 - PIVOTS)).log()
    assert torch.allclose(score_function(scheme="inverse", delta=1 - top)(PIVOTS), inverse, atol=1e-9)


def test_the_default_score_averages_the_densities():
    certainties = [1 / (1 + math.exp(8 - 12.5 * step / 40)) for step in range(41)]
    weights = {c: c**0.5 * (1 - c) for c in certainties}
    mixture = sum(weight * PIVOTS ** (1 / c - 1) / c for c, weight in weights.items()) / sum(weights.values())
    assert torch.allclose(score_function()(PIVOTS), (0.5 + 0.5 * mixture).log(), atol=1e-4)


@pytest.mark.parametrize(
    ("delta", "rates"),
    [
        (0.001, (1.78612e-4, 2.44928e-5, 1.99734e-6, 1.16402e-6)),
        (0.1, (0.0287851, 0.026503, 0.0180812, 0.0118014)),
        (0.5, (0.306853, 0.132454, 0.306853, 0.16986)),
        (0.7, (1.19462, 0.572242, 1.19281, 0.627786)),
    ],
)
def test_rates_match_scipys_integrals_of_the_papers_formulas(delta, rates):
    assert [efficiency_rate(rule, delta) for rule in RULES] == pytest.approx(rates, rel=5e-5)


@pytest.mark.parametrize("delta", [0.001, 0.01, 0.05, 0.17756, 0.3, 0.45, 0.55, 0.66, 0.8, 0.9, 0.97])
def test_the_optimal_rule_leads(delta):
    others = [efficiency_rate(rule, delta) for rule in (*RULES[1:], torch.square, score_function())]
    assert efficiency_rate("optimal", delta) >= max(others) * (1 - 1e-6)


@pytest.mark.parametrize("delta", [0.05, 0.3, 0.5])
def test_the_inverse_optimal_rule_leads_once_its_clip_is_wide(delta):
    clipped = efficiency_rate("optimal", delta, scheme="inverse", clip=40)
    assert clipped > efficiency_rate("negative", delta, scheme="inverse") > 0


def test_rates_hold_where_delta_is_large():
    # With 100 equal tokens the optimal rate is the divergence E₀[−log(100 U^99)].
    assert efficiency_rate("optimal", 0.99) == pytest.approx(99 - math.log(100), rel=1e-5)
    # Every marked pivot is below 0.2, and so below the null's mean of 1/3.
    assert efficiency_rate("negative", 0.8, scheme="inverse") == math.inf


def test_aaronson_and_log_cross_where_the_paper_says():
    crossing = optimize.brentq(
        lambda d: efficiency_rate("aaronson", d) - efficiency_rate("log", d), 0.1, 0.3, xtol=1e-7
    )
    assert crossing == pytest.approx(0.17756, abs=1e-5)


@pytest.mark.parametrize("delta", [0.05, 0.2, 0.4])
def test_the_baby_watermark_has_its_closed_form(delta):
    def closed_form(theta):
        return math.log((math.cosh(theta * (1 - 2 * delta)) - math.exp(-theta)) / theta)

    null = ScoreDistribution.of(lambda u: 2 * u - 1, schemes.SCHEMES["gumbel"].distribution)
    marked = ScoreDistribution.of(
        lambda u: torch.where(u > delta, 1, -1) * (2 * u - 1), schemes.SCHEMES["gumbel"].distribution
    )
    expected = -optimize.minimize_scalar(closed_form, bounds=(1e-6, 50)).fun
    assert chernoff_rate(null, marked.log_mgf) == pytest.approx(expected, rel=1e-5)


def test_the_clipped_inverse_rate_grows_without_bound():
    rates = [efficiency_rate("optimal", 0.3, scheme="inverse", clip=clip) for clip in (2, 10, 100)]
    assert rates[0] < rates[1] < rates[2]
    assert rates[2] > 10 * rates[1]


def test_with_few_regular_tokens_our_bound_holds_where_the_papers_does_not():
    generator = np.random.default_rng(0)
    certainty = np.where(generator.random((40_000, 150)) < 0.6, 0.6, 0.4)
    regular = -np.log1p(-(generator.random(certainty.shape) ** certainty)).sum(-1)
    missed = np.mean(regular + generator.gamma(350, size=40_000) < 500)
    ours = math.exp(-500 * efficiency_rate("aaronson", 0.4, regular_fraction=0.3))
    assert math.exp(-500 * 0.3 * efficiency_rate("aaronson", 0.4)) * 1000 < missed < ours < 20 * missed


def test_the_finite_vocabulary_null_is_the_papers_sum():
    r, ranks = np.linspace(0, 1, 41), np.linspace(0, 1, 7)[:, None]
    expected = (np.minimum(ranks + r, 1) - np.maximum(ranks - r, 0)).mean(0)
    assert null_cdf(r, scheme="inverse", vocab_size=7) == pytest.approx(expected)
    assert null_cdf(r, scheme="inverse", vocab_size=10**6) == pytest.approx(1 - (1 - r) ** 2, abs=1e-5)
    assert alternative_cdf(r, [1.0]) == pytest.approx(null_cdf(r))


def test_least_favorable_distributions():
    assert least_favorable_distribution(0.1) == pytest.approx([0.9, 0.1])
    assert least_favorable_distribution(0.6) == pytest.approx([0.4, 0.4, 0.2])
    assert least_favorable_distribution(2 / 3) == pytest.approx([1 / 3] * 3)


def test_delta_follows_the_top_probabilities():
    assert choose_delta([0.89] * 50 + [1.0] * 50) == 0.1
    assert choose_delta([0.3] * 10, scheme="inverse") == 0.5


@pytest.mark.parametrize("rule", ["optimal", "aaronson"])
def test_the_predicted_length_gives_the_promised_power(rule):
    length = tokens_needed([0.8, 1.0], alpha=0.01, power=0.9, rule=rule)
    generator = np.random.default_rng(0)
    certainty = generator.choice([1, 0.8, 0.2], (5000, length), p=[0.5, 0.4, 0.1])
    p_values = score_pivots(generator.random(certainty.shape) ** certainty, rule=rule).p_value
    assert (p_values <= 0.01).double().mean().item() == pytest.approx(0.9, abs=0.02)


def test_no_length_is_enough_without_choices():
    assert tokens_needed([1.0]) is None

import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hf_watermark import GumbelMaxSampler, InverseTransformSampler
from tests.format_reference import native_pivot, native_seed, splitmix
from tests.helpers import KEY, ROOT, SCHEMES

SAMPLERS = {"gumbel": GumbelMaxSampler, "inverse": InverseTransformSampler}
ids = st.integers(0, 2**32 - 2)


def test_the_reference_gives_splitmix64s_published_outputs():
    assert [splitmix(1234567, i) for i in (1, 2)] == [6457827717110365317, 3203168211198807973]


@given(st.text(min_size=1), st.sampled_from(SCHEMES), st.integers(1, 13), st.lists(ids, max_size=15), ids)
def test_pivots_follow_the_specification(key, scheme, width, context, token):
    sampler = SAMPLERS[scheme](key.encode(), context_width=width)
    pivot = sampler.pivot(torch.tensor([token]), torch.tensor([context], dtype=torch.long))
    assert pivot.item() == native_pivot(key, scheme, width, context, token)


def test_the_documented_golden_vectors_hold():
    page = (ROOT / "docs" / "format.md").read_text()
    vectors = re.findall(r"^\| (\w+) \| (\d+) \| ([\d ]*) \| (\d+) \| `(\w+)` \| `(\w+)` \| ([\d.]+) \|$", page, re.M)
    assert len(vectors) == 6
    for scheme, width, context, token, s, t, pivot in vectors:
        key, context = "golden vectors key", [int(word) for word in context.split()]
        assert native_seed(key, scheme, int(width), context) == (int(s, 16), int(t, 16))
        sampler = SAMPLERS[scheme](key, context_width=int(width))
        assert sampler.pivot(torch.tensor(int(token)), torch.tensor(context)).item() == float(pivot)


@pytest.mark.parametrize(("scheme", "law"), [("gumbel", stats.uniform()), ("inverse", stats.triang(0))])
def test_pivots_of_orderly_ids_follow_the_null_law(scheme, law):
    counting = torch.arange(50_005)
    pivots = SAMPLERS[scheme](KEY).pivot(counting[4:], counting.unfold(0, 4, 1)[:-1]).numpy()
    assert stats.kstest(pivots, law.cdf).pvalue > 0.001
    assert stats.pearsonr(pivots[1:], pivots[:-1]).pvalue > 0.001

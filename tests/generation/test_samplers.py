import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hf_watermark import GumbelMaxSampler, InverseTransformSampler
from hf_watermark.generation.mark import mark_of
from hf_watermark.stats import alternative_cdf
from tests.format_reference import native_seed, splitmix, uniform
from tests.helpers import KEY, SCHEMES, Compiler

SAMPLERS = {"gumbel": GumbelMaxSampler, "inverse": InverseTransformSampler}
pytestmark = pytest.mark.parametrize("scheme", SCHEMES)


def the_papers_decoder(scheme, logits, context):
    s, t = native_seed(KEY, scheme, 4, context)
    with np.errstate(over="ignore", divide="ignore"):
        labels = uniform(splitmix(np.uint64(s), np.arange(1, len(logits) + 1, dtype=np.uint64)))
        probabilities = logits.double().softmax(-1).numpy()
        if scheme == "gumbel":
            return np.argmax(np.log(labels) / probabilities)
    order = np.argsort(labels)
    return order[np.searchsorted(np.cumsum(probabilities[order]), uniform(t))]


@given(
    size=st.sampled_from([1, 2, 50, 3000, 70_001]),
    rows=st.integers(1, 5),
    spread=st.sampled_from([0, 1, 4, 60]),
    forbidden=st.sampled_from([0, 0.5, 0.999]),
    offset=st.sampled_from([0, -300, 20_000]),
    dtype=st.sampled_from([torch.float64, torch.float32, torch.float16, torch.bfloat16]),
    seed=st.integers(0, 1000),
)
def test_the_fast_paths_give_the_plain_decoders_tokens(scheme, size, rows, spread, forbidden, offset, dtype, seed):
    torch.manual_seed(seed)
    logits = (offset + spread * torch.randn(rows, size)).to(dtype)
    logits[:, 1:][torch.rand(rows, size - 1) < forbidden] = -torch.inf
    context, sampler, before = torch.randint(1000, (rows, 4)), SAMPLERS[scheme](KEY), logits.clone()
    expected = [the_papers_decoder(scheme, row, ids) for row, ids in zip(logits, context.tolist(), strict=True)]
    assert sampler.sample(logits, context).tolist() == expected
    assert torch.equal(logits, before)

    # The path that accelerators take.
    mark, shifted = mark_of(sampler), logits.double() - logits.amax(-1, keepdim=True).double()
    assert mark.scheme.decode(shifted, torch.arange(size), mark.noise(context)).tolist() == expected


def test_over_keys_the_token_follows_the_model(scheme):
    logits = torch.tensor([[0.5, 0.25, 0, 0.15, 0.07, 0.03]]).log()
    context = torch.tensor([[1, 2, 3, 4]])
    counts = np.bincount([SAMPLERS[scheme](f"{KEY}{n}").sample(logits, context).item() for n in range(4000)])
    assert counts[2] == 0
    assert stats.chisquare(np.delete(counts, 2), 4000 * np.array([0.5, 0.25, 0.15, 0.07, 0.03])).pvalue > 0.001


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_rare_tokens_come_out_as_often_as_they_should(scheme, dtype):
    logits = torch.tensor([0, -2, -torch.inf, -7, -9, -10.5] + [-14] * 26, dtype=dtype)
    sampler = SAMPLERS[scheme](KEY)
    draws = [sampler.sample(logits.expand(2000, -1), torch.randint(10**6, (2000, 4))) for _ in range(250)]
    counts, chances = torch.cat(draws).clamp_max(6).bincount().numpy(), logits.double().softmax(-1).numpy()
    expected = counts.sum() * np.append(chances[:6], chances[6:].sum())
    assert counts[2] == 0
    assert stats.chisquare(np.delete(counts, 2), np.delete(expected, 2)).pvalue > 0.001


def test_marked_pivots_follow_the_alternative_law(scheme):
    probabilities = [0.6, 0.3, 0.1] if scheme == "gumbel" else [0.7] + [0.3 / 3000] * 3000
    sampler, context = SAMPLERS[scheme](KEY), torch.randint(10**6, (3000, 4))
    pivots = sampler.pivot(sampler.sample(torch.tensor(probabilities).log().expand(3000, -1), context), context)
    assert stats.kstest(pivots, lambda r: alternative_cdf(r, probabilities, scheme=scheme)).pvalue > 0.001


@pytest.mark.parametrize(
    ("row", "cause"), [([0, torch.nan], "Row 1.*NaN"), ([0, torch.inf], "Row 1.*inf"), ([-torch.inf] * 2, "no allowed")]
)
def test_unusable_logits_are_named(scheme, row, cause):
    with pytest.raises(ValueError, match=cause):
        SAMPLERS[scheme](KEY).sample(torch.tensor([[0.0, 0.0], row]), torch.ones(2, 4, dtype=torch.long))


@pytest.mark.parametrize("place", [0, 20_000, 40_002])
@pytest.mark.parametrize("num_allowed", [0, 50, 40_003])
def test_nan_is_found_wherever_it_lies_in_a_large_vocabulary(scheme, place, num_allowed):
    logits = torch.full((2, 40_003), -torch.inf)
    logits[:, :num_allowed], logits[:, -2], logits[1, place] = 0, 0, torch.nan
    with pytest.raises(ValueError, match=r"Row 1.*NaN"):
        SAMPLERS[scheme](KEY).sample(logits, torch.ones(2, 4, dtype=torch.long))


def test_a_compiled_decoding_loop_leaves_the_hash_uncompiled(scheme):
    sampler, compiler = SAMPLERS[scheme](KEY), Compiler()

    def step(logits, context):
        tokens = sampler.sample(logits / 0.7, context)
        return tokens, sampler.pivot(tokens, context)

    inputs = torch.randn(3, 9000), torch.randint(9000, (3, 4))
    torch.compiler.reset()
    assert all(map(torch.equal, torch.compile(step, backend=compiler)(*inputs), step(*inputs)))
    assert "truediv" in compiler.operations
    assert not compiler.saw_a_hash

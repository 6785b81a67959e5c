import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hf_watermark import Detector, Watermark, WatermarkProcessor
from hf_watermark.generation.mark import mark_of
from tests.format_reference import native_seed, splitmix, uniform
from tests.helpers import KEY, KINDS, SCHEMES, chosen, is_marked, tiny_model


def test_the_default_is_none_without_a_warm_up():
    assert Watermark(KEY, warmup_tokens=0).variety == 0 < Watermark(KEY).variety
    assert Watermark(KEY, warmup_tokens=0, variety=0.2).variety == 0.2


@pytest.mark.parametrize("variety", [-0.1, 1, float("nan"), "0.1", True])
def test_a_bad_variety_is_named(variety):
    with pytest.raises(ValueError, match=r"variety.*\[0, 1\)"):
        Watermark(KEY, variety=variety)


@pytest.mark.parametrize("name", ["gumbel", "inverse", "vllm", "sglang"])
def test_samples_differ_after_a_forced_opening_and_are_marked(name):
    def allowed(_, ids):
        return [10 + len(ids)] if len(ids) < 11 else list(range(3, 500))

    def samples(watermark):
        options = {"do_sample": True, "max_new_tokens": 49, "num_return_sequences": 16}
        model, prompt = tiny_model("llama"), torch.tensor([[5, 6]])
        return model.generate(prompt, **options, prefix_allowed_tokens_fn=allowed, watermarking_config=watermark)[:, 2:]

    assert len(samples(Watermark(**KINDS[name], variety=0)).unique(dim=0)) == 1
    varied = samples(Watermark(**KINDS[name]))
    assert len(varied.unique(dim=0)) >= 15
    assert is_marked(Watermark(**KINDS[name], variety=0), varied)


@pytest.mark.parametrize("variety", [0.04, 0.9])
@pytest.mark.parametrize("name", ["gumbel", "inverse", "vllm two keys", "sglang"])
def test_tokens_keep_their_probabilities_rare_ones_too(name, variety):
    logits = torch.tensor([0, -2, -torch.inf, -7, -9, -10.0] + [-12.5] * 10)
    processor = WatermarkProcessor(Watermark(**KINDS[name], variety=variety))
    draws = [processor(torch.randint(10**6, (20_000, 4)), logits.expand(20_000, -1)).argmax(-1) for _ in range(20)]
    counts, chances = torch.cat(draws).clamp_max(6).bincount().numpy(), logits.double().softmax(-1).numpy()
    expected = counts.sum() * np.append(chances[:6], chances[6:].sum())
    assert counts[2] == 0
    assert stats.chisquare(np.delete(counts, 2), np.delete(expected, 2)).pvalue > 0.001


def by_the_formula(scheme, logits, context, fresh, variety):
    def mixed(keyed, own):
        return np.sqrt(1 - variety) * stats.norm.ppf(keyed) + np.sqrt(variety) * stats.norm.ppf(own)

    s, t = native_seed(KEY, scheme, 4, context)
    places, probabilities = np.arange(1, len(logits) + 1, dtype=np.uint64), logits.double().softmax(-1).numpy()
    with np.errstate(over="ignore", divide="ignore"):
        labels, own = (uniform(splitmix(np.uint64(seed), places)) for seed in (s, fresh))
        if scheme == "gumbel":
            return np.argmax(stats.norm.logcdf(mixed(labels, own)) / probabilities)
    order = np.argsort(labels)
    return order[np.searchsorted(np.cumsum(probabilities[order]), stats.norm.cdf(mixed(uniform(t), own[0])))]


@given(
    scheme=st.sampled_from(SCHEMES),
    size=st.sampled_from([1, 50, 20_001]),
    spread=st.sampled_from([0, 1, 4]),
    forbidden=st.sampled_from([0, 0.99]),
    variety=st.sampled_from([1e-6, 0.03, 0.5, 0.999]),
    seed=st.integers(0, 1000),
)
def test_every_path_gives_the_formulas_tokens(scheme, size, spread, forbidden, variety, seed):
    torch.manual_seed(seed)
    logits, context, fresh = spread * torch.randn(3, size), torch.randint(1000, (3, 4)), torch.randint(2**62, (3, 1))
    logits[:, 1:][torch.rand(3, size - 1) < forbidden] = -torch.inf
    rows = zip(logits, context.tolist(), fresh[:, 0].tolist(), strict=True)
    expected = [by_the_formula(scheme, *row, variety) for row in rows]
    mark = mark_of(Watermark(KEY, scheme, variety=variety))
    assert chosen(mark, logits, context, fresh=fresh).tolist() == expected
    assert chosen(mark, logits.double(), context, fresh=fresh).tolist() == expected
    noise, shifted = mark.scheme.varied(mark.noise(context), fresh, variety), logits.double() - logits.amax(-1, True)
    assert mark.scheme.decode(shifted, torch.arange(size), noise).tolist() == expected


@pytest.mark.full
def test_it_is_saved_with_a_detector_and_set_on_the_command_line(cli, model_folder):
    assert cli("save", "saved", "--tokenizer", model_folder, "--variety", 0.3, "--warmup-tokens", 0)[0] == 0
    assert Detector.from_pretrained("saved").watermark == Watermark(KEY, warmup_tokens=0, variety=0.3)
    command = ["generate", "--model", model_folder, "--detector", "saved", "Hello", "--max-new-tokens", 20]
    assert cli(*command)[1] != cli(*command)[1]
    assert cli(*command, "--variety", 0)[1] == cli(*command, "--variety", 0)[1]

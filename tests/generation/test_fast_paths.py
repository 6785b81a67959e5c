"""A fast path repeats one class's formulas. A subclass with others must get the plain code, on every path."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hf_watermark import Detector, Keyring, Watermark, WatermarkProcessor
from hf_watermark.formats import FORMATS
from hf_watermark.formats.native import NativeKey
from hf_watermark.generation import gpu
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import Contexts, choose_among
from hf_watermark.schemes import SCHEMES
from hf_watermark.schemes.gumbel import GumbelMax
from tests.format_reference import native_seed, splitmix, uniform
from tests.helpers import KEY, KINDS, words


class OtherUniforms(NativeKey):
    def token_uniforms(self, seeds, tokens):
        return 1 - super().token_uniforms(seeds, tokens)


class OtherSeeds(NativeKey):
    def seeds(self, contexts):
        return super().seeds(contexts.flip(-1))


class GumbelMin(GumbelMax):
    def decode(self, logits, tokens, noise):
        return (logits - (-self.pivot(tokens, noise).log()).log()).argmax(-1)

    def pivot(self, tokens, noise):
        return 1 - noise.token_uniforms(tokens)


def keyed(context, token):
    return uniform(splitmix(native_seed(KEY, "gumbel", 4, context)[0], token + 1))


SUBCLASSES = {
    "other uniforms": (FORMATS, "native", OtherUniforms, lambda context, token: 1 - keyed(context, token)),
    "other seeds": (FORMATS, "native", OtherSeeds, lambda context, token: keyed(context[::-1], token)),
    "another decoder": (SCHEMES, "gumbel", GumbelMin(), lambda context, token: 1 - keyed(context, token)),
}


@pytest.fixture(params=SUBCLASSES.values(), ids=SUBCLASSES)
def pivot_of(request, monkeypatch):
    """Put the subclass in its parent's place, and return its pivot in plain Python."""
    table, name, subclass, pivot_of = request.param
    monkeypatch.setitem(table, name, subclass)
    return pivot_of


@pytest.mark.parametrize("num_allowed", [20, 5000])
def test_the_chosen_token_is_the_subclasss(pivot_of, num_allowed):
    logits, context = torch.zeros(1, 5000), [3, 1, 4, 1]
    logits[:, num_allowed:] = -torch.inf
    token = WatermarkProcessor(Watermark(KEY))(torch.tensor([context]), logits).argmax().item()
    assert token == max(range(num_allowed), key=lambda candidate: pivot_of(context, candidate))


def test_the_kernels_are_not_used(pivot_of, monkeypatch):
    monkeypatch.setattr(gpu, "DEVICE_TYPES", ("cpu",))
    monkeypatch.setattr(gpu, "_is_sound", {torch.device("cpu"): True})
    mark, logits = mark_of(Watermark(KEY)), torch.zeros(1, 9)
    assert not gpu.can_choose(mark.scheme, mark.key, logits)
    assert gpu.can_choose(GumbelMax(), NativeKey.without_secret(), logits)


def test_one_text_many_texts_and_many_keys_get_the_subclasss_p_value(pivot_of, tokenizer):
    text = words.__wrapped__(tokenizer, 40, Watermark(KEY))
    ids = tokenizer(text)["input_ids"]
    pivots = [pivot_of(ids[place - 4 : place], ids[place]) for place in range(4, 40)]
    expected = stats.expon.ppf(pivots).sum()
    detector, other = (Detector(Watermark(key), tokenizer, "aaronson") for key in (KEY, KEY + "2"))
    results = [detector.detect(text), *detector.detect([text, text]), Keyring({"a": other, "b": detector}).detect(text)]
    assert [result.score for result in results] == pytest.approx([expected] * 4)
    assert results[0].p_value < 1e-6


@given(st.sampled_from(list(KINDS)), st.sampled_from([2, 40, 3000]), st.integers(0, 999))
def test_choosing_among_an_engines_candidates_gives_the_plain_decoders_token(kind, count, seed):
    mark, generator = mark_of(Watermark(**KINDS[kind])), np.random.default_rng(seed)
    tokens, logits = generator.permutation(5000)[:count].astype(np.intc), generator.normal(0, 1, count).astype("f")
    logits[1::3] = -np.inf
    contexts = Contexts(mark, torch.from_numpy(generator.integers(5000, size=(1, 4))), torch.tensor([[1]]))
    shifted = torch.full((1, 5000), -torch.inf, dtype=torch.float64)
    shifted[0, tokens] = torch.from_numpy(logits).double() - float(logits.max())
    expected = mark.scheme.decode(shifted, torch.arange(5000), contexts.hashed().noise(mark.scheme, mark.key))
    assert choose_among(mark, tokens, logits, contexts) == expected
    logits[0] = np.nan
    with pytest.raises(ValueError, match="holds NaN"):
        choose_among(mark, tokens, logits, contexts)

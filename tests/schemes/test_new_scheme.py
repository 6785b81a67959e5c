"""A scheme is one file, like the top of this one, and one entry in the registry."""

import pickle
from typing import ClassVar

import pytest
import torch
from scipy import stats

from hf_watermark import Detector, Keyring, Watermark, score_pivots
from hf_watermark.schemes import SCHEMES
from hf_watermark.schemes.base import Scheme, VariedTokenUniforms
from hf_watermark.schemes.gumbel import Aaronson, GumbelDistribution, GumbelOptimal
from hf_watermark.stats import efficiency_rate
from tests.format_reference import native_seed, splitmix, uniform
from tests.helpers import KEY, tiny_model, words


class GumbelMin(Scheme):
    """Gumbel-max on 1 − label. Taken for either real scheme, its text would read as unmarked."""

    name = "toy"
    reach = 41.0
    varied = VariedTokenUniforms
    distribution = GumbelDistribution()
    rules: ClassVar = {"optimal": GumbelOptimal, "aaronson": Aaronson}

    def decode(self, logits, tokens, noise):
        return (logits - (-self.pivot(tokens, noise).log()).log()).argmax(-1)

    def pivot(self, tokens, noise):
        return 1 - noise.token_uniforms(tokens)


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(SCHEMES, "toy", GumbelMin())
    return Watermark(KEY, "toy")


@pytest.mark.parametrize("top_k", [0, 20])
def test_it_marks_in_generate(toy, top_k):
    model, prompt = tiny_model("llama", eos_token_id=None), torch.tensor([[5, 6, 7]])
    ids = model.generate(prompt, do_sample=True, top_k=top_k, max_new_tokens=50, watermarking_config=toy)
    assert Detector(toy, None).detect_ids(ids).is_watermarked.all()


def test_every_way_of_detecting_uses_its_pivot(toy, tokenizer, model):
    text = words(tokenizer, 60, toy)
    ids = tokenizer(text)["input_ids"]
    pivots = [1 - uniform(splitmix(native_seed(KEY, "toy", 4, ids[:t])[0], ids[t] + 1)) for t in range(4, 60)]
    expected = stats.gamma.logsf(stats.expon.ppf(pivots).sum(), 56)
    detector = pickle.loads(pickle.dumps(Detector(toy, tokenizer, "aaronson")))
    found = [detector.detect(text), *detector.detect([text, text]), score_pivots(pivots, "toy", "aaronson")]
    assert [float(result.log_p_value) for result in found] == pytest.approx([expected] * 4)
    assert expected < -20
    assert Detector(toy, tokenizer).locate(words(tokenizer, 100, seed=1) + text)
    assert Detector(toy, tokenizer, model=model).detect(text).is_watermarked
    assert Keyring({"real": Detector(Watermark(KEY), tokenizer), "toy": detector}).detect(text).name == "toy"
    assert efficiency_rate("optimal", 0.2, scheme="toy") == efficiency_rate("optimal", 0.2)


def test_it_is_saved_and_used_from_the_command_line(toy, tokenizer, cli, tmp_path):
    Detector(toy, tokenizer).save_pretrained("detector")
    (tmp_path / "text.txt").write_text(words(tokenizer, 60, toy))
    assert "Watermark found" in cli("detect", "--detector", "detector", "text.txt")[1]

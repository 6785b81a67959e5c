"""No call is greedy in silence, and none that samples is taken for greedy."""

import pytest
import torch
import transformers
from transformers import GenerationConfig, TopKLogitsWarper

from hf_watermark import Watermark
from hf_watermark.generation.greedy import replacement
from hf_watermark.generation.narrowing import Narrowing
from tests import tiny_models
from tests.helpers import KEY, is_marked, tiny_model

PROMPT = torch.tensor([[5, 6, 7, 8]])
SAMPLE = {"do_sample": True, "max_new_tokens": 40, "min_new_tokens": 40}
GREEDY = [
    *({"temperature": value} for value in (0, 1e-300, 1e-40, 1e-6, 0.01)),
    *({"top_p": value} for value in (0, 0.001, 0.05)),
    *({"min_p": value} for value in (0.96, 1)),
    {"top_k": 1, "temperature": 5.0},
    {"typical_p": 0.001},
    {"top_h": 0.001},
    {"epsilon_cutoff": 0.6},
    {"temperature": 0.1, "min_p": 0.7},
    {"temperature": 0.1, "top_p": 0.3},
    {"top_k": 2, "top_p": 0.5},
    {"top_k": 2, "epsilon_cutoff": 0.49},
]
SAMPLED = [
    {},
    {"temperature": None, "top_k": None},
    {"temperature": 0.02},
    {"top_k": 2},
    {"top_k": -1, "top_p": 1, "min_p": 0},
    {"top_k": 2**40},
    {"top_p": 0.1},
    {"min_p": 0.9},
    {"typical_p": 0.2, "epsilon_cutoff": 0.1},
    {"temperature": 0.1, "top_k": 20, "top_p": 0.8},
    {"temperature": (0.0, 0.2)},
]


@pytest.mark.parametrize("settings", GREEDY, ids=str)
def test_settings_that_leave_no_choice_are_greedy_and_their_replacement_is_not(settings):
    assert Narrowing.of_settings(settings).is_greedy
    assert not Narrowing.of_settings(settings | replacement("sample", settings)).is_greedy


@pytest.mark.parametrize("settings", SAMPLED, ids=str)
def test_other_settings_are_left_alone(settings):
    assert replacement("raise", settings) == {}


def test_a_replacement_keeps_the_truncation_that_leaves_a_choice():
    assert replacement("sample", {"temperature": 0.3, "top_k": 20, "top_p": 0.001}) == {"temperature": 1, "top_p": 1}


def test_a_warper_of_the_users_own_counts():
    model = tiny_model("llama")
    with Watermark(KEY).attach(model, greedy="raise"), pytest.raises(ValueError, match="greedy='raise'"):
        model.generate(PROMPT, **SAMPLE, logits_processor=[TopKLogitsWarper(1)])
    with Watermark(KEY).attach(model), pytest.warns(UserWarning, match="UNMARKED"):
        model.generate(PROMPT, **SAMPLE, logits_processor=[TopKLogitsWarper(1)])


@pytest.mark.parametrize(
    "narrow", [lambda _, x: x.masked_fill(x < x.amax(-1, keepdim=True), -torch.inf), lambda _, x: 1e6 * x]
)
@pytest.mark.parametrize("options", [SAMPLE, SAMPLE | {"do_sample": False}], ids=["warm", "near-ties"])
def test_a_processor_that_leaves_no_choice_draws_a_warning(narrow, options):
    with pytest.warns(UserWarning, match="single token.*UNMARKED"):
        watermark = Watermark(KEY, near_ties=0.3)
        tiny_model("llama").generate(PROMPT, **options, logits_processor=[narrow], watermarking_config=watermark)


class Omni(transformers.PreTrainedModel):
    """Like Qwen's: one generator writes text, and then another chooses speech codes in its own way."""

    def __init__(self):
        super().__init__(transformers.PreTrainedConfig())
        self.thinker, self.talker = tiny_model("llama"), tiny_model("llama", 1)

    def generate(self, ids, **options):
        self.speech = self.talker.generate(ids, do_sample=False, max_new_tokens=9)
        return self.thinker.generate(ids, **options)


def test_a_generator_inside_the_model_is_attached_but_the_models_own_calls_of_it_stay():
    model, watermark = Omni(), Watermark(KEY)
    speech = model.talker.generate(PROMPT, do_sample=False, max_new_tokens=9)
    with watermark.attach(model, greedy="raise"):
        assert is_marked(watermark, model.thinker.generate(PROMPT, **SAMPLE))
        with pytest.raises(ValueError, match="greedy='raise'"):
            model.thinker.generate(PROMPT, max_new_tokens=40)
        assert is_marked(watermark, model.generate(PROMPT, **SAMPLE)) and model.speech.equal(speech)
    assert "generate" not in vars(model.thinker)


@pytest.mark.slow
def test_the_language_model_of_blip_2_is_attached():
    model, _ = tiny_models.blip2()
    Watermark(KEY).attach(model)
    assert is_marked(Watermark(KEY), model.language_model.generate(PROMPT, GenerationConfig(**SAMPLE)))


@pytest.mark.filterwarnings("error:This call")
@pytest.mark.parametrize("policy", ["raise", "sample", "unmarked", None])
def test_token_healing_is_no_greedy_call(tokenizer, policy):
    model = tiny_model("gpt2", vocab_size=50257, eos_token_id=50256, pad_token_id=50256)
    inputs, watermark = tokenizer("The link is http", return_tensors="pt"), Watermark(KEY)
    options = SAMPLE | {"token_healing": True, "tokenizer": tokenizer}
    healed = model.generate(**inputs, **options)[:, :4]
    if policy is None:
        model.generation_config.watermarking_config = watermark
    else:
        watermark.attach(model, greedy=policy)
    ids = model.generate(**inputs, **options)
    assert ids[:, :4].equal(healed) and is_marked(watermark, ids[:, 4:])

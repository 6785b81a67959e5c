"""No call is greedy in silence, and none that samples is taken for greedy."""

import pytest
import torch
import transformers
from transformers import GenerationConfig, TopKLogitsWarper

from hf_watermark import Watermark, WatermarkProcessor
from hf_watermark.generation.greedy import Narrowing
from hf_watermark.settings import WatermarkOptions
from tests import tiny_models
from tests.helpers import KEY, WAYS, is_marked, small_batches, tiny_model

PROMPT = torch.tensor([[5, 6, 7, 8]])
SAMPLE = {"do_sample": True, "max_new_tokens": 40, "min_new_tokens": 40}
LONG = {"do_sample": True, "max_new_tokens": 90, "min_new_tokens": 90}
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
def test_settings_that_leave_no_choice_are_greedy(settings):
    assert Narrowing.of_settings(settings).is_greedy


@pytest.mark.parametrize("settings", SAMPLED, ids=str)
def test_other_settings_are_not(settings):
    assert not Narrowing.of_settings(settings).is_greedy


@pytest.mark.parametrize(
    ("treatment", "settings"),
    [
        ("weak", {"temperature": 1, "top_p": 0.1}),
        ("weak", {"temperature": 0.7, "top_p": 0.3}),
        ("weak", {"temperature": 0.49}),
        ("weak", {"temperature": 0.5, "top_p": 0.8}),
        ("weak", {"temperature": 2, "top_p": 0.1}),
        ("weak", {"min_p": 0.5}),
        ("weak", {"temperature": 0.6, "top_k": 2}),
        ("marked", {}),
        ("marked", {"temperature": 0.5, "top_k": 50}),
        ("marked", {"temperature": 1000, "top_k": 2}),
        # The defaults of Llama 3, Qwen2.5, Qwen3 and llama.cpp.
        ("marked", {"temperature": 0.6, "top_k": 50, "top_p": 0.9}),
        ("marked", {"temperature": 0.7, "top_k": 20, "top_p": 0.8}),
        ("marked", {"temperature": 0.6, "top_k": 20, "top_p": 0.95}),
        ("marked", {"top_k": 40, "top_p": 0.95, "min_p": 0.05, "temperature": 0.8}),
    ],
    ids=str,
)
def test_a_request_is_cold_by_all_its_settings_together(treatment, settings):
    narrowing = Narrowing.of_settings(settings)
    assert narrowing.treatment(WatermarkOptions(), "raise") == treatment
    assert narrowing.near_ties(WatermarkOptions(near_ties=0.1)) == (0.1 if treatment == "weak" else 0)


def test_a_warper_of_the_users_own_counts():
    model = tiny_model("llama")
    with Watermark(KEY).attach(model, greedy="raise"), pytest.raises(ValueError, match="greedy='raise'"):
        model.generate(PROMPT, **SAMPLE, logits_processor=[TopKLogitsWarper(1)])
    with Watermark(KEY).attach(model):
        assert is_marked(Watermark(KEY), model.generate(PROMPT, **LONG, logits_processor=[TopKLogitsWarper(1)]))


@pytest.mark.parametrize(
    "settings",
    [{"do_sample": False}, {"top_k": 1}, {"temperature": 0.001}, {"temperature": 0.7, "top_p": 0.001}],
    ids=str,
)
@pytest.mark.filterwarnings("error:This call")
def test_greedy_settings_are_paced_by_default_with_and_without_attach(settings):
    model, watermark = tiny_model("llama"), Watermark(KEY)

    def text(**options):
        return model.generate(PROMPT, **LONG | options)

    expected = text(do_sample=False, watermarking_config=Watermark(KEY, near_ties=0.02))
    assert is_marked(watermark, expected) and expected[:, :36].equal(text(do_sample=False)[:, :36])
    assert all(text(**settings, **way(watermark)).equal(expected) for way in WAYS.values())
    with watermark.attach(model):
        assert text(**settings).equal(expected)


def test_an_unmarked_row_keeps_its_greedy_settings():
    model, prompts = tiny_model("llama"), PROMPT.repeat(2, 1)
    texts = model.generate(prompts, **LONG, top_k=1, logits_processor=[WatermarkProcessor([Watermark(KEY), None])])
    assert is_marked(Watermark(KEY), texts[:1]) and texts[1].equal(model.generate(PROMPT, **LONG, top_k=1)[0])


def test_a_batch_with_top_k_1_is_paced_without_attach():
    config = GenerationConfig(do_sample=True, top_k=1, max_new_tokens=90, watermarking_config=Watermark(KEY))
    (result,) = tiny_model("llama", eos_token_id=500).generate_batch([[5]], config, **small_batches()).values()
    assert is_marked(Watermark(KEY), [result.generated_tokens])


def only(tokens, scores):
    return torch.full_like(scores, -torch.inf).scatter_(1, tokens, scores.gather(1, tokens))


def keep_best(_, scores):
    return only(scores.argmax(-1, keepdim=True), scores)


GREEDY_PROCESSORS = {
    "keeps the best": keep_best,
    "a temperature of nearly 0": lambda _, scores: scores / 1e-5,
    "the best of some": lambda ids, scores: keep_best(ids, only(torch.arange(20, 60)[None], scores)),
    "samples by itself": lambda _, scores: only(scores.softmax(-1).multinomial(1), scores),
}


@pytest.mark.parametrize("processor", GREEDY_PROCESSORS.values(), ids=GREEDY_PROCESSORS)
@pytest.mark.parametrize("length", [1, 3, 40])
def test_a_processor_that_leaves_no_choice_raises_every_time(processor, length):
    model, options = tiny_model("llama"), {"do_sample": True, "max_new_tokens": length}
    watermark, ours = Watermark(KEY), WatermarkProcessor(Watermark(KEY))
    ways = [
        {"logits_processor": [processor], "watermarking_config": watermark},
        {"logits_processor": [processor], "watermarking_config": Watermark(KEY, near_ties=0.3), "do_sample": False},
        {"logits_processor": [processor, ours]},
        {"logits_processor": [ours, processor]},
    ]
    for way in ways * 2:
        with pytest.raises(ValueError, match="keeps only the best token"):
            model.generate(PROMPT, **options | way)
    for policy in ("raise", "sample"):
        with watermark.attach(model, greedy=policy), pytest.raises(ValueError, match="keeps only the best token"):
            model.generate(PROMPT, **options, logits_processor=[processor])
    with watermark.attach(model, greedy="unmarked"):
        model.generate(PROMPT, **options, logits_processor=[processor])


@pytest.mark.parametrize(
    "options",
    [
        {"stopping_criteria": [lambda ids, _: torch.tensor([ids.shape[1] > 9])]},
        {"eos_token_id": list(range(3, 200)), "min_new_tokens": 5},
        {"prompt_lookup_num_tokens": 3},
        {"assistant_model": tiny_model("llama", 1)},
        {"num_beams": 2},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_raises_however_the_call_decodes_and_ends(options):
    watermark = Watermark(KEY, near_ties=0.3)
    with pytest.raises(ValueError, match="keeps only the best token"):
        tiny_model("llama").generate(PROMPT, **SAMPLE | options, logits_processor=[keep_best, watermark])


class CountingGrammar:
    """Forces a text by the number of its calls, and fails after its end."""

    def __init__(self, tokens):
        self.tokens, self.step = tokens, 0

    def __call__(self, ids, scores):
        self.step += 1
        return only(self.tokens[:, self.step - 1, None], scores)


@pytest.mark.parametrize("spare", [0, 20])
def test_a_grammar_passes_even_if_it_forces_the_greedy_text(spare):
    model = tiny_model("llama", eos_token_id=500)
    forced = model.generate(PROMPT, max_new_tokens=40 + spare)[:, 4:]
    counting = CountingGrammar(forced)
    with Watermark(KEY).attach(model, greedy="raise"):
        for grammar in (counting, lambda ids, scores: only(forced[:, ids.shape[1] - 4, None], scores)):
            assert model.generate(PROMPT, **SAMPLE, logits_processor=[grammar])[:, 4:].equal(forced[:, :40])
    assert counting.step == 40


def test_a_grammar_with_rare_choices_passes_and_a_sure_model_is_not_blamed():
    def grammar(ids, scores):
        return only(torch.tensor([[7] if ids.shape[1] % 20 != 4 else [8, 400]]), scores)

    model, seen = tiny_model("llama", eos_token_id=500), []
    with Watermark(KEY).attach(model, greedy="raise"):
        assert model.generate(PROMPT, **SAMPLE, logits_processor=[grammar]).shape == (1, 44)
        model.generate(PROMPT, **SAMPLE, temperature=0.02, logits_processor=[lambda _, x: seen.append(1) or x])
        assert len(seen) == 40
        model.lm_head.weight.data *= 1e4
        assert model.generate(PROMPT, **SAMPLE, logits_processor=[lambda _, x: x + 1]).shape == (1, 44)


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

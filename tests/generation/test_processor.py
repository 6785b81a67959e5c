import copy
import gc
import pickle
import time
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from scipy import stats
from transformers import (
    AutoModelForCausalLM,
    GenerationConfig,
    LogitsProcessorList,
    TopKLogitsWarper,
    WhisperForConditionalGeneration,
)

from hf_watermark import Detector, Watermark, WatermarkProcessor
from hf_watermark.generation.mark import mark_of
from tests.helpers import KEY, WAYS, python, tiny_model

PROMPT = torch.tensor([[5, 6, 7, 8, 9, 5, 6, 7]])
# Beyond the vocabulary, so that every text has its full length.
NEVER = 500
both_ways = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


@pytest.fixture(scope="module")
def llama():
    return tiny_model("llama", eos_token_id=NEVER)


def generate(model, prompt=PROMPT, seed=0, **options):
    torch.manual_seed(seed)
    return model.generate(prompt, **{"do_sample": True, "max_new_tokens": 30} | options)


def count_passes(model):
    passes = []
    model.register_forward_hook(lambda *_: passes.append(1))
    return passes


@pytest.mark.parametrize(
    "settings", [{}, {"temperature": 0.4, "top_p": 0.8}, {"min_p": 0.3, "repetition_penalty": 2.0}]
)
def test_both_ways_in_give_the_same_tokens(llama, watermark, settings):
    config, processor = (way(watermark) for way in WAYS.values())
    expected = generate(llama, **config, **settings)
    assert torch.equal(generate(llama, **processor, **settings), expected)
    assert torch.equal(generate(llama, **config, **processor, **settings), expected)


WRAPPINGS = {
    "the watermark itself": lambda watermark: watermark,
    "a function": lambda watermark: lambda ids, scores: WatermarkProcessor(watermark)(ids, scores),
    "a list in a function": lambda watermark: (
        lambda ids, scores: LogitsProcessorList([WatermarkProcessor(watermark)])(ids, scores)
    ),
}


@pytest.mark.parametrize("wrapped", WRAPPINGS.values(), ids=WRAPPINGS)
def test_however_it_stands_in_the_list_it_chooses_after_the_temperature(llama, watermark, wrapped):
    settings = {"temperature": 0.4, "top_p": 0.8}
    expected = generate(llama, watermarking_config=watermark, **settings)
    for _ in range(2):
        assert generate(llama, logits_processor=[wrapped(watermark)], **settings).equal(expected)
    with watermark.attach(llama):
        assert generate(llama, logits_processor=[wrapped(watermark)], **settings).equal(expected)


def test_a_watermark_in_the_list_takes_precedence_over_an_attached_one(llama, watermark):
    expected = generate(llama, watermarking_config=watermark)
    with Watermark(KEY + "2").attach(llama):
        assert generate(llama, logits_processor=[watermark]).equal(expected)


def test_a_function_that_gives_it_only_some_rows_is_refused(llama, watermark):
    def first_row(ids, scores):
        return torch.cat([watermark(ids[:1], scores[:1]), scores[1:]])

    with pytest.raises(ValueError, match="only some rows"):
        generate(llama, PROMPT.repeat(2, 1), logits_processor=[first_row])


@both_ways
@pytest.mark.parametrize("warmup", [0, 1])
def test_tokens_follow_the_distribution_after_all_settings(watermark, way, warmup):
    # With no layers, the logits depend on the last token alone, while the contexts differ.
    model = tiny_model("llama", num_hidden_layers=0)
    prompts = torch.cat([torch.randint(10, 500, (4000, 3)), torch.full((4000, 1), 7)], dim=1)
    settings = {"temperature": 0.5, "top_k": 8, "top_p": 0.9, "max_new_tokens": 1, "use_cache": False}
    plain = generate(model, prompts[:1], **settings, output_scores=True, return_dict_in_generate=True)
    chances = plain.scores[0][0].double().softmax(-1)
    mark = way(Watermark(KEY, watermark.scheme, warmup_tokens=warmup))
    counts = generate(model, prompts, **settings, **mark)[:, -1].bincount(minlength=500)
    assert counts[chances == 0].sum() == 0
    assert stats.chisquare(counts[chances > 0], 4000 * chances[chances > 0]).pvalue > 0.001


@both_ways
def test_the_warm_up_varies_the_text_and_is_the_only_chance_in_it(llama, watermark, way):
    assert len(generate(llama, num_return_sequences=16, **way(watermark)).unique(dim=0)) == 16
    cold = Watermark(KEY, watermark.scheme, warmup_tokens=0)
    assert torch.equal(generate(llama, seed=1, **way(cold)), generate(llama, seed=2, **way(cold)))


def test_only_a_repeated_context_is_sampled_freshly(watermark):
    logits = torch.tensor([0.5, 0.3, 0.2]).log().expand(3000, -1)
    new, repeated = (torch.tensor(ids).expand(3000, -1) for ids in ([1, 2, 3, 5, 1, 2, 3, 4], [1, 2, 3, 4, 1, 2, 3, 4]))
    processor = WatermarkProcessor(watermark)
    assert len(processor(new, logits).argmax(-1).unique()) == 1
    assert stats.chisquare(processor(repeated, logits).argmax(-1).bincount(), [1500, 900, 600]).pvalue > 0.001


def test_a_context_in_the_prompt_gets_fresh_noise_so_a_marked_prompt_biases_no_token(watermark):
    """Were the key's noise used again, the token that followed in the marked prompt would always follow again."""
    processor, logits = WatermarkProcessor(watermark), torch.zeros(2000, 2)
    contexts = torch.randint(2, 10**6, (2000, 4))
    first = processor(contexts, logits).argmax(-1, keepdim=True)
    second = processor(torch.cat([contexts, first, contexts], 1), logits).argmax(-1, keepdim=True)
    assert stats.binomtest(int((first == second).sum()), 2000).pvalue > 0.001


@both_ways
def test_a_row_depends_neither_on_its_neighbours_nor_on_padding(llama, watermark, way):
    mark = way(Watermark(KEY, watermark.scheme, warmup_tokens=0))
    ids = torch.tensor([[9, 8, 7, 6, 5, 4], [0, 0, 0, 0, 11, 12]])
    batch = generate(llama, ids, attention_mask=ids != 0, **mark)
    assert torch.equal(batch[1, 4:], generate(llama, ids[1:, 4:], **mark)[0])
    assert torch.equal(batch[0], generate(llama, ids[:1], **mark)[0])


@both_ways
@pytest.mark.parametrize("drafting", ["none", "assistant", "lookup"])
@pytest.mark.full
def test_drafting_changes_no_token_and_the_scores_are_the_models(llama, watermark, way, drafting):
    options = {"assistant": {"assistant_model": tiny_model("llama", 1)}, "lookup": {"prompt_lookup_num_tokens": 3}}
    outputs = {"output_scores": True, "return_dict_in_generate": True, "temperature": 0.5, "top_k": 0}
    result = generate(llama, **way(watermark), **outputs, **options.get(drafting, {}))
    assert torch.equal(result.sequences, generate(llama, **way(watermark), **outputs).sequences)
    logits = llama(result.sequences).logits[:, 7:-1] / 0.5
    assert torch.allclose(torch.stack(result.scores, 1), logits, atol=1e-3)
    expected = logits.log_softmax(-1).gather(2, result.sequences[:, 8:, None])[..., 0]
    assert torch.allclose(
        llama.compute_transition_scores(result.sequences, result.scores, None, True), expected, atol=1e-3
    )


@both_ways
def test_a_perfect_draft_is_always_accepted(watermark, way):
    target, draft = (tiny_model("llama", eos_token_id=NEVER) for _ in range(2))
    draft.generation_config.update(num_assistant_tokens=9, assistant_confidence_threshold=0)
    passes = count_passes(target)
    generate(target, assistant_model=draft, temperature=0.7, **way(watermark))
    assert len(passes) == 3


@both_ways
def test_an_unsure_draft_stops_early(llama, watermark, way):
    draft = tiny_model("llama", 1, eos_token_id=NEVER)
    passes = count_passes(draft)
    draft.generation_config.assistant_confidence_threshold = 0.4
    generate(llama, assistant_model=draft, **way(watermark))
    assert len(passes) <= 35


@both_ways
def test_prompt_lookup_keeps_its_drafts(watermark, way):
    model, cycle = tiny_model("llama", eos_token_id=NEVER), torch.arange(10, 20).repeat(1, 2)
    passes = count_passes(model)

    def favour_the_cycle(ids, scores):
        return scores + 30 * (torch.arange(500) == 10 + (ids[:, -1:] + 1) % 10)

    mark = way(watermark)
    mark["logits_processor"] = [favour_the_cycle, *mark.get("logits_processor", [])]
    generate(model, cycle, prompt_lookup_num_tokens=9, **mark)
    assert len(passes) <= 4


def test_in_a_users_own_list_it_acts_last_and_changes_nothing(watermark):
    processors = LogitsProcessorList([WatermarkProcessor(watermark), TopKLogitsWarper(1)])
    logits = torch.randn(20, 100)
    assert torch.equal(processors(torch.randint(100, (20, 6)), logits).argmax(-1), logits.argmax(-1))
    assert len(processors) == 2


def test_later_processors_in_a_users_own_list_run_once_in_every_thread(watermark):
    calls = []

    def later(ids, scores):
        calls.append(1)
        time.sleep(0.001)
        return scores / 2

    processors = LogitsProcessorList([WatermarkProcessor(watermark), later])
    ids, logits = torch.randint(10**5, (200, 1, 6)), torch.randn(200, 1, 100)
    with ThreadPoolExecutor(4) as pool:
        chosen = torch.cat(list(pool.map(processors, ids, logits)))
    assert torch.equal(chosen, WatermarkProcessor(watermark)(ids[:, 0], logits[:, 0] / 2))
    assert (len(calls), len(processors)) == (200, 2)


def test_a_failed_pass_over_a_users_own_list_does_no_harm_later(llama, watermark):
    processors = LogitsProcessorList([WatermarkProcessor(watermark), lambda ids, scores: scores + 0 * ids[0, 5]])
    with pytest.raises(IndexError):
        processors(PROMPT[:, :4], torch.randn(1, 500))
    expected = generate(llama, watermarking_config=watermark, temperature=0.5)
    assert torch.equal(generate(llama, logits_processor=processors, temperature=0.5), expected)
    assert processors(PROMPT, torch.randn(1, 500)).isfinite().sum() == 1
    assert len(processors) == 2


@both_ways
def test_beams_that_sample_are_refused_without_near_ties(llama, watermark, way):
    with pytest.raises(ValueError, match=r"Beam search.*num_beams=1"):
        generate(llama, num_beams=2, do_sample=True, **way(watermark))


@pytest.mark.skipif(not hasattr(GenerationConfig(), "assistant_ensemble_weight"), reason="an older transformers")
def test_lossy_drafting_is_refused(llama, watermark):
    with pytest.raises(ValueError, match="assistant_ensemble_weight"):
        generate(llama, assistant_model=llama, assistant_ensemble_weight=0.5, watermarking_config=watermark)


def test_a_processor_that_was_never_called_says_so(watermark, caplog):
    WatermarkProcessor(watermark)
    gc.collect()
    assert "marked no text" in caplog.text


def test_two_different_watermarks_are_refused(llama):
    with pytest.raises(ValueError, match="two different"):
        generate(llama, **WAYS["config"](Watermark(KEY)), **WAYS["processor"](Watermark(KEY + "2")))


def test_a_saved_model_holds_no_key_and_no_other_watermark(watermark, tmp_path):
    model = tiny_model("llama", eos_token_id=NEVER)
    model.generation_config.watermarking_config = watermark
    assert Detector(watermark, None).detect_ids(generate(model)).is_watermarked.all()
    with pytest.warns(UserWarning, match="UNMARKED"):
        model.save_pretrained(tmp_path)
    secret = mark_of(watermark).key.reveal()
    for file in tmp_path.iterdir():
        assert not any(form in file.read_bytes() for form in (KEY.encode(), secret, secret.hex().encode()))
    assert AutoModelForCausalLM.from_pretrained(tmp_path).generation_config.watermarking_config is None


def test_the_key_is_in_no_printed_form(watermark):
    config = GenerationConfig(watermarking_config=watermark)
    objects = [watermark, vars(watermark), watermark.to_dict(), watermark.to_json_string(), config, config.to_dict()]
    objects += [Detector(watermark, None), vars(mark_of(watermark).key), pickle.dumps(watermark)]
    assert KEY not in repr(objects)
    assert copy.deepcopy(watermark) == watermark != Watermark(KEY + "2", watermark.scheme)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"key": None}, "keygen"),
        ({"key": ""}, "keygen"),
        ({"key": 1.5}, "string"),
        ({"scheme": "red"}, "gumbel, inverse"),
        ({"scheme": KEY}, "gumbel, inverse"),
        ({"format": "tgi"}, "native, vllm, sglang"),
        ({"context_width": 0}, "context_width"),
        ({"context_width": 2.5}, "context_width"),
        ({"warmup_tokens": -1}, "warmup_tokens"),
        *[({"near_ties": ratio}, "near_ties") for ratio in (0, 1, True, "0.3", float("nan"))],
        *[({"cold_below": threshold}, "cold_below") for threshold in (-1, None, float("inf"))],
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises((ValueError, TypeError), match=cause) as error:
        Watermark(**{"key": KEY} | settings)
    assert KEY not in str(error.value)


def test_settings_cannot_drift():
    with pytest.raises(AttributeError, match="new one"):
        Watermark(KEY).context_width = 2


def cautions(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught if "hf_watermark" in warning.filename]


@both_ways
def test_only_a_greedy_call_that_ends_within_its_grace_is_told_so_and_only_once(llama, watermark, way):
    def greedy(length):
        return generate(llama, do_sample=False, min_new_tokens=0, max_new_tokens=length, **way(watermark))

    assert cautions(lambda: [generate(llama, **way(watermark)), greedy(33)]) == []
    (message,) = cautions(lambda: [greedy(32), greedy(32)])
    assert "UNMARKED" in message and "grace_tokens=0" in message


def test_whisper_is_greedy_without_a_temperature(watermark):
    whisper = WhisperForConditionalGeneration.from_pretrained("openai/whisper-tiny")
    options = {"top_k": 20, "max_new_tokens": 9, "language": "en", "watermarking_config": watermark}
    assert cautions(lambda: generate(whisper, torch.randn(1, 80, 3000), **options, temperature=1.0)) == []
    assert "is greedy" in cautions(lambda: generate(whisper, torch.randn(1, 80, 3000), **options))[0]


@both_ways
def test_the_prefills_logits_are_not_kept_alive(watermark, way):
    model, logits, alive = tiny_model("llama", eos_token_id=NEVER), [], []

    def look(_, __, output):
        logits.append(weakref.ref(output.logits))
        alive.append(logits[0]() is not None)

    model.register_forward_hook(look)
    gc.disable()
    try:
        generate(model, **way(watermark))
    finally:
        gc.enable()
    assert not any(alive[2:])


@pytest.mark.parametrize(
    ("ids", "scores"), [((6,), (9,)), ((1, 6), (9,)), ((6,), (1, 9)), ((), (1, 9)), ((2, 6), (1, 9))]
)
def test_tensors_of_the_wrong_shape_are_named(watermark, ids, scores):
    with pytest.raises(ValueError, match=r"\(batch, vocabulary\)"):
        WatermarkProcessor(watermark)(torch.ones(ids, dtype=torch.long), torch.zeros(scores))


@pytest.mark.full
def test_a_processor_that_lives_until_exit_leaves_no_traceback():
    script = f"""
import torch
from hf_watermark import Watermark, WatermarkProcessor
from hf_watermark.generation import processor as module
used, unused = (WatermarkProcessor(Watermark({KEY!r})) for _ in range(2))
used(torch.ones(1, 5, dtype=torch.long), torch.zeros(1, 9))
module._awaiting_use = module.logger = None
"""
    said = python("-c", script).stderr
    assert ("Traceback" in said, said.count("never called")) == (False, 1)

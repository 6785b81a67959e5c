"""Under `attach`, every call is marked or raises."""

import copy
import functools
import gc
import inspect
import pickle

import pytest
import torch
import transformers
from PIL import Image
from transformers import GenerationConfig, LogitsProcessorList, TopKLogitsWarper, WatermarkingConfig

from hf_watermark import Watermark, WatermarkProcessor
from tests import tiny_models
from tests.helpers import KEY, is_marked, small_batches, tiny_model

PROMPT = torch.tensor([[5, 6, 7, 8]])
SAMPLE = {"do_sample": True, "max_new_tokens": 40}
WHOLE = SAMPLE | {"min_new_tokens": 40}
ATTACHED, OWN = Watermark(KEY), Watermark(KEY + " of the call")


@pytest.fixture
def llama():
    model = tiny_model("llama", eos_token_id=500)
    ATTACHED.attach(model)
    return model


def new_tokens(results):
    return [result.generated_tokens for result in results.values()]


def paged(model, **options):
    return model.generate(PROMPT, cache_implementation="paged", **SAMPLE, **small_batches(), **options)[0]


def managed(model, **config):
    with model.continuous_batching_context_manager(GenerationConfig(**SAMPLE, **config), **small_batches()) as manager:
        manager.add_request([5, 6, 7])
        return [manager.get_result(timeout=60).generated_tokens]


CALLS = {
    "options": lambda model: model.generate(PROMPT, **SAMPLE),
    "an explicit None": lambda model: model.generate(PROMPT, **SAMPLE, watermarking_config=None),
    "a config": lambda model: model.generate(PROMPT, generation_config=GenerationConfig(**SAMPLE)),
    "by position": lambda model: model.generate(PROMPT, GenerationConfig(**SAMPLE), [TopKLogitsWarper(30)]),
    "the green list": lambda model: model.generate(PROMPT, **SAMPLE, watermarking_config=WatermarkingConfig()),
    "a dictionary": lambda model: model.generate(PROMPT, **SAMPLE, return_dict_in_generate=True).sequences,
    "drafting by itself": lambda model: model.generate(PROMPT, **SAMPLE, assistant_model=model),
    "paged": paged,
    "a manager": managed,
    "a batch": lambda model: new_tokens(
        model.generate_batch([[5], [6]], GenerationConfig(**SAMPLE), **small_batches())
    ),
}
OWN_CALLS = {
    "an option": lambda model: model.generate(PROMPT, **SAMPLE, watermarking_config=OWN),
    "a config": lambda model: model.generate(PROMPT, GenerationConfig(**SAMPLE, watermarking_config=OWN)),
    "a processor": lambda model: model.generate(PROMPT, **SAMPLE, logits_processor=[WatermarkProcessor(OWN)]),
    "a processor, paged": lambda model: paged(model, logits_processor=[WatermarkProcessor(OWN)]),
    "a manager": lambda model: managed(model, watermarking_config=OWN),
    "a batch's option": lambda model: new_tokens(
        model.generate_batch([[5]], GenerationConfig(**SAMPLE), watermarking_config=OWN, **small_batches())
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_call_is_marked(llama, call):
    assert is_marked(ATTACHED, call(llama))


@pytest.mark.parametrize("call", OWN_CALLS.values(), ids=OWN_CALLS)
def test_a_calls_own_watermark_takes_precedence(llama, call, caplog):
    texts = call(llama)
    gc.collect()
    assert is_marked(OWN, texts)
    assert not is_marked(ATTACHED, texts)
    assert "marked no text" not in caplog.text


def test_the_callers_config_is_left_as_it_was(llama):
    config = GenerationConfig(**SAMPLE)
    llama.generate(PROMPT, config)
    llama.generate_batch([[5]], config, **small_batches())
    assert config.watermarking_config is llama.generation_config.watermarking_config is None


def test_a_batch_is_marked_when_another_config_hides_the_models(llama):
    llama.generation_config.watermarking_config = ATTACHED
    assert is_marked(ATTACHED, CALLS["a batch"](llama))


def test_a_processor_that_was_used_before_marks_under_paged(llama):
    processors = [WatermarkProcessor(OWN)]
    llama.generate(PROMPT, **SAMPLE, logits_processor=processors)
    assert is_marked(OWN, paged(llama, logits_processor=processors))


def test_a_persistent_manager_must_have_been_started_with_the_watermark():
    model, config = tiny_model("llama", eos_token_id=500), GenerationConfig(**SAMPLE)
    model.generate_batch([[5]], config, persistent_manager=True, **small_batches())
    ATTACHED.attach(model)
    for call in (CALLS["a batch"], paged, managed, lambda model: model.init_continuous_batching()):
        with pytest.raises(RuntimeError, match="destroy_cached_continuous_batching_manager"):
            call(model)
    model.destroy_cached_continuous_batching_manager()
    for _ in range(2):
        results = model.generate_batch([[5]], config, persistent_manager=True, **small_batches())
        assert is_marked(ATTACHED, new_tokens(results))
    with pytest.raises(RuntimeError, match="persistent"):
        managed(model, watermarking_config=OWN)


def test_a_manager_that_runs_unmarked_stops_the_attaching():
    model = tiny_model("llama")
    with model.continuous_batching_context_manager(**small_batches()), pytest.raises(RuntimeError, match="Stop it"):
        ATTACHED.attach(model)


def test_a_pipeline_is_marked_whatever_its_calls_bring(model, tokenizer):
    generator = transformers.pipeline("text-generation", model=model, tokenizer=tokenizer, watermarking_config=ATTACHED)
    calls = [{"generation_config": GenerationConfig(**WHOLE)}, WHOLE | {"logits_processor": [TopKLogitsWarper(30)]}]
    with ATTACHED.attach(generator.model):
        for options in calls:
            assert is_marked(ATTACHED, [generator("Hello", return_tensors=True, **options)[0]["generated_token_ids"]])


def test_image_text_to_text_is_marked(tokenizer):
    describer = tiny_models.llava_pipeline(tokenizer)
    ATTACHED.attach(describer.model)
    options = {"generate_kwargs": WHOLE, "return_tensors": True, "watermarking_config": ATTACHED}
    (result,) = describer(Image.new("RGB", (16, 16)), text="<image> This is", **options)
    assert is_marked(ATTACHED, [result["generated_token_ids"]])


def test_a_saved_pipeline_says_that_it_must_be_attached_again(model, tokenizer, tmp_path):
    generator = transformers.pipeline("text-generation", model=model, tokenizer=tokenizer)
    generator.save_pretrained(tmp_path / "plain")
    with ATTACHED.attach(model), pytest.warns(UserWarning, match="attach it again"):
        generator.save_pretrained(tmp_path / "attached")
    for file in (tmp_path / "plain").iterdir():
        assert file.read_bytes() == (tmp_path / "attached" / file.name).read_bytes()
    reloaded = transformers.pipeline("text-generation", model=str(tmp_path / "attached"))
    ATTACHED.attach(reloaded.model)
    assert is_marked(ATTACHED, [reloaded("Hello", return_tensors=True, **WHOLE)[0]["generated_token_ids"]])


@pytest.mark.parametrize("name", ["blip", "blip2", "janus", "lora", "prompt_tuning"])
def test_models_that_generate_through_another_are_marked(name):
    model, inputs = getattr(tiny_models, name)()
    ATTACHED.attach(model)
    assert is_marked(ATTACHED, model.generate(**inputs, **WHOLE))
    assert is_marked(ATTACHED, model.generate(**inputs, generation_config=GenerationConfig(**WHOLE)))
    assert is_marked(OWN, model.generate(**inputs, **WHOLE, logits_processor=[WatermarkProcessor(OWN)]))


def test_a_peft_wrapper_marks_its_batches():
    model, _ = tiny_models.lora()
    ATTACHED.attach(model)
    config = GenerationConfig(**SAMPLE, eos_token_id=500)
    assert is_marked(ATTACHED, new_tokens(model.generate_batch([[5]], config, **small_batches())))


def test_a_diffusion_model_raises():
    model, inputs = tiny_models.diffusion()
    model.generate(**inputs, max_new_tokens=8, max_denoising_steps=2)
    ATTACHED.attach(model)
    with pytest.raises(RuntimeError, match="UNMARKED"):
        model.generate(**inputs, max_new_tokens=8, max_denoising_steps=2)


def decoding(heeded, called=lambda step: True):
    def custom(model, input_ids, logits_processor, stopping_criteria, generation_config, **_):
        for step in range(40):
            logits = model(input_ids).logits[:, -1]
            scores = logits_processor(input_ids, logits) if called(step) else None
            tokens = (scores if heeded(step) else logits).softmax(-1).multinomial(1)
            input_ids = torch.cat([input_ids, tokens], dim=1)
        return input_ids

    return custom


def test_a_custom_decoding_that_heeds_the_processors_is_marked(llama):
    assert is_marked(ATTACHED, llama.generate(PROMPT, **SAMPLE, custom_generate=decoding(lambda step: True)))


@pytest.mark.parametrize(
    ("custom", "cause"),
    [
        (decoding(lambda step: False, lambda step: False), "never ran"),
        (decoding(lambda step: False), "other tokens"),
        (decoding(lambda step: step < 5, lambda step: step < 5), "other tokens"),
    ],
    ids=["never calls", "ignores", "stops calling"],
)
def test_a_custom_decoding_that_does_not_raises(llama, custom, cause):
    with pytest.raises(RuntimeError, match=cause):
        llama.generate(PROMPT, **SAMPLE, custom_generate=custom)


def test_without_attach_a_custom_decoding_that_never_calls_draws_a_warning(caplog):
    never = decoding(lambda step: False, lambda step: False)
    tiny_model("llama").generate(PROMPT, **SAMPLE, custom_generate=never, watermarking_config=OWN)
    gc.collect()
    assert "marked no text" in caplog.text


def test_it_touches_one_object_and_can_be_undone_in_any_order():
    model, other = tiny_model("llama", eos_token_id=500), tiny_model("llama", eos_token_id=500)
    before, signature = dict(vars(model)), inspect.signature(model.generate)
    first, second = ATTACHED.attach(model), OWN.attach(model)
    assert inspect.signature(model.generate) == signature
    assert not is_marked(OWN, other.generate(PROMPT, **SAMPLE))
    assert is_marked(OWN, model.generate(PROMPT, **SAMPLE))
    first.remove()
    assert is_marked(OWN, model.generate(PROMPT, **SAMPLE))
    second.remove()
    second.remove()
    assert vars(model) == before
    assert not is_marked(OWN, model.generate(PROMPT, **SAMPLE))


def test_an_attached_draft_leaves_its_targets_text_alone(llama):
    target = tiny_model("llama", 1, eos_token_id=500)
    assert is_marked(OWN, target.generate(PROMPT, **SAMPLE, assistant_model=llama, watermarking_config=OWN))
    assert not is_marked(ATTACHED, target.generate(PROMPT, **SAMPLE, assistant_model=llama))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_marks_with_its_own_weights(llama, duplicate):
    twin = duplicate(llama)
    llama.forward = None
    assert is_marked(ATTACHED, twin.generate(PROMPT, **SAMPLE, logits_processor=LogitsProcessorList()))


def test_torch_save_writes_nothing_of_it(llama, tmp_path):
    with pytest.warns(UserWarning, match="attach it again"):
        torch.save(llama, tmp_path / "model.pt")
    assert b"hf_watermark" not in (tmp_path / "model.pt").read_bytes()
    assert not is_marked(ATTACHED, torch.load(tmp_path / "model.pt", weights_only=False).generate(PROMPT, **SAMPLE))


def test_a_pipeline_is_attached_as_its_model_is(model, tokenizer):
    generator = transformers.pipeline("text-generation", model=model, tokenizer=tokenizer)
    with ATTACHED.attach(generator):
        assert is_marked(ATTACHED, [generator("Hello", return_tensors=True, **WHOLE)[0]["generated_token_ids"]])
    assert "generate" not in vars(model)


def test_what_cannot_generate_is_refused(tokenizer):
    with pytest.raises(TypeError, match="can generate"):
        ATTACHED.attach(tokenizer)


def through_the_class(model, watermark, greedy):
    watermark.attach(model, greedy=greedy)
    return functools.partial(type(model).generate, model)


def looked_up_before(model, watermark, greedy):
    generate = model.generate
    watermark.attach(model, greedy=greedy)
    return generate


def put_back_by_a_library(model, watermark, greedy):
    model.generate = looked_up_before(model, watermark, greedy)
    return model.generate


@pytest.mark.parametrize("way_round", [through_the_class, looked_up_before, put_back_by_a_library])
def test_a_call_that_goes_round_the_attachment_is_treated_like_any_other(way_round):
    generate, config = way_round(tiny_model("llama"), ATTACHED, "raise"), GenerationConfig(**WHOLE)
    for _ in range(2):
        assert is_marked(ATTACHED, generate(PROMPT, **WHOLE))
        assert is_marked(ATTACHED, generate(PROMPT, config)) and config.watermarking_config is None
        assert is_marked(OWN, generate(PROMPT, **WHOLE, watermarking_config=OWN))
        assert is_marked(OWN, generate(PROMPT, **WHOLE, logits_processor=[OWN]))
        assert is_marked(ATTACHED, generate(PROMPT, **WHOLE, assistant_model=tiny_model("llama", 1)))
        with pytest.raises(ValueError, match="greedy='raise'"):
            generate(PROMPT, max_new_tokens=9)
        for unchecked in (
            {"custom_generate": decoding(lambda step: False)},
            {"watermarking_config": WatermarkingConfig()},
        ):
            with pytest.raises(RuntimeError, match="gone round"):
                generate(PROMPT, **WHOLE, **unchecked)


def test_a_manager_that_is_made_round_the_attachment_marks(llama):
    manager = type(llama).init_continuous_batching(llama, GenerationConfig(**SAMPLE), **small_batches())
    manager.start()
    try:
        manager.add_request([5, 6, 7])
        assert is_marked(ATTACHED, [manager.get_result(timeout=60).generated_tokens])
    finally:
        manager.stop()

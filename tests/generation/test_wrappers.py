"""`attach` inside other libraries' wrappers, beside managers, and on greedy calls."""

import gc
import inspect
import types
import warnings

import pytest
import torch
import transformers
from transformers import GenerationConfig, GenerationMixin, LogitsProcessorList

from hf_watermark import Detector, Watermark, WatermarkProcessor
from hf_watermark.generation import continuous
from tests import tiny_models
from tests.helpers import KEY, WAYS, is_marked, small_batches, tiny_model

PROMPT = torch.tensor([[5, 6, 7, 8]])
SAMPLE = {"do_sample": True, "max_new_tokens": 70, "eos_token_id": 500}
GREEDY = SAMPLE | {"do_sample": False}
WATERMARK = Watermark(KEY)


@pytest.fixture
def llama():
    return tiny_model("llama", eos_token_id=500)


@pytest.mark.parametrize("method", ["merge_and_unload", "unload"])
def test_what_a_peft_wrapper_gives_back_is_marked_until_removal(method):
    wrapper, _ = tiny_models.lora()
    with WATERMARK.attach(wrapper):
        model = getattr(wrapper, method)()
        assert is_marked(WATERMARK, model.generate(PROMPT, **SAMPLE))
    assert not is_marked(WATERMARK, model.generate(PROMPT, **SAMPLE))


def test_the_model_inside_a_compiled_wrapper_is_marked(llama):
    wrapper = torch.compile(llama, backend="eager")
    with WATERMARK.attach(wrapper):
        assert is_marked(WATERMARK, [one.generate(PROMPT, **SAMPLE)[0] for one in (llama, wrapper)])
    assert "generate" not in vars(llama) | vars(wrapper)


def test_the_attached_generate_acts_like_a_bound_method(llama):
    WATERMARK.attach(llama)
    method, other = llama.generate, tiny_model("llama", 1)
    assert (method.__name__, method.__self__, method.__func__.__name__) == ("generate", llama, "generate")
    assert inspect.signature(method.__func__) == inspect.signature(type(llama).generate)
    llama.generate = types.MethodType(method.__func__, method.__self__)
    assert is_marked(WATERMARK, [llama.generate(PROMPT, **SAMPLE)[0], method.__func__(other, PROMPT, **SAMPLE)[0]])


@pytest.mark.parametrize("way", ["attach", *WAYS])
@pytest.mark.full
def test_generate_can_be_compiled(llama, way):
    torch.compiler.reset()
    options = {} if way == "attach" and WATERMARK.attach(llama) else WAYS[way](WATERMARK)
    outputs = []
    for generate in (llama.generate, torch.compile(llama.generate, backend="eager")):
        torch.manual_seed(0)
        outputs.append(generate(PROMPT, **SAMPLE | {"temperature": 0.7, "max_new_tokens": 20}, **options))
    assert torch.equal(*outputs)


def test_a_caller_cannot_pose_as_a_draft(llama):
    WATERMARK.attach(llama)
    options = SAMPLE | {"is_assistant": True, "assistant_confidence_threshold": 0}
    assert is_marked(WATERMARK, llama.generate(PROMPT, **options))
    assert is_marked(WATERMARK, llama.generate(PROMPT, GenerationConfig(**options)))


def answer(manager):
    manager.start()
    try:
        manager.add_request([5, 6, 7])
        return manager.get_result(timeout=60).generated_tokens
    finally:
        manager.stop()


@pytest.fixture(params=[False, True], ids=["plain", "frozen"])
def freeze(request):
    yield gc.freeze if request.param else lambda: None
    if request.param:  # What this test has frozen may go, and the imports stay frozen.
        gc.unfreeze()
        gc.collect()
        gc.freeze()


def test_a_manager_that_was_made_before_marks_once_it_is_started(llama, freeze):
    manager = llama.init_continuous_batching(GenerationConfig(**SAMPLE), **small_batches())
    freeze()
    WATERMARK.attach(llama)
    assert is_marked(WATERMARK, [answer(manager)])


def test_a_manager_that_was_warmed_up_before_refuses_until_removal(llama):
    manager = llama.init_continuous_batching(GenerationConfig(**SAMPLE), **small_batches())
    manager.warmup()
    with WATERMARK.attach(llama), pytest.raises(RuntimeError, match="Make a new one"):
        manager.start()
    assert not is_marked(WATERMARK, [answer(manager)])


def test_a_running_manager_is_noticed(llama, freeze):
    with llama.continuous_batching_context_manager(**small_batches()):
        freeze()
        frozen = gc.get_freeze_count() > 0
        with pytest.raises(RuntimeError, match="Stop it"):
            WATERMARK.attach(llama)
        assert (gc.get_freeze_count() > 0) == frozen


def test_continuous_batching_is_refused_before_5_11(llama, monkeypatch):
    sizes = small_batches()
    monkeypatch.setattr(continuous.transformers, "__version__", "5.10.2")
    with pytest.raises(ValueError, match=r"Before 5\.11"):
        llama.generate_batch([[5]], GenerationConfig(**SAMPLE, watermarking_config=WATERMARK), **sizes)


@pytest.mark.full
def test_langchain_marks_with_attach_and_drops_the_option(model, tokenizer):
    langchain = pytest.importorskip("langchain_huggingface")
    options = {"do_sample": True, "min_new_tokens": 60, "max_new_tokens": 60, "return_full_text": False}
    pipeline = transformers.pipeline("text-generation", model=model, tokenizer=tokenizer, **options)
    llm = langchain.HuggingFacePipeline(pipeline=pipeline, pipeline_kwargs={"watermarking_config": WATERMARK})
    detector = Detector(WATERMARK, tokenizer)
    assert not detector.detect(llm.invoke("Hello")).is_watermarked
    with WATERMARK.attach(pipeline.model):
        texts = [llm.invoke("Hello"), *llm.batch(["One", "Two"]), "".join(llm.stream("Hello"))]
    assert [result.is_watermarked for result in detector.detect(texts)] == [True] * 4


def in_a_batch(model, **options):
    (result,) = model.generate_batch(PROMPT.tolist(), GenerationConfig(**options), **small_batches()).values()
    return result.generated_tokens


CALLS = {
    "generate": lambda model, **options: model.generate(PROMPT, **options)[0, 4:].tolist(),
    "a config": lambda model, **options: model.generate(PROMPT, GenerationConfig(**options))[0, 4:].tolist(),
    "with a draft": lambda model, **options: CALLS["generate"](
        model, **options, assistant_model=tiny_model("llama", 1)
    ),
    "paged": lambda model, **o: model.generate(PROMPT, **o, cache_implementation="paged", **small_batches())[
        0, 0, 4:
    ].tolist(),
    "a batch": in_a_batch,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_greedy_calls_are_paced_refused_or_left_unmarked(llama, call):
    plain, watermark = call(llama, **GREEDY), Watermark(KEY)
    with watermark.attach(llama, greedy="raise"):
        with pytest.raises(ValueError, match="greedy='raise'"):
            call(llama, **GREEDY)
        assert is_marked(watermark, [call(llama, **SAMPLE)])
        with watermark.attach(llama, greedy="unmarked"), warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always")
            assert call(llama, **GREEDY) == call(llama, **GREEDY) == plain
            assert is_marked(watermark, [call(llama, **SAMPLE)])
    assert sum("UNMARKED" in str(warning.message) for warning in given) == 1
    with watermark.attach(llama):
        assert is_marked(watermark, [call(llama, **GREEDY)])


@pytest.mark.parametrize(
    ("name", "narrowing"),
    [(name, narrowing) for name in CALLS for narrowing in ({"top_k": 1}, {"temperature": 1e-6})]
    + [(name, narrowing) for name in ("generate", "a batch") for narrowing in ({"min_p": 1.0}, {"top_p": 0.001})]
    + [("generate", {"temperature": 0.0})],
    ids=str,
)
@pytest.mark.full
def test_attach_takes_for_greedy_what_the_servers_do(llama, name, narrowing):
    call = CALLS[name]
    plain, watermark = call(llama, **GREEDY), Watermark(KEY)
    with watermark.attach(llama, greedy="raise"), pytest.raises(ValueError, match="greedy='raise'"):
        call(llama, **SAMPLE, **narrowing)
    with watermark.attach(llama, greedy="unmarked"), pytest.warns(UserWarning, match="UNMARKED"):
        assert call(llama, **SAMPLE, **narrowing) == plain
    with watermark.attach(llama):
        assert is_marked(watermark, [call(llama, **SAMPLE, **narrowing)])


@pytest.mark.parametrize("defaults", [{"top_k": 1}, {"top_p": 0.001}, {"top_k": 1, "top_p": 0.001, "temperature": 0.1}])
def test_a_models_own_defaults_may_be_greedy_and_the_outer_attachment_decides(defaults):
    model, watermark = tiny_model("llama"), Watermark(KEY)
    model.generation_config.update(do_sample=True, **defaults)
    assert is_marked(watermark, model.generate(PROMPT, max_new_tokens=90, watermarking_config=watermark))
    watermark.attach(model)
    assert is_marked(watermark, model.generate(PROMPT, GenerationConfig(max_new_tokens=90, eos_token_id=500)))
    assert {name: getattr(model.generation_config, name) for name in defaults} == defaults
    with watermark.attach(model, greedy="raise"), pytest.raises(ValueError, match="greedy"):
        model.generate(PROMPT, max_new_tokens=40)


@pytest.mark.parametrize("greedy", [GREEDY, SAMPLE | {"top_k": 1}], ids=["no sampling", "top-k 1"])
def test_a_kept_manager_that_was_left_unmarked_serves_no_other_call(llama, greedy):
    with Watermark(KEY).attach(llama, greedy="unmarked"), pytest.warns(UserWarning, match="UNMARKED"):
        for _ in range(2):
            llama.generate_batch([[5]], GenerationConfig(**greedy), persistent_manager=True, **small_batches())
        with pytest.raises(RuntimeError, match="persistent"):
            in_a_batch(llama, **SAMPLE)
    with WATERMARK.attach(llama), pytest.raises(RuntimeError, match="persistent"):
        in_a_batch(llama, **GREEDY)


def test_the_models_own_default_decides_what_is_greedy(llama):
    WATERMARK.attach(llama, greedy="raise")
    with pytest.raises(ValueError, match="greedy"):
        llama.generate(PROMPT, max_new_tokens=40)
    llama.generation_config.do_sample = True
    assert is_marked(WATERMARK, llama.generate(PROMPT, max_new_tokens=40))
    with pytest.raises(ValueError, match="sample, raise, unmarked"):
        WATERMARK.attach(llama, greedy="ignore")


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
@pytest.mark.parametrize("name", ["input_ids", "stopping_criteria", "logits_processor"])
def test_a_renamed_argument_of_transformers_is_an_error(llama, monkeypatch, way, name):
    method = GenerationMixin._sample
    names = tuple("renamed" if one == name else one for one in method.__code__.co_varnames)
    renamed = types.FunctionType(
        method.__code__.replace(co_varnames=names), method.__globals__, None, method.__defaults__
    )
    monkeypatch.setattr(
        GenerationMixin,
        "_sample",
        lambda *a, **k: renamed(*a, **{"renamed" if n == name else n: v for n, v in k.items()}),
    )
    with pytest.raises(RuntimeError, match="cannot find its place"):
        llama.generate(PROMPT, **SAMPLE, **way(WATERMARK))


@pytest.mark.parametrize("given", [None, [[5, 6, 7, 8]], PROMPT, PROMPT[0]], ids=["None", "list", "ids", "one row"])
def test_a_users_wrapper_may_have_arguments_of_the_same_names(llama, given):
    def complete(input_ids, logits_processor, stopping_criteria=None, generation_config=None):
        return llama.generate(PROMPT, **SAMPLE, logits_processor=logits_processor)

    assert is_marked(WATERMARK, complete(given, LogitsProcessorList([WatermarkProcessor(WATERMARK)])))

import re

import pytest
import torch
import transformers
from scipy import stats
from torch._subclasses.fake_tensor import FakeTensorMode
from transformers import GenerationConfig

from hf_watermark import GumbelMaxSampler, Watermark
from hf_watermark.generation import callers, continuous
from tests.fake_devices import HostReads, Traffic
from tests.helpers import KEY, KINDS, Compiler, is_marked, small_batches, tiny_model

PROMPTS = [[5, 6, 7], list(range(10, 51)), [9], list(range(100, 120))]
SAMPLE = {"do_sample": True, "temperature": 0.8, "top_k": 40, "max_new_tokens": 40, "eos_token_id": 500}
# Each step draws its key afresh, so vLLM's two keys give no one text.
REPEATABLE = {name: kind for name, kind in KINDS.items() if name != "vllm two keys"}
REPEATABLE["adaptive"] = {"key": KEY, "context_width": "adaptive"}


@pytest.fixture(scope="module")
def llama():
    return tiny_model("llama", eos_token_id=500)


def batch(model, watermark, prompts=PROMPTS, sampling=None, **settings):
    config = GenerationConfig(**SAMPLE | (sampling or {}), watermarking_config=watermark)
    results = model.generate_batch(prompts, config, **small_batches(**settings)).values()
    assert [result.error for result in results] == [None] * len(results)
    return [result.generated_tokens for result in results]


def one_by_one(model, watermark, prompts=PROMPTS, **sampling):
    options = SAMPLE | sampling | {"watermarking_config": watermark}
    return [model.generate(torch.tensor([ids]), **options)[0, len(ids) :].tolist() for ids in prompts]


@pytest.mark.parametrize("kind", REPEATABLE.values(), ids=REPEATABLE)
@pytest.mark.parametrize("settings", [{}, {"max_batch_tokens": 8}], ids=["whole", "chunked prefill"])
def test_without_a_warm_up_it_gives_the_tokens_of_generate(llama, kind, settings):
    watermark = Watermark(**kind, warmup_tokens=0)
    assert batch(llama, watermark, **settings) == one_by_one(llama, watermark)


@pytest.mark.parametrize("kind", REPEATABLE.values(), ids=REPEATABLE)
def test_preempted_requests_go_on_with_the_same_tokens(llama, kind, monkeypatch):
    small_batches()
    state = transformers.generation.continuous_batching.RequestState
    resets, reset = [], state.create_equivalent_initial_request
    monkeypatch.setattr(state, "create_equivalent_initial_request", lambda self: resets.append(1) or reset(self))
    watermark = Watermark(**kind, warmup_tokens=0)
    assert batch(llama, watermark, num_blocks=8, safety_margin=0.0) == one_by_one(llama, watermark)
    assert resets


def test_adaptive_contexts_depend_on_the_answer_alone_as_in_generate(llama):
    """A greedy request is the one that has both a warm-up and only one possible text."""
    watermark, greedy = Watermark(KEY, context_width="adaptive", near_ties=0.2), {"do_sample": False}
    prompts = [[300, 301] * 4 + list(range(300, 400)), [9]]
    assert batch(llama, watermark, prompts, greedy) == one_by_one(llama, watermark, prompts, **greedy)


@pytest.mark.parametrize(("earlier_output", "is_keyed"), [(3, False), (4, True)])
def test_a_preempted_request_does_not_warm_up_again(llama, earlier_output, is_keyed):
    watermark, logits = Watermark(KEY, variety=0), torch.zeros(1, 500)
    step, _ = prepared_step(llama, watermark, {"top_k": 0})
    requests = transformers.generation.continuous_batching.requests
    state = requests.RequestState("a", [5, 6, 7], max_new_tokens=32)
    state.generated_tokens = list(range(20, 20 + earlier_output))
    resumed = [requests.FutureRequestState(state.create_equivalent_initial_request(), True, {}, 1)]
    arguments = step.prepare_tensor_args(resumed, torch.zeros(step.tensors_required, 1, dtype=torch.int32))
    keyed = GumbelMaxSampler(KEY).sample(logits, torch.tensor([[5, 6, 7, *state.generated_tokens]]))
    assert step(torch.zeros(1, dtype=torch.long), logits, arguments).argmax(-1).equal(keyed) == is_keyed


@pytest.mark.parametrize("managers_warmup", [None, 0])
def test_a_request_has_its_own_warm_up_and_variety(llama, watermark, managers_warmup):
    scheme = watermark.scheme
    fixed, varied = Watermark(KEY, scheme, warmup_tokens=0), Watermark(KEY, scheme, warmup_tokens=0, variety=0.3)
    requests = {"fixed": fixed, "again": fixed, "varied": varied, "default": watermark}
    config = GenerationConfig(**SAMPLE, watermarking_config=Watermark(KEY + "2", scheme, warmup_tokens=managers_warmup))
    with llama.continuous_batching_context_manager(generation_config=config, **small_batches(seed=0)) as manager:
        for name, of_request in requests.items():
            manager.add_request([5, 6, 7], name, watermarking_config=of_request)
        results = [manager.get_result(timeout=60) for _ in requests]
    tokens = {result.request_id: result.generated_tokens for result in results}
    assert [tokens["fixed"]] == [tokens["again"]] == one_by_one(llama, fixed, [[5, 6, 7]])
    assert tokens["varied"] != tokens["fixed"] != tokens["default"]
    assert is_marked(watermark, [tokens["fixed"], tokens["default"]])


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_several_samples_of_a_request_differ_and_are_marked(llama, kind):
    watermark = Watermark(**kind)
    texts = batch(llama, watermark, sampling={"num_return_sequences": 3})
    assert len(set(map(tuple, texts))) == 12
    assert is_marked(watermark, texts)


def test_a_manager_heeds_each_requests_settings(llama, watermark):
    cold = Watermark(KEY, watermark.scheme, warmup_tokens=0)
    config = GenerationConfig(**SAMPLE, top_p=0.99, watermarking_config=cold)
    requests = {"a": {"temperature": 1.5}, "b": {"top_k": 9}, "c": {"top_p": 0.9}, "d": {"top_k": 0}}
    manager = llama.init_continuous_batching(config, **small_batches(per_request_processors=True))
    manager.start()
    try:
        for name, settings in requests.items():
            manager.add_request([5, 6, 7], name, **settings)
        results = {result.request_id: result for result in (manager.get_result(timeout=60) for _ in requests)}
    finally:
        manager.stop()
    for name, settings in requests.items():
        assert [results[name].generated_tokens] == one_by_one(llama, cold, [[5, 6, 7]], **{"top_p": 0.99} | settings)


@pytest.mark.parametrize("per_request", [False, True])
def test_no_warper_and_no_draw_runs(llama, watermark, monkeypatch, per_request):
    watermark, sampling = Watermark(KEY, watermark.scheme, warmup_tokens=0), {"top_p": 0.9, "min_p": 0.01}
    expected = one_by_one(llama, watermark, **sampling)

    def forbidden(function):
        return lambda tensor, *rest, **named: None if tensor.shape[-1] == 500 else function(tensor, *rest, **named)

    for name in ("sort", "topk", "multinomial"):
        monkeypatch.setattr(torch, name, forbidden(getattr(torch, name)))
    assert batch(llama, watermark, sampling=sampling, per_request_processors=per_request) == expected


def test_a_request_that_opts_out_is_sampled_from_the_model_and_not_marked(llama, watermark):
    chances, tokens = (llama(torch.tensor([[5, 6, 7]])).logits[0, -1].double() / 0.8).detach().topk(5)
    config = GenerationConfig(
        **SAMPLE | {"top_k": 5}, watermarking_config=Watermark(KEY, watermark.scheme, warmup_tokens=0)
    )
    lengths = [100] * 3 + [1] * 600
    with llama.continuous_batching_context_manager(generation_config=config, **small_batches(seed=0)) as manager:
        for length in lengths:
            manager.add_request([5, 6, 7], max_new_tokens=length, watermarking_config=None)
        texts = sorted((manager.get_result(timeout=60).generated_tokens for _ in lengths), key=len)
    counts = torch.tensor(texts[:600]).flatten().bincount(minlength=500)[tokens]
    assert stats.chisquare(counts, 600 * chances.softmax(-1)).pvalue > 0.001
    assert not any(is_marked(config.watermarking_config, [text]) for text in texts[600:])


def test_the_paged_cache_is_marked(llama, watermark):
    options = {"cache_implementation": "paged", "watermarking_config": watermark, **small_batches()}
    assert is_marked(watermark, llama.generate(torch.tensor([[5, 6, 7], [8, 9, 3]]), **SAMPLE, **options)[0, :, 3:])


@pytest.mark.parametrize(
    ("prompt", "settings"),
    [([1, 2, 3, 7], {}), ([1, 2, 3, 7, 1, 2, 3, 7], {"warmup_tokens": 0})],
    ids=["warm-up", "repeated context"],
)
def test_steps_without_the_key_follow_the_model(watermark, prompt, settings):
    model = tiny_model("llama")
    chances, tokens = (model(torch.tensor([prompt])).logits[0, -1].double() / 0.8).detach().topk(5)
    sampling = {"top_k": 5, "max_new_tokens": 8, "eos_token_id": list(range(500))}
    texts = batch(model, Watermark(KEY, watermark.scheme, **settings), [prompt] * 600, sampling)
    counts = torch.tensor(texts).flatten().bincount(minlength=500)[tokens]
    assert stats.chisquare(counts, 600 * chances.softmax(-1)).pvalue > 0.001


def test_a_seed_repeats_a_run(llama, watermark):
    assert batch(llama, watermark, seed=1) == batch(llama, watermark, seed=1) != batch(llama, watermark, seed=2)


def prepared_step(model, watermark, sampling=None):
    """Return a manager's processors, and the arguments that they prepare for `PROMPTS`."""
    config = GenerationConfig(**SAMPLE | (sampling or {}), watermarking_config=watermark)
    manager = model.init_continuous_batching(config, **small_batches())
    manager.warmup()
    requests = transformers.generation.continuous_batching.requests
    states = [requests.FutureRequestState(requests.RequestState("a", ids), True, {}, 1) for ids in PROMPTS]
    step = manager.logit_processor
    return step, step.prepare_tensor_args(states, torch.zeros(step.tensors_required, 9, dtype=torch.int32))


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_the_device_step_is_one_graph_and_copies_nothing_to_the_host(llama, kind):
    step, arguments = prepared_step(llama, Watermark(**kind))
    ids, logits = torch.zeros(4, dtype=torch.long), 3 * torch.randn(4, 500)
    torch.compiler.reset()
    compiler = Compiler()
    compiled = torch.compile(step, fullgraph=True, backend=compiler)
    assert torch.equal(compiled(ids, logits, arguments), step(ids, logits, arguments))
    assert "choose" in compiler.operations
    assert not compiler.saw_a_hash
    logits[1, 0] = torch.nan
    assert step.failed_states() == []
    compiled(ids, logits, arguments)
    assert [state.initial_tokens for state in step.failed_states()] == [PROMPTS[1]]

    if torch.version.cuda is None:
        with FakeTensorMode(allow_non_fake_inputs=True), HostReads():
            inputs = [torch.zeros(x.shape, dtype=x.dtype, device="cuda") for x in (ids, logits, arguments)]
            with Traffic() as traffic:
                assert step(*inputs).is_cuda
        assert traffic.copies == []


@pytest.mark.full
def test_compiled_decoding_gives_the_same_tokens(llama):
    watermark = Watermark(KEY, warmup_tokens=0)
    compiling = transformers.CompileConfig(backend="aot_eager", mode=None, dynamic=True)
    torch.compiler.reset()
    texts = batch(llama, watermark, PROMPTS[:3], decode_compile_config=compiling, max_requests_per_batch=4)
    assert texts == one_by_one(llama, watermark, PROMPTS[:3])


def test_the_arguments_do_not_show_an_engines_key(llama):
    key = KINDS["vllm"]["key"]
    _, arguments = prepared_step(llama, Watermark(**KINDS["vllm"]))
    assert not {key % 2**32, key >> 32} & set((arguments.long() % 2**32).flatten().tolist())


@pytest.mark.parametrize("setting", ["return_logprobs", "use_async_batching"])
def test_what_cannot_be_right_is_refused_and_leaves_the_model_usable(watermark, setting):
    model = tiny_model("llama")
    model.set_attn_implementation("eager")
    with pytest.raises(ValueError, match=setting):
        batch(model, watermark, **{setting: True})
    assert model.config._attn_implementation == "eager"


def test_asynchronous_batching_that_nobody_asked_for_is_switched_off(llama, watermark):
    manager = llama.init_continuous_batching(
        GenerationConfig(**SAMPLE, watermarking_config=watermark), **small_batches()
    )
    manager.continuous_batching_config.use_async_batching = True  # As it decides with CUDA graphs.
    manager.warmup()
    assert not manager.batch_processor.use_async_batching


def test_a_transformers_without_the_hooks_is_refused(llama, watermark, monkeypatch):
    monkeypatch.setattr(callers, "manager_being_built", lambda: (None, None))
    with pytest.raises(ValueError, match="Upgrade transformers"):
        llama.generate_batch(PROMPTS, GenerationConfig(**SAMPLE, watermarking_config=watermark))


@pytest.mark.parametrize("fault", [torch.nan, -torch.inf, MemoryError])
def test_an_error_in_the_step_fails_one_request_and_spares_the_others(llama, fault, monkeypatch):
    watermark, choose, window = (
        Watermark(KEY, warmup_tokens=0),
        continuous.choose_tokens,
        continuous.MarkedProcessors._history_of,
    )

    def broken_choice(options, logits, *rest):
        if len(logits) == len(PROMPTS):
            logits[0] = fault
        return choose(options, logits, *rest)

    def broken_window(processors, state, mark):
        if state.initial_tokens == PROMPTS[2] and len(state.generated_tokens) == 3:
            raise fault
        return window(processors, state, mark)

    patch = (
        (continuous.MarkedProcessors, "_history_of", broken_window)
        if fault is MemoryError
        else (continuous, "choose_tokens", broken_choice)
    )
    monkeypatch.setattr(*patch)
    config = GenerationConfig(**SAMPLE, watermarking_config=watermark)
    results = llama.generate_batch(PROMPTS, config, **small_batches()).values()
    assert sum("could not choose a token" in (result.error or "") for result in results) == 1
    for result, whole in zip(results, one_by_one(llama, watermark), strict=True):
        assert result.generated_tokens == (whole[: min(3, len(result.generated_tokens))] if result.error else whole)


def test_the_compiled_step_holds_no_large_integer_and_the_lists_options_show(llama):
    step, arguments = prepared_step(llama, Watermark(KEY))
    graphs = []
    torch.compiler.reset()
    compiled = torch.compile(step, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    compiled(torch.zeros(4, dtype=torch.long), torch.randn(4, 500), arguments)
    assert not re.search(r"\b\d{11,}\b", graphs[0].code)
    assert ("watermarking_config" in step.supported_keys, step.ignored_keys) == (True, set())

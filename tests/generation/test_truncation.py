"""The step that applies temperature and truncation itself, beside transformers' warpers."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from transformers import LogitsProcessorList, TopKLogitsWarper, TopPLogitsWarper

from hf_watermark import DecodingStep, Watermark, WatermarkProcessor
from hf_watermark.generation.chooser import _Decided
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import Contexts, choose_tokens
from hf_watermark.generation.truncation import left_in_row, truncated
from tests.helpers import KEY, KINDS, WAYS, Compiler, is_marked, tiny_model
from tests.truncation_reference import CASES, by_row, logits_of, warped

SAMPLING = {"do_sample": True, "temperature": 0.7, "top_k": 50, "top_p": 0.9, "min_p": 0.01}
PROMPTS = torch.tensor([[5, 6, 7], [8, 9, 3]])


@pytest.fixture(scope="module")
def llama():
    return tiny_model("llama", eos_token_id=None)


def generated(model, **options):
    torch.manual_seed(0)
    output = model.generate(PROMPTS, max_new_tokens=24, **options)
    return getattr(output, "sequences", output)


@given(**CASES, size=st.sampled_from([1, 7, 300, 5000, 20_000]))
def test_the_same_tokens_stay_as_under_the_warpers_and_the_same_one_is_chosen(scheme, settings, size, **kind):
    logits, truncation = logits_of(len(settings), size, **kind), by_row(settings, kind["is_min_p_first"])
    expected = warped(logits, settings, kind["is_min_p_first"])
    counts = []
    for row, own in enumerate(truncation.of_each_row(len(logits))):
        scaled = (logits[row].float() / own.temperature).numpy()
        left = left_in_row(scaled, float(scaled.max()), own)
        counts.append((scaled >= left.lowest).sum() - (left.num_dropped if len(left.ties) else 0))
    assert counts == truncated(logits, truncation).isfinite().sum(-1).tolist()
    # A token at the very edge may fall on either side in float32.
    edge = (expected.isfinite().sum(-1) - torch.tensor(counts)).abs()
    assert edge.max() <= (size > 1000 or kind["spread"] == 0)
    mark = mark_of(Watermark(KEY, scheme))
    contexts = Contexts(mark, *torch.randint(2**31, (len(logits), 5)).split(4, 1), 0.04)
    tokens, plain = (
        choose_tokens(mark.options, *given).tokens for given in ((logits, contexts, truncation), (expected, contexts))
    )
    assert tokens[edge == 0].equal(plain[edge == 0])


def test_where_top_p_parts_equal_logits_the_token_is_still_transformers(watermark):
    mark, logits, settings = mark_of(watermark), (2 * torch.randn(300, 400)).round(), [(0.7, 60, 0.8, 0.0)] * 300
    contexts = Contexts(mark, *torch.randint(2**31, (300, 5)).split(4, 1), 0.04)
    expected = choose_tokens(mark.options, warped(logits, settings, False), contexts).tokens
    assert choose_tokens(mark.options, logits, contexts, by_row(settings, False)).tokens.equal(expected)


@pytest.mark.parametrize("fault", [torch.nan, torch.inf, -torch.inf])
def test_a_faulty_row_shows_in_its_largest_logit_and_harms_no_other(watermark, fault):
    mark, logits = mark_of(watermark), torch.randn(2, 5000)
    contexts, truncation = Contexts(mark, torch.randint(99, (2, 4))), by_row([(0.7, 50, 0.9, 0.0)] * 2, False)
    expected = choose_tokens(mark.options, logits, contexts, truncation).tokens[1]
    logits[0, slice(None) if fault < 0 else 4999] = fault
    choice = choose_tokens(mark.options, logits, contexts, truncation)
    assert choice.top.isfinite().tolist() == [False, True] and choice.tokens[1] == expected


@pytest.fixture
def sampling_steps(monkeypatch):
    """The names of the operations with which transformers truncates and draws from the model's 500 tokens."""
    names = set()

    class Noting(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if args and torch.is_tensor(args[0]) and args[0].shape[-1:] == (500,):
                names.update({func.overloadpacket.__name__} & {"sort", "topk", "_softmax", "multinomial", "argmax"})
            return func(*args, **kwargs or {})

    with Noting():
        yield names


@pytest.mark.parametrize("way", [*WAYS, "attach", "in a function"])
def test_no_warper_softmax_or_draw_runs_and_the_tokens_are_those_of_the_plain_way(watermark, way, sampling_steps):
    model, options = tiny_model("llama", eos_token_id=None), {}
    if way == "attach":
        watermark.attach(model)
    elif way == "in a function":
        options = {"logits_processor": [lambda ids, scores: watermark(ids, scores)]}
    else:
        options = WAYS[way](watermark)
    fused = generated(model, **SAMPLING, **options)
    assert not sampling_steps
    assert generated(model, **SAMPLING, **options, output_scores=True, return_dict_in_generate=True).equal(fused)
    assert sampling_steps == {"sort", "topk", "_softmax", "multinomial"}


class HalfTopK(TopKLogitsWarper):
    def __call__(self, input_ids, scores):
        return super().__call__(input_ids, scores) / 2


UNUSUAL = {
    "an unknown warper among them": ({"top_h": 0.9}, [], []),
    "another warper after them": ({"typical_p": 0.8}, [], []),
    "normalised scores": ({"renormalize_logits": True}, [], []),
    "a warper before the watermark": ({"top_p": 1.0, "top_k": 0, "temperature": 1.0}, [TopPLogitsWarper(0.8)], []),
    "warpers in another order": ({"top_p": 1.0}, [], [TopPLogitsWarper(0.8)]),
    "a subclass": ({"top_k": 0, "temperature": 1.0}, [], [HalfTopK(20)]),
    "a finite filter": ({"top_k": 0, "temperature": 1.0}, [], [TopKLogitsWarper(5, filter_value=0.0)]),
    "more tokens to keep": (
        {"top_k": 0, "top_p": 1.0, "temperature": 1.0},
        [],
        [TopPLogitsWarper(0.2, -torch.inf, 90)],
    ),
}


@pytest.mark.parametrize(("changes", "before", "after"), UNUSUAL.values(), ids=UNUSUAL)
def test_anything_unusual_gives_the_tokens_of_the_plain_way(llama, watermark, changes, before, after):
    processors = LogitsProcessorList([*before, WatermarkProcessor(watermark), *after])
    options = SAMPLING | changes | {"logits_processor": processors}
    plain = generated(llama, **options, output_scores=True, return_dict_in_generate=True)
    assert generated(llama, **options).equal(plain)
    assert len(processors) == 1 + len(before) + len(after)


def test_an_unmarked_row_keeps_its_warpers(llama):
    options = SAMPLING | {"top_k": 2, "logits_processor": [WatermarkProcessor([Watermark(KEY), None])]}
    ids = generated(llama, **options)
    assert (llama(ids).logits[:, 2:-1].topk(2).indices == ids[:, 3:, None]).any(-1).all()


def test_scores_that_are_not_written_out_behave_like_real_ones():
    tokens, real = torch.tensor([2, 0]), torch.tensor([[-torch.inf, -torch.inf, 0], [0, -torch.inf, -torch.inf]])

    def decided():
        return _Decided.of(tokens, real.clone)

    uses = [
        lambda scores: torch.tensor(scores.shape),
        lambda scores: torch.cat([scores, scores]).exp(),
        lambda scores: torch.argmax(scores, dim=0),
        lambda scores: torch.nn.functional.softmax(scores, dim=-1) + 1,
        lambda scores: torch.multinomial(torch.nn.functional.softmax(scores, dim=-1), num_samples=1),
        lambda scores: (scores.__setitem__((0, 1), 5.0), torch.argmax(scores, dim=-1))[1],
    ]
    for use in uses:
        assert use(decided()).equal(use(real.clone()))


def looped(model, step, function=None):
    ids, lengths = torch.nn.functional.pad(PROMPTS, (0, 24)), torch.tensor([3, 3])
    for length in range(3, 27):
        ids[:, length] = (function or step)(model(ids[:, :length]).logits[:, -1], ids, lengths)
        lengths += 1
    step.check()
    return ids


@pytest.mark.parametrize("kind", [*KINDS.values(), {"key": KEY, "context_width": "adaptive"}], ids=[*KINDS, "adaptive"])
def test_a_loop_with_a_decoding_step_writes_what_generate_does(llama, kind):
    watermark, settings = Watermark(**kind), {name: value for name, value in SAMPLING.items() if name != "do_sample"}
    torch.manual_seed(0)
    step = DecodingStep(watermark, torch.tensor([3, 3]), **settings, max_new_tokens=24)
    first = looped(llama, step)
    assert first.equal(generated(llama, **SAMPLING, watermarking_config=watermark))
    step.restart(torch.tensor([3, 3]))
    assert not looped(llama, step).equal(first)


@pytest.mark.full
def test_a_decoding_step_compiles_once_into_one_graph_without_a_hash(llama, watermark):
    compiler, graphs = Compiler(), []
    torch.manual_seed(0)
    step = DecodingStep(watermark, torch.tensor([3, 3]), top_p=0.95, max_new_tokens=24)
    compiled = torch.compile(step, fullgraph=True, backend=lambda *given: graphs.append(1) or compiler(*given))
    with torch.no_grad():
        ids = looped(llama, step, lambda logits, *rest: compiled(logits.clone(), *rest))
    assert len(graphs) == 1 and "decoding_step" in compiler.operations and not compiler.saw_a_hash
    assert ids.equal(generated(llama, do_sample=True, top_k=0, top_p=0.95, watermarking_config=watermark))
    assert is_marked(watermark, ids[:, 3:])


def test_a_greedy_decoding_step_is_paced(llama):
    watermark = Watermark(KEY, grace_tokens=2)
    ids = looped(llama, DecodingStep(watermark, torch.tensor([3, 3]), temperature=0, max_new_tokens=24))
    assert ids.equal(generated(llama, do_sample=False, watermarking_config=watermark))


def test_a_decoding_step_names_what_is_wrong_with_its_input():
    watermark, lengths, ids = Watermark(KEY), torch.tensor([1, 1]), torch.zeros(2, 5, dtype=torch.long)
    for name, value in {"temperature": -1, "top_k": 1.5, "top_p": 0, "min_p": 2}.items():
        with pytest.raises((ValueError, TypeError), match=name):
            DecodingStep(watermark, lengths, **{name: value})
    step = DecodingStep(watermark, lengths)
    with pytest.raises(ValueError, match="2 rows"):
        step(torch.zeros(1, 9), ids[:1], lengths)
    with pytest.raises(ValueError, match="2 rows"):
        step.restart(lengths[:1])
    with pytest.raises(ValueError, match=r"Row 1 .* NaN"):
        step(torch.tensor([[0.0], [torch.nan]]), ids, lengths)
    for duplicate in (copy.deepcopy, pickle.dumps):
        with pytest.raises(TypeError, match="cannot be copied"):
            duplicate(step)

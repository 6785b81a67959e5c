"""Short calls do not add up to unmarked text."""

from contextlib import nullcontext

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from transformers import GenerationConfig

from hf_watermark import Detector, Watermark
from hf_watermark.generation.batch import PaddedBatch, TableBatch, TableRows, warmup_start
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import find_contexts
from tests.helpers import KEY, WAYS, small_batches, tiny_model


@pytest.fixture(scope="module")
def llama():
    return tiny_model("llama", vocab_size=5000, eos_token_id=5000)


def share_keyed(watermark, ids):
    """The model spreads over 50 tokens, so a keyed choice nearly always has a pivot above 0.8."""
    pivots, scored = Detector(watermark, None).pivots(torch.as_tensor(ids))
    return ((pivots[scored] > 0.8).double().mean().item() - 0.2) / 0.8


@pytest.mark.filterwarnings("error:This call")
@pytest.mark.parametrize("way", [*WAYS.values(), None], ids=[*WAYS, "attach"])
@pytest.mark.parametrize("width", [4, "adaptive"])
@pytest.mark.parametrize("length", [1, 3, 9, 30])
def test_a_text_of_many_calls_is_marked_nearly_throughout(llama, way, width, length):
    watermark, ids = Watermark(KEY, context_width=width), torch.tensor([[5, 6, 7, 8]])
    with watermark.attach(llama) if way is None else nullcontext():
        while ids.shape[1] < 94:
            ids = llama.generate(ids, do_sample=True, max_new_tokens=length, **way(watermark) if way else {})
    assert share_keyed(watermark, ids[0, 4:]) > 0.75


def test_so_is_a_text_of_many_requests_in_continuous_batching(llama):
    watermark, ids = Watermark(KEY), [5, 6, 7, 8]
    config = GenerationConfig(do_sample=True, top_k=50, max_new_tokens=200, watermarking_config=watermark)
    with llama.continuous_batching_context_manager(config, **small_batches()) as manager:
        for _ in range(30):
            manager.add_request(ids, max_new_tokens=3)
            ids = ids + manager.get_result(timeout=60).generated_tokens
    assert len(ids) == 94 and share_keyed(watermark, ids[4:]) > 0.9


def test_short_calls_still_vary(llama):
    options = {"do_sample": True, "max_new_tokens": 7, "num_return_sequences": 200}
    texts = llama.generate(torch.tensor([[5, 6, 7, 8]]), **options, watermarking_config=Watermark(KEY))
    assert len(texts.unique(dim=0)) > 20


@given(
    st.sampled_from([1, 4, "adaptive"]),
    st.lists(st.sampled_from([3, 2000, 2001, 9000]), min_size=14, max_size=14),
    st.integers(0, 6),
    st.none() | st.integers(7, 40),
)
def test_a_table_gives_a_short_request_the_contexts_of_generate(width, ids, step, max_new_tokens):
    mark, ids, zero = mark_of(Watermark(KEY, context_width=width)), torch.tensor([ids]), torch.tensor([0])
    options = mark.options
    noise = torch.tensor([[1]])
    padded = find_contexts(mark, PaddedBatch(ids, step, options.warmup_for(max_new_tokens), 0.0, noise)).ids
    start, rows = warmup_start(options, 14 - step, max_new_tokens), TableRows(zero, ids[:, -1], zero + 13, zero)
    of_table = find_contexts(mark, TableBatch(ids, zero + start, zero, rows, options.effective_warmup, 0.0)).ids
    # Fresh contexts are random words, which differ between the two.
    assert of_table.clamp_max(10_000).equal(padded.clamp_max(10_000))

import io
import pickle

import pytest
import torch
from transformers import GenerationConfig

from hf_watermark import Watermark, WatermarkProcessor
from tests.helpers import KEY, KINDS, is_marked, small_batches, tiny_model

SAMPLE = {"do_sample": True, "max_new_tokens": 45}
MARKS = [Watermark(**kind) for kind in KINDS.values()] + [None, Watermark(KEY + "2"), Watermark(7, format="vllm")]


@pytest.fixture(scope="module")
def llama():
    return tiny_model("llama", eos_token_id=500)


def new_tokens(model, watermark, count=None, **options):
    prompts = torch.arange(3, 3 + 6 * (count or len(watermark))).view(-1, 6)
    mask = torch.arange(6) >= torch.arange(len(prompts))[:, None] % 4
    torch.manual_seed(0)
    processors = [WatermarkProcessor(watermark)] if watermark else []
    return model.generate(prompts * mask, attention_mask=mask, **SAMPLE | options, logits_processor=processors)[:, 6:]


@pytest.mark.parametrize("samples", [1, 3])
def test_a_rows_tokens_are_those_of_its_key_alone(llama, samples):
    mixed = new_tokens(llama, MARKS, num_return_sequences=samples).split(samples)
    for index, watermark in enumerate(MARKS):
        if watermark is None:
            assert not any(is_marked(other, mixed[index][:1]) for other in filter(None, MARKS))
        else:
            alone = new_tokens(llama, watermark, len(MARKS), num_return_sequences=samples).split(samples)
            assert mixed[index].equal(alone[index])
            assert is_marked(watermark, mixed[index])


@pytest.mark.filterwarnings("ignore:This call does not set do_sample")
def test_a_row_with_none_is_left_to_the_calls_own_decoding_also_under_attach():
    model = tiny_model("llama", eos_token_id=500)
    greedy = new_tokens(model, None, 2, do_sample=False, max_new_tokens=90)
    Watermark(KEY + "attached").attach(model)
    marked, plain = new_tokens(model, [MARKS[0], None], do_sample=False, max_new_tokens=90)
    assert plain.equal(greedy[1])
    assert is_marked(MARKS[0], [marked])


def test_a_listed_key_survives_a_pickle_and_stays_out_of_torch_save(llama):
    processor = WatermarkProcessor(MARKS[:2])
    assert pickle.loads(pickle.dumps(processor)).watermark == MARKS[:2]
    with pytest.warns(UserWarning, match="left out"):
        torch.save({"processors": [processor]}, file := io.BytesIO())
    assert b"Secret" not in file.getvalue()


def test_a_list_of_the_wrong_length_is_named(llama):
    with pytest.raises(ValueError, match="2 entries, and this batch has 4 prompts"):
        new_tokens(llama, MARKS[:2], 4)
    with pytest.raises(ValueError, match="4 entries, and this batch has 2 prompts"):
        new_tokens(llama, MARKS[:4], 2, num_return_sequences=2)
    with pytest.raises(ValueError, match="empty"):
        WatermarkProcessor([])
    with pytest.raises(TypeError, match="a Watermark"):
        WatermarkProcessor([KEY])


def test_each_request_of_a_continuous_batch_has_its_own_watermark_or_none(llama):
    usual, own, narrow = (Watermark(f"{KEY}{width}", context_width=width % 5, warmup_tokens=0) for width in (4, 9, 2))
    requests = {"own": own, "narrow": narrow, "none": None, "refused": Watermark(KEY, "inverse")}
    config = GenerationConfig(**SAMPLE, top_k=0, eos_token_id=500, watermarking_config=usual)
    with llama.continuous_batching_context_manager(generation_config=config, **small_batches()) as manager:
        manager.add_request([5, 6, 7], "usual")
        for name, watermark in requests.items():
            manager.add_request([5, 6, 7], name, watermarking_config=watermark)
        results = {result.request_id: result for result in (manager.get_result(timeout=60) for _ in range(5))}
    for name, watermark in {"usual": usual, "own": own, "narrow": narrow}.items():
        alone = llama.generate(torch.tensor([[5, 6, 7]]), **SAMPLE, top_k=0, watermarking_config=watermark)
        assert results[name].generated_tokens == alone[0, 3:].tolist()
        assert not is_marked(watermark, [results["none"].generated_tokens])
    assert len(set(results["none"].generated_tokens)) > 20
    assert "compiled into" in results["refused"].error

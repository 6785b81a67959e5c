import pytest
import torch

from hf_watermark import Watermark
from hf_watermark.generation import self_test
from hf_watermark.generation.mark import mark_of
from hf_watermark.watermark import watermark_of
from tests.helpers import KEY, KINDS, tiny_model

WIDTHS = {str(width): {"key": KEY, "context_width": width, "near_ties": 0.3} for width in (1, 16, "adaptive")}


@pytest.mark.parametrize("settings", (KINDS | WIDTHS).values(), ids=KINDS | WIDTHS)
def test_only_an_answer_under_the_self_tests_own_key_passes(settings):
    model, served = tiny_model("llama"), Watermark(**settings)
    mark = self_test.mark_like(mark_of(served))
    options = {"do_sample": True, "temperature": self_test.TEMPERATURE, "top_k": 0, "eos_token_id": None}
    prompts = torch.arange(3, 103).view(25, 4)

    def answers(watermark):
        torch.manual_seed(0)
        output = model.generate(
            prompts, max_new_tokens=self_test.length(mark), watermarking_config=watermark, **options
        )
        return output[:, 4:].tolist()

    marked = answers(watermark_of(mark))
    for ids in marked:
        self_test.check_answer(mark, ids)
    for ids in (*answers(served), *answers(None), marked[0][:-1], [7] * 99):
        with pytest.raises(RuntimeError, match="the answer"):
            self_test.check_answer(mark, ids)

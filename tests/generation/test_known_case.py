import pytest
import torch

from hf_watermark import Watermark
from hf_watermark.generation import known_case
from hf_watermark.marking.mark import mark_of
from hf_watermark.watermark import watermark_of
from tests.helpers import KEY, KINDS, tiny_model

WIDTHS = {str(width): {"key": KEY, "context_width": width, "near_ties": 0.3} for width in (1, 16, "adaptive")}


@pytest.mark.parametrize("settings", (KINDS | WIDTHS).values(), ids=KINDS | WIDTHS)
def test_only_an_answer_under_the_known_cases_own_key_passes(settings):
    model, served = tiny_model("llama"), Watermark(**settings)
    mark = known_case.mark_like(mark_of(served))
    options = {"do_sample": True, "temperature": known_case.TEMPERATURE, "top_k": 0, "eos_token_id": None}
    prompts = torch.arange(3, 103).view(25, 4)

    def answers(watermark):
        torch.manual_seed(0)
        output = model.generate(
            prompts, max_new_tokens=known_case.length(mark), watermarking_config=watermark, **options
        )
        return output[:, 4:].tolist()

    marked = answers(watermark_of(mark))
    for ids in marked:
        known_case.check_answer(mark, ids)
    for ids in (*answers(served), *answers(None), marked[0][:-1], [7] * 99):
        with pytest.raises(RuntimeError, match="the answer"):
            known_case.check_answer(mark, ids)

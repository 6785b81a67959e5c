import pytest
import torch

from hf_watermark import Detector, Watermark
from hf_watermark.detection.sampling import Sampling
from hf_watermark.evaluation.calibration import calibrate
from hf_watermark.evaluation.texts import TextSource
from tests.helpers import KEY


@pytest.fixture
def source(model_folder, tmp_path):
    return TextSource(model_folder, ["Hello"] * 4, Sampling(0.2, 50), 30, cache=tmp_path)


def counts_from(source, ids):
    detector = Detector(Watermark(KEY), source.tokenizer, model=source.model, temperature=0.2, top_k=50)
    calibrate(detector, source, ids)
    return detector._calibration


def test_each_scored_token_is_counted_with_and_without_its_prompt(source):
    assert counts_from(source, source.texts("plain").ids)[:, 0].sum((1, 2)).tolist() == [4 * 26, 4 * 26]


def test_steps_at_which_the_writer_wanted_to_end_are_not_counted(source):
    ids = source.texts("plain").ids
    source.model.lm_head.register_forward_hook(lambda _, __, logits: logits + 20 * (torch.arange(50257) == 50256))
    assert counts_from(source, ids).sum() == 0

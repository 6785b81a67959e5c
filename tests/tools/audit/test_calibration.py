import pytest
import torch

from hf_watermark import Detector, Watermark
from hf_watermark.detection.key_set import group_of
from hf_watermark.settings import Sampling
from hf_watermark.tools.audit.texts import TextSource, calibrate
from tests.format_reference import scored_positions
from tests.helpers import FIXTURES, KEY


@pytest.fixture
def source(tmp_path):
    source = TextSource(str(FIXTURES / "v1" / "model"), ["The town"] * 4, Sampling(0.7, 50), 30, cache=tmp_path)
    source.model.lm_head.register_forward_hook(lambda _, __, logits: logits - 30 * (torch.arange(100) < 2))
    return source


def counts_from(source, ids, key=KEY):
    detector = Detector(Watermark(key), source.tokenizer, model=source.model, temperature=0.7, top_k=50)
    return calibrate(group_of(detector), source, ids).settings.calibration


def test_each_scored_token_is_counted_with_and_without_its_prompt_whatever_the_key(source):
    ids = source.texts("plain").ids
    counts = counts_from(source, ids)
    assert counts[:, 0].sum((1, 2)).tolist() == [sum(sum(scored_positions(row, 4)) for row in ids.tolist())] * 2
    assert torch.equal(counts, counts_from(source, ids, KEY + "2"))


def test_steps_at_which_the_writer_wanted_to_end_are_not_counted(source):
    ids = source.texts("plain").ids

    def as_likely_as_the_best(_, __, logits):
        return torch.cat([logits.amax(-1, keepdim=True), logits[..., 1:]], dim=-1)

    source.model.lm_head.register_forward_hook(as_likely_as_the_best)
    assert counts_from(source, ids).sum() == 0

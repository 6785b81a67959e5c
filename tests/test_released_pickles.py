"""What 0.2 (`v3`) and 0.3 (`v4`) pickled must still open, and the latter with no help."""

import lzma
import pickle

import pytest
import torch
from transformers import AutoTokenizer

from hf_watermark import Detector, GumbelMaxSampler, Watermark
from hf_watermark.migrations import load_pickle
from tests.helpers import FIXTURES, KEY, KINDS, is_marked


@pytest.fixture(scope="module", params=["v3", "v4", "v4 through load_pickle"])
def pickled(request, tmp_path_factory):
    content = lzma.decompress((FIXTURES / request.param[:2] / "objects.pickle.xz").read_bytes())
    (path := tmp_path_factory.mktemp("pickle") / "objects").write_bytes(content)
    return pickle.loads(content) if request.param == "v4" else load_pickle(path)


def test_pickled_detectors_repeat_their_p_values_also_with_a_score_function(pickled):
    for detectors in (pickled["detectors"], pickle.loads(pickle.dumps(pickled["detectors"]))):
        found = {name: one.detect_ids(torch.arange(3, 43)).log_p_value.item() for name, one in detectors.items()}
        assert found == pytest.approx(pickled["log_p_values"], rel=1e-9)


def test_pickled_watermarks_processors_and_samplers_keep_their_keys(pickled):
    assert pickled["watermarks"] == {name: Watermark(**kind) for name, kind in KINDS.items()}
    assert [one.watermark for one in pickled["processors"]] == [Watermark(KEY), [Watermark(KEY), None]]
    ids, logits = torch.randint(99, (20, 4)), torch.randn(20, 99)
    expected = GumbelMaxSampler(KEY).sample(logits, ids)
    assert pickled["samplers"][0].sample(logits, ids).equal(expected)
    assert pickled["processors"][0](ids, logits).argmax(-1).equal(expected)


def test_a_pickled_model_is_still_attached_with_its_policy(pickled):
    model, prompt = pickled["attached model"], torch.tensor([[5, 6]])
    assert is_marked(
        Watermark(KEY), model.generate(prompt, do_sample=True, temperature=1.5, max_new_tokens=60, eos_token_id=100)
    )
    with pytest.raises(ValueError, match="greedy"):
        model.generate(prompt, do_sample=False)


def test_pickled_results_open_whole(pickled):
    detector = Detector(Watermark(KEY), AutoTokenizer.from_pretrained(FIXTURES / "v1" / "model"), "optimal")
    detection, analysis, named, batch, pivot_tests = pickled["results"]
    assert detection.log_p_value == pytest.approx(detector.detect(pickled["text"]).log_p_value)
    assert (analysis.whole.score, named.whole.score) == (detection.score, detection.score)
    assert (batch.num_scored_tokens.tolist(), pivot_tests.num_scored_tokens.tolist()) == ([36], 2)


def test_a_pickled_keyring_and_its_results_keep_their_names():
    pickled = pickle.loads(lzma.decompress((FIXTURES / "v4" / "objects.pickle.xz").read_bytes()))
    ring, text = pickled["keyring"], pickled["text"]
    for now, then in zip([ring.detect(text), *ring.locate(text)], pickled["named"], strict=True):
        assert (now.name, now.log_p_value) == (then.name, pytest.approx(then.log_p_value)) and then.to_dict()["name"]

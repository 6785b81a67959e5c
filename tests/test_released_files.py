"""What users stored with a release must still be read. The fixtures are never made anew: add to them instead."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM

from hf_watermark import Detector, Watermark
from hf_watermark.detection import pipeline
from hf_watermark.detection.key_set import group_of
from tests.helpers import FIXTURES, parse_jsonl

RELEASE = FIXTURES / "v1"
KEY = (RELEASE / "public.key").read_text().strip()
CASES = {case["name"]: case for case in parse_jsonl((RELEASE / "marked_ids.jsonl").read_text())}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@every_case
def test_marked_ids_are_still_detected(case):
    watermark, ids = Watermark(**case["watermark"]), torch.tensor(case["ids"])
    pivots, scored = Detector(watermark, None).pivots(ids)
    assert pivots[scored][:3].tolist() == case["first_pivots"]
    assert Detector(watermark, None).detect_ids(ids).is_watermarked
    as_released = pipeline.detect_ids(
        group_of(Detector(watermark, None)).with_settings(prior=1), ids[None], None, ids.device
    )
    assert as_released.log_p_value.item() == pytest.approx(case["log_p_value"], abs=0.05)


@every_case
def test_a_pickled_watermark_still_loads_and_detects(case):
    watermark, ids = pickle.loads((RELEASE / "watermarks.pickle").read_bytes())[case["name"]], torch.tensor(case["ids"])
    assert watermark == Watermark(**case["watermark"]) == pickle.loads(pickle.dumps(watermark))
    pivots, scored = Detector(watermark, None).pivots(ids)
    assert pivots[scored][:3].tolist() == case["first_pivots"]
    assert Detector(watermark, None).detect_ids(ids).is_watermarked


def test_pickled_samplers_still_give_their_pivots():
    for name, sampler in pickle.loads((RELEASE / "samplers.pickle").read_bytes()).items():
        ids = torch.tensor(CASES[name]["ids"])
        assert sampler.pivot(ids[4], ids[:4]).item() == CASES[name]["first_pivots"][0]


@pytest.mark.slow
@pytest.mark.parametrize("release", [RELEASE, FIXTURES / "v2"], ids=["v1", "v2"])
def test_a_saved_detector_and_a_key_file_give_the_stored_results(cli, release):
    shutil.copy(release / "corpus.jsonl", ".")
    options = ["--detector", release / "detector", "--key-file", RELEASE / "public.key"]
    assert cli("detect", *options, "corpus.jsonl", "--no-combined", "--output", "results.jsonl")[0] == 0
    new, old = (parse_jsonl((folder / "results.jsonl").read_text()) for folder in (Path(), release))
    assert [result["is_watermarked"] for result in old] == [True, False]
    for now, then in zip(new, old, strict=True):
        assert list(now)[: len(then)] == list(then)
        for field, value in then.items():
            assert now[field] == (pytest.approx(value, rel=1e-9) if isinstance(value, float) else value)


@pytest.mark.slow
def test_a_calibrated_detector_gives_the_stored_result():
    model = AutoModelForCausalLM.from_pretrained(RELEASE / "model")
    detector = Detector.from_pretrained(RELEASE / "calibrated", KEY, model=model)
    text = parse_jsonl((RELEASE / "corpus.jsonl").read_text())[0]["text"]
    stored = json.loads((RELEASE / "calibrated_result.json").read_text())
    assert {name: getattr(detector.detect(text), name) for name in stored} == pytest.approx(stored, rel=1e-4)


@pytest.mark.slow
def test_a_first_version_detector_keeps_its_score_and_repairs_only_when_asked(tmp_path):
    text = parse_jsonl((RELEASE / "corpus.jsonl").read_text())[0]["text"]
    detector, disguised = Detector.from_pretrained(RELEASE / "detector", KEY), text.replace(" ", "\u200b ")
    assert detector.detect(disguised).repairs == ()
    repaired = Detector.from_pretrained(RELEASE / "detector", KEY, repair=True).detect(disguised)
    assert (repaired.repairs, repaired.score) == (("invisible",), detector.detect(text).score)
    detector.save_pretrained(tmp_path)
    assert Detector.from_pretrained(tmp_path, KEY).detect([text, disguised]) == detector.detect([text, disguised])
    assert Detector(detector.watermark, detector.tokenizer).detect(text).is_watermarked


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "command", "output"),
    [
        ("v1", "detect --detector ../detector --key-file ../public.key", "results.csv"),
        ("v2", "detect --detector ../detector --key-file ../../v1/public.key", "detect.jsonl"),
        ("v2", "locate --detector ../detector --key-file ../../v1/public.key", "locate.jsonl"),
        ("v2", "detect --keyring ring.toml", "ring.csv"),
    ],
)
def test_a_run_that_an_earlier_release_began_is_left_whole(cli, monkeypatch, release, command, output):
    shutil.copytree(FIXTURES, "fixtures")
    monkeypatch.chdir(f"fixtures/{release}/unfinished")
    begun = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, told = cli(*command.split(), "--output", output, "corpus.jsonl")
    assert (status, "another release began it" in told) == (2, True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == begun


@pytest.mark.slow
@pytest.mark.parametrize("name", ["contextual", "chat_helper"])
def test_a_detector_of_version_3_repeats_its_p_values(name):
    """These hold the fitted laws and the repairs of edition 2 in place."""
    options = {"model": AutoModelForCausalLM.from_pretrained(RELEASE / "model")} if name == "chat_helper" else {}
    text = parse_jsonl((FIXTURES / "v2" / "corpus.jsonl").read_text())[0]["text"]
    results = Detector.from_pretrained(FIXTURES / "v3" / name, KEY, **options).detect([text, json.dumps(text)[1:-1]])
    stored = json.loads((FIXTURES / "v3" / "log_p_values.json").read_text())[name]
    assert [result.log_p_value for result in results] == pytest.approx(stored, rel=1e-4)

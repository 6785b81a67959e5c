"""What users stored with a release must still be read. The fixtures are never made anew: add to them instead."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM

from hf_watermark import Detector, Watermark
from hf_watermark.detection.key_set import group_of
from hf_watermark.migrations import current_settings, load_pickle
from tests.helpers import FIXTURES, assert_same_verdict, parse_jsonl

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


@every_case
def test_a_pickled_watermark_still_loads_and_detects(case):
    watermark, ids = load_pickle(RELEASE / "watermarks.pickle")[case["name"]], torch.tensor(case["ids"])
    assert watermark == Watermark(**case["watermark"]) == pickle.loads(pickle.dumps(watermark))
    pivots, scored = Detector(watermark, None).pivots(ids)
    assert pivots[scored][:3].tolist() == case["first_pivots"]
    assert Detector(watermark, None).detect_ids(ids).is_watermarked


def test_pickled_samplers_still_give_their_pivots():
    for name, sampler in load_pickle(RELEASE / "samplers.pickle").items():
        ids = torch.tensor(CASES[name]["ids"])
        assert sampler.pivot(ids[4], ids[:4]).item() == CASES[name]["first_pivots"][0]


@pytest.mark.parametrize("release", [RELEASE, FIXTURES / "v2"], ids=["v1", "v2"])
def test_a_saved_detector_and_a_key_file_give_the_stored_verdicts(cli, release):
    shutil.copy(release / "corpus.jsonl", ".")
    options = ["--detector", release / "detector", "--key-file", RELEASE / "public.key"]
    assert cli("detect", *options, "corpus.jsonl", "--no-combined", "--output", "results.jsonl")[0] == 0
    new, old = (parse_jsonl((folder / "results.jsonl").read_text()) for folder in (Path(), release))
    assert [result["is_watermarked"] for result in old] == [True, False]
    for now, then in zip(new, old, strict=True):
        assert then.keys() <= now.keys()
        assert_same_verdict(now, then)


def test_a_calibrated_detector_gives_the_stored_verdict():
    model = AutoModelForCausalLM.from_pretrained(RELEASE / "model")
    detector = Detector.from_pretrained(RELEASE / "calibrated", KEY, model=model)
    text = parse_jsonl((RELEASE / "corpus.jsonl").read_text())[0]["text"]
    stored = json.loads((RELEASE / "calibrated_result.json").read_text())
    assert_same_verdict(detector.detect(text).to_dict(), stored)
    assert group_of(detector).settings.calibration.any()


def test_a_first_version_detector_is_todays_and_can_be_saved_again(tmp_path):
    text = parse_jsonl((RELEASE / "corpus.jsonl").read_text())[0]["text"]
    detector, texts = Detector.from_pretrained(RELEASE / "detector", KEY), [text, text.replace(" ", "\u200b ")]
    new = Detector(detector.watermark, detector.tokenizer, detector.rule, alpha=detector.alpha)
    assert detector.detect(texts) == new.detect(texts) and detector.detect(texts[1]).repairs == ("invisible",)
    detector.save_pretrained(tmp_path)
    assert Detector.from_pretrained(tmp_path, KEY).detect(texts) == new.detect(texts)


@pytest.mark.parametrize(
    ("stored", "is_kept"), [({"edition": 4, "prior": 2}, True), ({"edition": 3}, False), ({}, False)]
)
def test_measured_rates_stay_only_with_the_detection_that_they_were_measured_with(stored, is_kept):
    assert current_settings(stored | {"measured": "rates"}) == {"measured": "rates" if is_kept else None}


def test_the_first_evaluation_file_still_feeds_a_card(cli):
    path = FIXTURES / "v4" / "evaluation.json"
    assert cli("save", "card", "--tokenizer", RELEASE / "model", "--evaluation", path)[0] == 0
    last = json.loads(path.read_text())["by_length"]["gumbel"]["contextual"][-1]
    card = Path("card/README.md").read_text()
    assert f"| {last['length']} | {last['detected'][0]:.1%}" in card and "the end token was forbidden" in card


@pytest.mark.parametrize(
    ("release", "command", "output"),
    [
        ("v1", "detect --detector ../detector --key-file ../public.key", "results.csv"),
        ("v2", "detect --detector ../detector --key-file ../../v1/public.key", "detect.jsonl"),
        ("v2", "locate --detector ../detector --key-file ../../v1/public.key", "locate.jsonl"),
        ("v2", "detect --keyring ring.toml", "ring.csv"),
        ("v4", "detect --detector ../../v2/detector --key-file ../../v1/public.key", "results.jsonl"),
    ],
)
def test_a_run_that_an_earlier_release_began_is_left_whole(cli, monkeypatch, release, command, output):
    shutil.copytree(FIXTURES, "fixtures")
    monkeypatch.chdir(f"fixtures/{release}/unfinished")
    begun = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, told = cli(*command.split(), "--output", output, "corpus.jsonl")
    assert (status, "another release began it" in told) == (2, True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == begun


@pytest.mark.parametrize("name", ["contextual", "chat_helper"])
def test_a_detector_of_version_3_repeats_its_p_values(name):
    """These hold the fitted distributions in place."""
    options = {"model": AutoModelForCausalLM.from_pretrained(RELEASE / "model")} if name == "chat_helper" else {}
    text = parse_jsonl((FIXTURES / "v2" / "corpus.jsonl").read_text())[0]["text"]
    results = Detector.from_pretrained(FIXTURES / "v3" / name, KEY, **options).detect([text, json.dumps(text)[1:-1]])
    stored = json.loads((FIXTURES / "v3" / "log_p_values.json").read_text())[name]
    assert [result.log_p_value for result in results] == pytest.approx(stored, rel=1e-4)

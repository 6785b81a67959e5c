"""The verdicts that the second release gave on a spread of texts and settings. They must stay the same."""

import functools
import json
from dataclasses import asdict

import pytest
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_watermark import Detector, Keyring, Watermark
from hf_watermark.service.judging import Jury
from tests.helpers import FIXTURES, GPT2, parse_jsonl

TEXTS = json.loads((FIXTURES / "v2" / "texts.json").read_text())
CASES = {case["name"]: case for case in parse_jsonl((FIXTURES / "v2" / "verdicts.jsonl").read_text())}
MODEL = FIXTURES / "v1" / "model"


@functools.cache
def parts(with_model):
    if with_model:
        return {"tokenizer": AutoTokenizer.from_pretrained(MODEL), "model": AutoModelForCausalLM.from_pretrained(MODEL)}
    return {"tokenizer": AutoTokenizer.from_pretrained(GPT2)}


def detector_of(watermark, model=False, **settings):
    return Detector(Watermark(**watermark), **parts(model), **settings)


def assert_as_stored(now, then, tolerance):
    """Results may gain fields at the end, and nothing else may change."""
    if isinstance(then, dict):
        assert list(now)[: len(then)] == list(then)
        now, then = list(now.values())[: len(then)], list(then.values())
    if isinstance(then, list):
        assert len(now) == len(then)
        for pair in zip(now, then, strict=True):
            assert_as_stored(*pair, tolerance)
    else:
        assert now == (pytest.approx(then, rel=tolerance, abs=tolerance) if isinstance(then, float) else then)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_verdicts_and_the_receipts_digest_are_the_stored_ones(case):
    if "ring" in case:
        checker = Keyring({name: detector_of(**entry) for name, entry in case["ring"].items()})
    else:
        checker = detector_of(**case["detector"])
    # A model's arithmetic differs in its last bits between machines.
    tolerance = 1e-9 if case["digest"] else 1e-4
    texts, jury = [TEXTS[name] for name in case["results"]], Jury(checker.__wrapped__)
    assert case["digest"] in (None, jury.identity)
    found = zip(texts, checker.detect(texts), jury.verdicts(texts), case["results"].values(), strict=True)
    for text, detection, verdict, stored in found:
        assert_as_stored(asdict(detection), stored["detect"], tolerance)
        assert_as_stored(asdict(checker.detect(text)), stored["detect"], tolerance)
        assert_as_stored(list(map(asdict, checker.locate(text))), stored["locate"], tolerance)
        assert_as_stored(asdict(verdict), stored["service"], tolerance)

"""The verdicts that the second release gave on a spread of texts and settings. They must stay the same."""

import functools
import json
from dataclasses import asdict

import pytest
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_watermark import Detector, Keyring, Watermark
from hf_watermark.detection.key_set import KeySet
from tests.helpers import FIXTURES, GPT2, assert_as_stored, parse_jsonl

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


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_verdicts_and_the_receipts_digest_are_the_stored_ones(case):
    if "ring" in case:
        checker = Keyring({name: detector_of(**entry) for name, entry in case["ring"].items()})
    else:
        checker = detector_of(**case["detector"])
    # A model's arithmetic differs in its last bits between machines.
    tolerance = 1e-9 if case["digest"] else 1e-4
    # That release's detectors are of the first edition.
    as_released = [group.with_settings(edition=1) for group in checker.__wrapped__.groups]
    assert case["digest"] in (None, KeySet.digest(KeySet(as_released, checker.alpha)))
    saved = object.__new__(type(checker))
    saved.__wrapped__ = KeySet(as_released, checker.alpha)
    results = {TEXTS[name]: stored for name, stored in case["results"].items()}
    # Since the fourth edition, a text with CRLF is also tested exactly as it is.
    assert_verdicts(saved, {text: stored for text, stored in results.items() if "\r" in text}, tolerance)
    assert_verdicts(checker, {text: stored for text, stored in results.items() if "\r" not in text}, tolerance)


def assert_verdicts(checker, results, tolerance):
    found = zip(results, checker.detect(list(results)), checker.analyze(list(results)), results.values(), strict=True)
    for text, detection, verdict, stored in found:
        assert_as_stored(asdict(detection), stored["detect"], tolerance)
        assert_as_stored(asdict(checker.detect(text)), stored["detect"], tolerance)
        assert_as_stored(list(map(asdict, checker.locate(text))), stored["locate"], tolerance)
        served = vars(verdict) | {
            "num_scored_tokens": verdict.whole.num_scored_tokens,
            "spans": [vars(span) | {"name": getattr(span, "name", None)} for span in verdict.spans],
            "is_in_parts": verdict.is_watermarked and not verdict.whole.is_watermarked,
        }
        assert_as_stored({name: served[name] for name in stored["service"]}, stored["service"], tolerance)

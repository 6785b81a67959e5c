"""Texts that the second release marked must still be found, with today's defaults."""

import functools
import json

import pytest
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_watermark import Detector, Keyring, Watermark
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


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_texts_get_the_verdicts_that_were_clear(case):
    if "ring" in case:  # Its entries share keys, so their rules decide which is named.
        checker = Keyring({name: detector_of(**{"rule": "optimal"} | entry) for name, entry in case["ring"].items()})
    else:
        checker = detector_of(**case["detector"])
    # P-values may move between releases, so a verdict near α may too.
    stored = {name: results["detect"] for name, results in case["results"].items()}
    clear = {TEXTS[name]: old for name, old in stored.items() if not 1e-6 < old["p_value"] < 0.3}
    assert any(old["is_watermarked"] for old in clear.values())
    verdicts = [(new.is_watermarked, getattr(new, "name", None)) for new in checker.detect(list(clear))]
    assert verdicts == [(old["is_watermarked"], old.get("name")) for old in clear.values()]

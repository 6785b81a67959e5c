"""What someone who has not read the manual tries first."""

import dataclasses
import inspect
import json
import os
import pickle
from importlib.metadata import version
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from scipy import stats
from transformers import SynthIDTextWatermarkingConfig, WatermarkingConfig

import hf_watermark
from hf_watermark import Detector, GumbelMaxSampler, Keyring, Watermark, derive_key
from hf_watermark.settings import DetectorOptions, WatermarkOptions
from tests.helpers import GPT2, KEY, words

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def detector(tokenizer):
    return Detector(Watermark(KEY), tokenizer)


@pytest.fixture
def key_file(tmp_path):
    (tmp_path / "mark.key").write_text(f" {KEY}\r\n", "utf-16")
    return tmp_path / "mark.key"


def test_a_results_truth_is_its_verdict(detector, tokenizer):
    texts, ring = [words(tokenizer, 60, Watermark(KEY)), words(tokenizer, 60)], Keyring({"a": detector})
    calls = [detector.detect, detector.analyze, ring.detect, ring.analyze, detector.locate]
    calls += [lambda text: detector.detect_together([text])]
    calls += [lambda text: detector.detect_ids(tokenizer(text, return_tensors="pt").input_ids)]
    assert [[bool(call(text)) for text in texts] for call in calls] == [[True, False]] * len(calls)


def test_many_results_have_no_truth(detector):
    texts = ["Nobody has marked these words.", "Nor has anybody marked these."]
    lists = [detector.detect(texts), detector.detect(texts[:1]), detector.analyze(texts)]
    for results in [*lists, detector.detect_ids(torch.arange(18).view(2, 9))]:
        with pytest.raises(RuntimeError, match="ambiguous"):
            bool(results)
    assert not any(lists[0]) and not detector.detect([])
    assert type(pickle.loads(pickle.dumps(lists[0]))) is list
    assert pd.DataFrame(lists[0]).shape[0] == len(pd.DataFrame({"result": lists[0]})) == 2


@pytest.mark.parametrize(
    ("has_tokenizer", "settings", "rule"),
    [(True, {}, "contextual"), (True, {"delta": 0.1}, "optimal"), (False, {}, "optimal")],
)
def test_the_default_rule(tokenizer, has_tokenizer, settings, rule):
    tokenizer, ids = tokenizer if has_tokenizer else None, torch.arange(300, 340)
    default, named = (
        Detector(Watermark(KEY), tokenizer, **settings),
        Detector(Watermark(KEY), tokenizer, rule, **settings),
    )
    assert (default.rule, default.detect_ids(ids).to_dict()) == (rule, named.detect_ids(ids).to_dict())


@pytest.mark.full
def test_a_saved_detector_keeps_its_rule_unless_an_override_needs_another(tokenizer, tmp_path):
    def loaded(saved, **overrides):
        Detector(Watermark(KEY), tokenizer, **saved).save_pretrained(tmp_path)
        detector = Detector.from_pretrained(tmp_path, **overrides)
        return detector.rule, detector.delta

    assert loaded({"rule": "optimal"}) == ("optimal", None)
    assert loaded({}) == loaded({"delta": 0.2}, rule="contextual") == ("contextual", None)
    assert loaded({}, delta=0.1) == ("optimal", 0.1)


def test_a_tokenizer_may_be_named(model_folder, detector, tokenizer):
    text = words(tokenizer, 40, Watermark(KEY))
    for name in (model_folder, Path(model_folder), GPT2):
        assert Detector(Watermark(KEY), name).detect(text) == detector.detect(text)
    with pytest.raises(OSError, match="no such folder"):
        Detector(Watermark(KEY), "./missing")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda tokenizer: Detector(Watermark(KEY), tokenizer, repair="false"), "repair must be True or False"),
        (lambda tokenizer: Keyring.derived(KEY, ["a"], tokenizer, slips="no"), "slips must be True or False"),
        (lambda tokenizer: Detector(Watermark(KEY), tokenizer, "aaronson", 0.3), "no effect"),
        (lambda tokenizer: Detector(Watermark(KEY), tokenizer, "contextual", 0.3), "no effect"),
        (lambda _: hf_watermark.score_pivots([0.5], rule="log", delta=0.3), "no effect"),
        (lambda _: Watermark(KEY, grace_tokens=-1), "grace_tokens"),
    ],
)
def test_an_argument_that_would_not_do_what_it_says_is_refused(tokenizer, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(tokenizer)


@pytest.mark.parametrize("make", [pd.DataFrame, pa.table, pa.record_batch, datasets.Dataset.from_dict])
def test_a_table_is_refused(detector, tokenizer, make):
    table = make({"text": ["Some words."]})
    calls = [detector.detect, detector.analyze, detector.detect_together, Keyring({"a": detector}).detect]
    calls += [lambda table: Detector(Watermark(KEY), tokenizer, ignore=table)]
    for call in calls:
        with pytest.raises(TypeError, match=r'a table.*table\["text"\]'):
            call(table)


def test_a_mapping_is_refused_and_a_column_is_read(detector):
    texts = {"first": "Some words of a text.", "second": "More words of another text."}
    calls = [detector.detect, detector.analyze, detector.detect_together]
    for call in [*calls, lambda texts: Detector(Watermark(KEY), detector.tokenizer, ignore=texts)]:
        with pytest.raises(TypeError, match=r"a mapping.*\.values\(\)"):
            call(texts)
    columns = [pd.Series(texts), np.array([*texts.values()]), datasets.Dataset.from_dict({"a": [*texts.values()]})["a"]]
    assert [detector.detect(column) for column in columns] == [detector.detect(texts.values())] * 3


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["a", None], r"Row 1 .* missing \(None\)"),
        (iter(["a", "b", np.nan]), r"Row 2 .* missing \(nan\)"),
        (pd.Series(["a", None], index=[7, 9]), "Row 1 .*index 9.* missing"),
        (pd.Series(["a", None], dtype="string"), "Row 1 .* missing"),
        (pa.array(["a"]), "Row 0 .*to_pylist"),
        (["a", [1, 2]], "Row 1 .*detect_ids"),
    ],
)
def test_what_is_no_text_is_named_by_its_row(detector, texts, message):
    with pytest.raises(TypeError, match=message):
        detector.detect(texts)


def test_a_missing_prompt_is_named_by_its_row(detector):
    with pytest.raises(TypeError, match=r"Row 1 .* of the prompts is missing"):
        detector.detect(["a", "b"], ["c", np.nan])


def test_a_path_is_a_key_file_wherever_a_key_is_taken(key_file, tokenizer, tmp_path):
    assert Watermark(key_file) == Watermark.from_file(str(key_file)) == Watermark(KEY)
    assert Watermark.from_file(key_file, scheme="inverse") == Watermark(KEY, "inverse")
    assert derive_key(key_file, "acme") == derive_key(KEY, "acme")
    ids = torch.arange(5)
    assert GumbelMaxSampler(key_file).pivot(ids[4], ids[:4]) == GumbelMaxSampler(KEY).pivot(ids[4], ids[:4])
    text = words(tokenizer, 40, Watermark(derive_key(KEY, "acme")))
    assert Keyring.derived(key_file, ["acme", "other"], tokenizer).detect(text).name == "acme"
    Detector(Watermark(KEY), tokenizer).save_pretrained(tmp_path / "saved")
    assert Detector.from_pretrained(tmp_path / "saved", key_file).watermark == Watermark(KEY)
    key_file.write_text("def")
    assert Watermark("abc", format="sglang", key_b=key_file) == Watermark("abc", format="sglang", key_b="def")


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "No such file"), ("", "alone"), ("a\nb", "alone"), ('{"hashing_key": 1}', "config")]
)
@pytest.mark.parametrize("read", [Watermark, Watermark.from_file])
def test_a_bad_key_file_is_refused_without_its_name(read, content, cause, tmp_path):
    if content is not None:
        (tmp_path / KEY).write_text(content)
    with pytest.raises(ValueError, match=cause) as error:
        read(tmp_path / KEY)
    assert KEY not in str(error.value)


def test_the_environment_gives_the_key_or_its_file(key_file, monkeypatch, cli):
    monkeypatch.setenv("HF_WATERMARK_KEY", f"{KEY}\n")
    assert Watermark.from_env(context_width=2) == Watermark(KEY, context_width=2)
    monkeypatch.setenv("HF_WATERMARK_KEY_FILE", os.fspath(key_file))
    monkeypatch.setenv("HF_WATERMARK_KEY", KEY + "2")
    with pytest.raises(ValueError, match="different keys"):
        Watermark.from_env()
    monkeypatch.delenv("HF_WATERMARK_KEY")
    assert Watermark.from_env() == Watermark(KEY)
    assert cli("keygen", "--derive", "acme")[1].strip() == derive_key(KEY, "acme")
    monkeypatch.delenv("HF_WATERMARK_KEY_FILE")
    with pytest.raises(ValueError, match="No key"):
        Watermark.from_env()
    monkeypatch.setenv("HF_WATERMARK_KEY", "abc")
    monkeypatch.setenv("HF_WATERMARK_KEY_B", "def")
    assert Watermark.from_env(format="sglang") == Watermark("abc", format="sglang", key_b="def")


def test_results_are_ready_for_json(detector, tokenizer):
    text = words(tokenizer, 100, seed=1) + words(tokenizer, 60, Watermark(KEY))
    for checker in (detector, Keyring({"a": detector})):
        analysis = checker.analyze(text)
        plain, expected = analysis.to_dict(), json.loads(json.dumps(dataclasses.asdict(analysis)))
        assert json.loads(json.dumps(plain, allow_nan=False)) == plain
        assert plain == expected | {"whole": expected["whole"] | {"too_short": False}, "too_short": False}
        assert list(plain)[-1] == "too_short" and plain["spans"][0]["start"] > 0
    assert detector.detect_ids(torch.arange(9)).to_dict()["num_scored_tokens"] == [5]


@pytest.mark.parametrize("num_scored", [0, 24, 25])
def test_too_short_agrees_with_the_command(detector, tokenizer, cli, model_folder, num_scored):
    Path("a.txt").write_text(text := words(tokenizer, num_scored + 4))
    says_so = "Too short" in cli("detect", "--tokenizer", model_folder, "a.txt")[1]
    assert detector.detect(text).too_short == detector.analyze(text).too_short == says_so == (num_scored < 25)
    assert not detector.detect(words(tokenizer, 25, Watermark(KEY))).too_short


@pytest.mark.parametrize("num_scored", [30, 45, 46, 70])
def test_too_short_where_no_text_of_that_length_could_be_flagged(tokenizer, num_scored):
    detector, text = Detector(Watermark(KEY), tokenizer, "indicator", alpha=1e-9), words(tokenizer, num_scored + 4)
    best = stats.binom.sf(num_scored - 1, num_scored, 1 - 1 / np.e)
    result = pickle.loads(pickle.dumps(detector.detect(text)))
    assert result.too_short == dataclasses.replace(result).too_short == result.to_dict()["too_short"] == (best > 1e-9)
    ring = Keyring({"a": detector, "b": Detector(Watermark(KEY + "2"), tokenizer, "indicator")}, 1e-9)
    assert ring.detect(text).too_short == (2 * best > 1e-9)
    assert not Keyring({"a": detector, "b": Detector(Watermark(KEY + "2"), tokenizer)}, 1e-9).detect(text).too_short


def test_the_version_is_the_installed_one():
    assert hf_watermark.__version__ == version("hf-watermark")


@pytest.mark.full
def test_numpy_scalars_work_for_every_setting_and_are_saved(tokenizer, model, tmp_path):
    of_mark = {"scheme": "gumbel", "context_width": 3, "warmup_tokens": 2, "format": "vllm"}
    of_mark |= {"key_b_probability": 0.25, "variety": 0.125, "near_ties": 0.25, "cold_below": 0.75, "grace_tokens": 9}
    of_helper = {"temperature": 0.5, "top_k": 40, "top_p": 0.75, "alpha": 0.125, "repair": False}
    of_rule = {"rule": "optimal", "delta": 0.25}
    assert of_mark.keys() == {field.name for field in WatermarkOptions.declared()}
    assert (of_helper | of_rule).keys() == {field.name for field in DetectorOptions.declared()}

    def in_numpy(settings):
        types = {str: np.str_, int: np.int32, float: np.float32, bool: np.bool_}
        return {name: types[type(value)](value) for name, value in settings.items()}

    watermark, text = Watermark(np.uint64(7), **in_numpy(of_mark)), words(tokenizer, 30)
    assert json.loads(watermark.to_json_string()) == of_mark
    for settings, helper in ((of_helper, {"model": model}), (of_rule, {})):
        Detector(watermark, tokenizer, **in_numpy(settings), **helper).save_pretrained(tmp_path)
        expected = Detector(Watermark(7, **of_mark), tokenizer, **settings, **helper).detect(text)
        assert Detector.from_pretrained(tmp_path, 7, **helper).detect(text) == expected
    green = WatermarkingConfig(np.float32(0.25), np.float32(2), np.int64(12345))
    for config in (green, SynthIDTextWatermarkingConfig(np.int64(5), list(np.arange(9)))):
        Detector(config, tokenizer, vocab_size=np.int64(50257), marked_on="cpu").save_pretrained(tmp_path)
        assert not Detector.from_pretrained(tmp_path, config).detect(text).is_watermarked


@pytest.mark.parametrize(("public", "options"), [(Watermark, WatermarkOptions), (Detector, DetectorOptions)])
def test_the_constructors_take_every_declared_setting_with_its_default(public, options):
    parameters = inspect.signature(public).parameters
    assert all(parameters[field.name].default == field.default for field in options.declared())


def test_to_json_file_writes_the_settings_without_the_key(tmp_path):
    watermark = Watermark(KEY, "inverse", 2)
    watermark.to_json_file(tmp_path / "settings.json")
    written = (tmp_path / "settings.json").read_text()
    assert KEY not in written and Watermark(KEY, **json.loads(written)) == watermark

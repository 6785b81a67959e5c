"""A command that was told no width or scheme, and finds nothing, says whether others fit."""

from pathlib import Path

import pytest
from scipy import stats

from hf_watermark import Detector, Watermark, derive_key
from hf_watermark.detection.config import DetectorConfig
from hf_watermark.keys import GivenKey
from hf_watermark.tools.corpus import detecting
from hf_watermark.tools.keyring_file import Entry
from tests.helpers import KEY, human_texts, words, write_jsonl

ADAPTIVE = Watermark(KEY, context_width="adaptive")


@pytest.mark.parametrize(("scheme", "width"), [("gumbel", "adaptive"), ("gumbel", 1), ("inverse", 4), ("inverse", 2)])
@pytest.mark.parametrize("command", ["detect", "locate"])
def test_the_settings_that_fit_are_named_and_then_find_the_text(cli, model_folder, tokenizer, command, scheme, width):
    Path("a.txt").write_text(words(tokenizer, 80, Watermark(KEY, scheme, width)))
    arguments, fitting = [command, "a.txt", "--tokenizer", model_folder], f"--scheme {scheme} --context-width {width}"
    status, _, err = cli(*arguments, "--html", "a.html")
    assert (status, f"with {fitting}." in err, fitting in Path("a.html").read_text()) == (2, True, True)
    assert "Watermark found" in cli(*arguments, *fitting.split())[1]


def test_what_was_stated_is_not_varied(cli, model_folder, tokenizer):
    Path("a.txt").write_text(words(tokenizer, 80, ADAPTIVE))
    cli("save", "saved", "--tokenizer", model_folder)
    by_flags = ["--tokenizer", model_folder]
    for options in ([*by_flags, "--context-width", 4], [*by_flags, "--scheme", "inverse"], ["--detector", "saved"]):
        assert cli("detect", "a.txt", *options)[0] == 0
    assert cli("detect", "a.txt", *by_flags, "--scheme", "gumbel")[0] == 2


def test_a_keyring_is_told_which_entry_to_change(cli, model_folder, tokenizer):
    Path("a.txt").write_text(words(tokenizer, 80, Watermark(derive_key(KEY, "b"), context_width="adaptive")))
    Path("plain.txt").write_text(words(tokenizer, 80))
    entry = 'key_env = "HF_WATERMARK_KEY"\nderive = ["a", "b"]\n'
    Path("ring.toml").write_text(ring := f'tokenizer = "{model_folder}"\n[keys.old]\n{entry}')
    status, _, err = cli("detect", "a.txt", "plain.txt", "--keyring", "ring.toml")
    assert (status, 'context_width = "adaptive" in [keys.old]' in err) == (2, True)
    Path("ring.toml").write_text(f'{ring}[keys.new]\n{entry}context_width = "adaptive"\n')
    assert cli("detect", "a.txt", "plain.txt", "--keyring", "ring.toml")[0] == 0


def test_a_corpus_is_sampled_to_its_end_and_false_alarms_do_not_hide_it(cli, model_folder, tokenizer):
    texts = [words(tokenizer, 12, seed=seed) for seed in range(400)] + [words(tokenizer, 80, ADAPTIVE)] * 40
    write_jsonl("a.jsonl", ({"text": text, "author": "a"} for text in texts))
    command = ["detect", "a.jsonl", "--tokenizer", model_folder, "--json"]
    status, out, err = cli(*command, "--alpha", 0.02)
    assert (status, '"is_watermarked": true' in out, "--context-width adaptive" in err) == (2, True, True)
    assert cli(*command, "--group-by", "author")[0] == 2


def test_an_audit_writes_no_report_that_calls_such_answers_unmarked(cli, model_folder, tokenizer):
    write_jsonl("a.jsonl", ({"text": words(tokenizer, 80, ADAPTIVE, seed)} for seed in range(5)))
    status, _, err = cli("audit", "--answers", "a.jsonl", "--tokenizer", model_folder)
    assert (status, "--context-width adaptive" in err, Path("audit").exists()) == (2, True, False)


@pytest.mark.full
def test_human_text_fits_other_settings_no_more_often_than_their_share_of_alpha(tokenizer, monkeypatch):
    monkeypatch.setattr(detecting, "_LARGEST_ALPHA", 1)
    sample, fits = detecting.TextSample(), 0
    for text in human_texts(4, 300):
        sample.add(text)
    for key in (f"{KEY} {number}" for number in range(200)):
        keys = Detector(Watermark(key), tokenizer, alpha=0.9).__wrapped__
        fits += detecting.fitting_settings(keys, [Entry("", DetectorConfig(), GivenKey(key))], sample) is not None
    assert 0 < fits <= stats.binom.isf(1e-6, 200, 0.09)

"""What people are told: of one text, of known wording, and of a corpus."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from hf_watermark import Detector, Watermark
from hf_watermark.tools.corpus import summary as shared_wording
from hf_watermark.tools.corpus.summary import Summary
from tests.damage import DAMAGE
from tests.helpers import KEY, KINDS, parse_jsonl, words, write_jsonl


def test_the_terminal_says_what_was_undone(cli, model_folder, tokenizer):
    Path("a.txt").write_text(DAMAGE["disguise mixture"](words(tokenizer, 60, Watermark(KEY))))
    for command in ("detect", "locate"):
        out = cli(command, "--tokenizer", model_folder, "a.txt")[1]
        assert re.search("Watermark found(.|\n)*hidden characters.*look-alike", out)
        assert "No watermark found" in cli(command, "--tokenizer", model_folder, "a.txt", "--no-repair")[1]


def test_a_passage_in_a_long_essay_stands_out(cli, model_folder, tokenizer):
    before, passage = words(tokenizer, 9000), words(tokenizer, 30, Watermark(KEY), seed=1)
    Path("essay.txt").write_text(before + passage + words(tokenizer, 9000, seed=2))
    Path("plain.txt").write_text(before)
    _, out, err = cli("detect", "--tokenizer", model_folder, "essay.txt", "plain.txt")
    assert "essay.txt: Watermark found" in out
    assert int(re.search(r"characters (\d+)", out)[1]) == pytest.approx(len(before), abs=100)
    assert "plain.txt: No watermark found" in out
    assert (out + err).count("does not show that a person wrote") == 1


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_ignored_wording_is_not_scored_wherever_it_stands(tokenizer, model, kind):
    watermark = Watermark(**kind)
    form, own = words(tokenizer, 100, watermark), words(tokenizer, 40, seed=4)
    text = own + form + words(tokenizer, 40, seed=2)
    for helper in (None, model):
        plain = Detector(watermark, tokenizer, model=helper)
        ignoring = Detector(watermark, tokenizer, model=helper, ignore=[DAMAGE["wrapped at 40"](form)])
        assert plain.detect(text).is_watermarked
        assert plain.detect(text).num_scored_tokens - ignoring.detect(text).num_scored_tokens == 96
        assert (ignoring.detect(text).is_watermarked, ignoring.locate(text)) == (False, [])
    assert not ignoring.detect_ids(torch.tensor(tokenizer(text).input_ids)).is_watermarked
    assert ignoring.detect(form + words(tokenizer, 60, watermark, seed=3)).is_watermarked


def test_a_corpus_notices_a_shared_form_until_it_is_ignored(cli, model_folder, tokenizer):
    # A marked form stands for the unluckiest key.
    form = words(tokenizer, 60, Watermark(KEY))
    write_jsonl("tickets.jsonl", ({"text": form + words(tokenizer, 50, seed=n + 1)} for n in range(40)))
    Path("form.txt").write_text(form)
    command = ["--tokenizer", model_folder, "tickets.jsonl", "--json", "--alpha", "1e-4"]
    for name in ("detect", "locate"):
        err = cli(name, *command)[2]
        assert "40 texts share wording" in err
        assert "strong enough" not in err
        assert cli(name, *command, "--ignore", "form.txt")[2].count("\n") == 1
    cli("save", "saved", "--tokenizer", model_folder, "--ignore", "form.txt", "--alpha", "1e-4")
    results = parse_jsonl(cli("detect", "--detector", "saved", "tickets.jsonl", "--json")[1])
    assert [result["is_watermarked"] for result in results] == [False] * 40


def test_shared_wording_is_noticed_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(shared_wording, "_CAPACITY", 5000)
    generator, wording = np.random.default_rng(0), shared_wording.SharedWording([])

    def text(length):
        return "".join(map(chr, generator.integers(0x430, 0x450, length)))

    form = text(300)
    for number in range(30):
        found = wording.among([text(200) + form, text(9) + form + text(500), *(text(600) for _ in range(20)), ""])
        assert found.tolist() == [number > 0] * 2 + [False] * 21
        assert len(wording._hashes) <= 5000


@pytest.mark.parametrize("alpha", [0.5, 0.001])
def test_the_flags_to_act_on_are_scipys_discoveries_that_were_flagged(alpha):
    p_values = np.random.default_rng(0).beta(0.3, 1, 500)
    summary = Summary("a watermark", alpha, 0.05)
    for p in p_values:
        summary.add({"num_scored_tokens": 9, "is_watermarked": p <= alpha, "p_value": p, "passages": []}, "")
    expected = (stats.false_discovery_control(p_values) <= 0.05) & (p_values <= alpha)
    assert summary.discoveries()[0] == expected.sum() > 0


def test_the_summary_never_counts_a_text_that_was_not_flagged():
    summary = Summary("a watermark", 0.001, 0.05)
    for p in (1e-9, 0.01, 0.7):
        summary.add({"num_scored_tokens": 9, "is_watermarked": p <= 0.001, "p_value": p, "passages": []}, "")
    assert re.fullmatch(r"1 of 3 texts flagged.*\n.*at most 0.3%.\nAll flags are strong enough.*", str(summary))

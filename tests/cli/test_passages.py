"""`detect` hides nothing: passages at any length, the readers' notes, and the service's verdict."""

import csv
import json
from dataclasses import asdict
from pathlib import Path

import openpyxl
import pytest

from hf_watermark import Detector, Watermark
from tests import documents
from tests.helpers import KEY, assert_as_stored, parse_jsonl, words, write_jsonl


@pytest.fixture(scope="module")
def texts(tokenizer):
    """Short texts, whose passages run from nothing to plain."""
    return [
        words(tokenizer, 90, seed=n) + words(tokenizer, n, Watermark(KEY), n) + words(tokenizer, 60, seed=99)
        for n in range(0, 40, 2)
    ]


def test_every_row_has_the_passages_of_locate_and_the_verdict_of_detect(cli, model_folder, tokenizer, texts):
    command = ["detect", "--tokenizer", model_folder, write_jsonl("a.jsonl", ({"text": text} for text in texts))]
    _, out, err = cli(*command, "--json")
    rows, detector = parse_jsonl(out), Detector(Watermark(KEY), tokenizer)
    for row, text in zip(rows, texts, strict=True):
        expected = asdict(detector.detect(text)) | {"passages": list(map(asdict, detector.locate(text))), "notes": []}
        assert list(row.items())[3:] == list(json.loads(json.dumps(expected | {"too_short": False})).items())
    hidden = sum(bool(row["passages"]) and not row["is_watermarked"] for row in rows)
    assert max(map(len, texts)) < 1500
    assert f"{hidden} more had a marked passage" in err
    shown = cli(*command)[1]
    assert shown.count("A marked passage stands out") == hidden > 0
    assert shown.count("\n  characters ") == sum(len(row["passages"]) for row in rows)
    assert f"{hidden} more had a marked passage" in cli(*command, "-o", "out.csv")[2]
    with Path("out.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [json.loads(row["passages"]) for row in csv.DictReader(file)] == [row["passages"] for row in rows]


def test_a_passage_past_sglangs_limit_is_listed(cli, model_folder, tokenizer, monkeypatch):
    monkeypatch.setenv("HF_WATERMARK_KEY", "abc")
    Path("a.txt").write_text(words(tokenizer, 4500) + words(tokenizer, 60, Watermark("abc", format="sglang"), 1))
    (row,) = parse_jsonl(cli("detect", "--tokenizer", model_folder, "--format", "sglang", "a.txt", "--json")[1])
    assert (row["is_watermarked"], row["num_scored_tokens"], len(row["passages"])) == (False, 4096, 1)


def test_combined_rows_are_the_analysis_and_do_not_go_on_from_plain_ones(cli, model_folder, tokenizer, texts):
    command = ["detect", "--tokenizer", model_folder, write_jsonl("a.jsonl", ({"text": text} for text in texts))]
    rows = parse_jsonl(cli(*command, "--combined", "--json", "--html", "page.html")[1])
    for row, analysis in zip(rows, Detector(Watermark(KEY), tokenizer).analyze(texts), strict=True):
        for name in ("is_watermarked", "p_value", "log_p_value", "marked_share"):
            assert row[name] == getattr(analysis, name)
        assert_as_stored(list(map(asdict, analysis.spans)), row["passages"], 0)
    assert Path("page.html").read_text().count("<strong>Watermark found") == sum(row["is_watermarked"] for row in rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hf_watermark.detection.pipeline.verdicts", lambda *_, **__: 1 / 0)
        cli(*command, "-o", "out.jsonl")
    assert "other settings (combined)" in cli(*command, "-o", "out.jsonl", "--combined")[2]


@pytest.mark.parametrize("command", ["detect", "locate"])
def test_notes_reach_the_rows_the_terminal_the_summary_and_the_report(cli, model_folder, command):
    Path("a.eml").write_bytes(documents.MAKERS["a.eml"]("Some words."))
    book = openpyxl.Workbook()
    for row in (["text"], ["One"], ["Two"]):
        book.active.append(row)
    book.create_sheet("<Later>").append(["Words in no column"])
    book.save("b.xlsx")
    Path("c.txt").write_text("Plain words.")
    _, out, err = cli(command, "--tokenizer", model_folder, "a.eml", "b.xlsx", "c.txt", "--json", "--html", "page.html")
    mail, first, second, plain = (row["notes"] for row in parse_jsonl(out))
    assert (len(mail), len(first), second, plain) == (1, 1, first, [])
    assert "attachment 'photo.png' is not read" in mail[0]
    assert (err.count(f"Note: a.eml: {mail[0]}"), err.count("'<Later>' is left out")) == (1, 1)
    assert "3 had a note" in err
    assert Path("page.html").read_text().count("&lt;Later&gt;") == 4  # In each row, and above its text.

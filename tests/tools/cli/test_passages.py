"""`detect` hides nothing: passages at any length, the readers' notes, and the service's verdict."""

import csv
import json
from pathlib import Path

import openpyxl
import pytest

from hf_watermark import Detector, Watermark
from tests import documents
from tests.helpers import KEY, as_in_a_row, parse_jsonl, words, write_jsonl


@pytest.fixture(scope="module")
def texts(tokenizer):
    """Short texts, whose passages run from nothing to plain."""
    return [
        words(tokenizer, 90, seed=n) + words(tokenizer, n, Watermark(KEY), n) + words(tokenizer, 60, seed=99)
        for n in range(0, 40, 2)
    ]


def test_the_command_a_table_and_analyze_give_one_verdict(cli, model_folder, tokenizer, texts):
    command = ["detect", "--tokenizer", model_folder, write_jsonl("a.jsonl", ({"text": text} for text in texts))]
    rows, detector = parse_jsonl(cli(*command, "--json", "--html", "page.html")[1]), Detector(Watermark(KEY), tokenizer)
    analyses, table = detector.analyze(texts), detector.detect_table({"text": texts})
    for name in ("is_watermarked", "p_value", "log_p_value", "marked_share", "too_short"):
        assert [row[name] for row in rows] == table[name] == [getattr(analysis, name) for analysis in analyses]
    assert (
        [row["passages"] for row in rows]
        == table["passages"]
        == [list(map(as_in_a_row, one.spans)) for one in analyses]
    )
    assert any(analysis and not analysis.whole for analysis in analyses)
    shown, num_found = cli(*command)[1], sum(map(bool, analyses))
    assert shown.count("Watermark found") == Path("page.html").read_text().count("<strong>Watermark found") == num_found
    assert shown.count("\n  characters ") == sum(len(row["passages"]) for row in rows)
    assert f"{num_found} of 20 texts flagged" in cli(*command, "-o", "out.csv")[2]
    with Path("out.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [json.loads(row["passages"]) for row in csv.DictReader(file)] == [row["passages"] for row in rows]


def test_a_passage_past_sglangs_limit_is_listed(cli, model_folder, tokenizer, monkeypatch):
    monkeypatch.setenv("HF_WATERMARK_KEY", "abc")
    Path("a.txt").write_text(words(tokenizer, 4500) + words(tokenizer, 60, Watermark("abc", format="sglang"), 1))
    (row,) = parse_jsonl(cli("detect", "--tokenizer", model_folder, "--format", "sglang", "a.txt", "--json")[1])
    assert (row["is_watermarked"], row["num_scored_tokens"], len(row["passages"])) == (True, 4096, 1)


def test_no_combined_tests_the_whole_text_alone_and_does_not_go_on_from_other_rows(cli, model_folder, tokenizer, texts):
    command = ["detect", "--tokenizer", model_folder, write_jsonl("a.jsonl", ({"text": text} for text in texts))]
    rows = parse_jsonl(cli(*command, "--no-combined", "--json", "--html", "page.html")[1])
    for row, detection in zip(rows, Detector(Watermark(KEY), tokenizer).detect(texts), strict=True):
        assert row == row | as_in_a_row(detection) | {"passages": []}
    assert Path("page.html").read_text().count("<strong>Watermark found") == sum(row["is_watermarked"] for row in rows)
    Path("one.txt").write_text(texts[-1])
    assert cli(*command[:-1], "one.txt", "--no-combined", "--html", "one.html")[0] == 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hf_watermark.detection.pipeline.verdicts", lambda *_, **__: 1 / 0)
        cli(*command, "-o", "out.jsonl")
    assert "other settings (combined)" in cli(*command, "-o", "out.jsonl", "--no-combined")[2]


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

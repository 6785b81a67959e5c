"""`detect --group-by`."""

from pathlib import Path

import pytest

from hf_watermark import Detector, Watermark
from hf_watermark.tools.readers import corpus
from tests.helpers import KEY, parse_jsonl, words, write_jsonl


@pytest.fixture
def posts(cli, tokenizer):
    marks = {"ann": Watermark(KEY), 7: None, "bo": None}
    rows = [{"by": {"name": name}, "text": words(tokenizer, 9, marks[name], n)} for n in range(8) for name in marks]
    write_jsonl("posts.jsonl", rows)
    return rows


def test_scattered_records_get_one_verdict_for_each_group(cli, model_folder, tokenizer, posts):
    write_jsonl("more.jsonl", [{"by": {"name": "bo"}}, {"text": "No author.", "by": {"name": None}}, posts[0]])
    command = ["detect", "--tokenizer", model_folder, "--group-by", "by.name", "posts.jsonl", "more.jsonl"]
    status, out, err = cli(*command, "--json")
    rows, detector = parse_jsonl(out), Detector(Watermark(KEY), tokenizer)
    assert [(row["id"], row["is_watermarked"], row["num_texts"]) for row in rows[:3]] == [
        ("ann", True, 9),
        (7, False, 8),
        ("bo", False, 8),
    ]
    assert rows[0]["log_p_value"] == detector.detect_together(row["text"] for row in posts[::3]).log_p_value
    assert "1 more of the group's records could not be read" in rows[2]["notes"][0]
    assert (status, [bool(row["error"]) for row in rows[3:]]) == (1, [True, True])
    assert "1 of 3 groups flagged" in err
    assert "ann: Watermark found" in cli(*command)[1]


def test_a_run_goes_on_only_with_the_same_groups(cli, model_folder, posts):
    command = ["detect", "--tokenizer", model_folder, "posts.jsonl", "--output", "out.jsonl", "--group-by"]
    cli(*command, "by.name")
    whole = Path("out.jsonl").read_text()
    assert len(parse_jsonl(whole)) == 3
    assert cli(*command, "text")[0] == 2
    assert Path("out.jsonl").read_text() == whole


def test_a_group_past_the_limit_gets_an_error_and_no_verdict(cli, model_folder, posts, monkeypatch):
    monkeypatch.setattr(corpus, "MAX_MEMBERS", 7)
    rows = parse_jsonl(cli("detect", "--tokenizer", model_folder, "--group-by", "by.name", "posts.jsonl", "--json")[1])
    assert [("Split it" in row["error"], row.get("is_watermarked")) for row in rows] == [(True, None)] * 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [("posts.jsonl --group-by nobody", "nobody"), ("posts.jsonl --group-by by.name --combined", "leave out")],
)
def test_groups_that_cannot_be_made_are_refused(cli, model_folder, posts, options, cause):
    status, out, err = cli("detect", "--tokenizer", model_folder, *options.split())
    assert (status > 0, "No watermark found" in out, cause in err) == (True, False, True)


def test_a_name_is_one_group_in_any_unicode_form(cli, model_folder):
    write_jsonl("posts.jsonl", [{"by": name, "text": "A post."} for name in ("Zo\u00eb", "Zoe\u0308 ", "Zoe")])
    rows = parse_jsonl(cli("detect", "--tokenizer", model_folder, "--group-by", "by", "posts.jsonl", "--json")[1])
    assert [(row["id"], row["num_texts"]) for row in rows] == [("Zo\u00eb", 2), ("Zoe", 1)]

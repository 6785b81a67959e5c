"""No slip at the command line costs a key, a row or a verdict."""

import errno
import io
import os
import shutil
from pathlib import Path

import pytest

from hf_watermark import Detector, Watermark
from tests.helpers import KEY, python, write_jsonl


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "detect a.txt --tokenizer model -o k.key",
        "detect a.txt --tokenizer model --html k.key",
        "detect a.txt --tokenizer model -o symbolic",
        "locate a.txt --tokenizer model -o hard",
        "detect a.txt --tokenizer model -o out --key-file out.lock",
        "detect a.txt --tokenizer model --ignore essays/b.txt -o essays/../essays/b.txt",
        "detect essays --tokenizer model -o essays/b.txt",
        "detect a.txt --tokenizer model -o model/tokenizer.json",
        "generate Hello --model model -o k.key",
        "generate Hello --model model -o model/config.json",
        "generate --prompts essays --model model -o essays/b.txt",
        "save essays --tokenizer model --key-file essays/tokenizer.json",
    ],
)
def test_no_output_replaces_what_the_command_reads(cli, model_folder, command):
    shutil.copytree(model_folder, "model")
    Path("essays").mkdir()
    for name in ("a.txt", "essays/a.txt", "essays/b.txt", "k.key", "out.lock", "essays/tokenizer.json"):
        Path(name).write_text("Some precious words to keep")
    Path("symbolic").symlink_to("k.key")
    os.link("k.key", "hard")
    before = everything()
    status, _, err = cli(*command.split(), "--overwrite", *["--key-file", "k.key"] * ("--key-file" not in command))
    assert (status, "also an input" in err, everything()) == (2, True, before)


def test_a_file_on_standard_input_is_safe_and_earlier_results_in_a_folder_are_not_input(cli, model_folder, monkeypatch):
    Path("a.txt").write_text("Words")
    command = ["detect", "--tokenizer", model_folder, "--overwrite"]
    for _ in range(2):
        assert "of 1 texts" in cli(*command, ".", "-o", "out.csv", "--html", "page.html")[2]
    with Path("a.txt").open() as file:
        monkeypatch.setattr("sys.stdin", file)
        assert "also an input" in cli(*command, "-o", "a.txt")[2]


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv"])
def test_a_wrong_field_stops_early_and_leaves_nothing(cli, model_folder, name):
    write_jsonl("a.jsonl", [{"body": "Words"}] * 8000)
    Path("a.csv").write_text("body\nWords\n")
    before, command = everything(), ["detect", "--tokenizer", model_folder, name, "-o", "out.jsonl", "--field"]
    status, _, err = cli(*command, "bdoy")
    assert (status, len(err.splitlines()), "found: 'body'" in err, everything()) == (2, 2, True, before)
    assert cli(*command, "body")[0] == 0


def test_one_error_is_not_printed_for_thousands_of_rows(cli, model_folder):
    write_jsonl("a.jsonl", [{"text": "Words"}] + [{"body": "Words"}] * 500)
    status, out, err = cli("detect", "--tokenizer", model_folder, "a.jsonl", "--json")
    assert (status, out.count('"error"'), err.count("Error:")) == (1, 500, 10)


@pytest.mark.parametrize(
    ("command", "file"),
    [
        ("detect a.txt --html page.html --overwrite --tokenizer MODEL", "page.html"),
        ("keygen -o new.key", "new.key"),
        ("save saved --alpha 0.1 --overwrite --tokenizer MODEL", "saved"),
    ],
)
def test_a_full_disk_leaves_what_was_there_and_names_the_file(cli, model_folder, monkeypatch, command, file):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("a.txt").write_text("Words")
    Path("page.html").write_text("The old report")
    cli("save", "saved", "--tokenizer", model_folder)
    before = everything()
    monkeypatch.setattr(os, "fsync", full)
    status, _, err = cli(*command.replace("MODEL", model_folder).split())
    assert (status, file in err.splitlines()[-1], "No space" in err, everything()) == (2, True, True, before)


@pytest.mark.parametrize("output", ["-o results.xlsx", "-o results.jsonl.gz", "-o results.html", "--html report.pdf"])
def test_no_output_gets_the_name_of_another_format(cli, model_folder, output):
    Path("a.txt").write_text("Words")
    status, _, err = cli("detect", "--tokenizer", model_folder, "a.txt", *output.split())
    assert (status, "cannot be written as" in err, len(everything())) == (2, True, 1)


@pytest.mark.parametrize(
    ("command", "option"),
    [
        *(
            ("detect a.txt --tokenizer MODEL", option)
            for option in ("--shade-tokens", "--revision main", "--dtype float16", "--delta 0.1 --rule log", "--chat")
        ),
        ("detect a.txt --keyring ring.toml", "--delta 0.1 --rule log"),
        ("generate Hello --model MODEL", "--field text"),
        ("save saved --tokenizer MODEL", "--private"),
        ("audit --answers a.txt --tokenizer MODEL", "--temperature 0"),
        ("evaluate --model MODEL", "--encoding cp1251"),
        ("keygen", "--exact-key"),
    ],
)
def test_an_option_without_effect_is_a_usage_error(cli, model_folder, command, option):
    Path("a.txt").write_text("Words")
    status, out, err = cli(*command.replace("MODEL", model_folder).split(), *option.split())
    assert (status, out, f"{option.split()[0]} has no effect" in err, len(everything())) == (2, "", True, 1)


def test_the_version_standard_input_and_ids_are_shown_plainly(cli, model_folder, monkeypatch):
    assert cli("--version")[:2] == (0, "hf-watermark 0.3.0\n")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"Words")))
    assert cli("detect", "--tokenizer", model_folder)[1].startswith("standard input: ")
    write_jsonl("a.jsonl", [{"id": "a\n--- b", "prompt": "Hello"}])
    assert cli("generate", "--model", model_folder, "--prompts", "a.jsonl", "--max-new-tokens", 9)[1].startswith(
        "--- a\\n--- b\n"
    )


def test_private_is_never_uploaded_in_public(hub, tokenizer):
    detector = Detector(Watermark(KEY), tokenizer)
    detector.push_to_hub("team/open")
    commits = len(hub.repos["team/open"]["commits"])
    with pytest.raises(ValueError, match="is public"):
        Detector(Watermark(KEY), tokenizer, alpha=0.1).push_to_hub("team/open", private=True)
    assert len(hub.repos["team/open"]["commits"]) == commits


def test_a_refusal_by_the_hub_is_not_called_a_lost_connection(hub, cli):
    Path("a.txt").write_text("Words")
    for option in ("--detector", "--tokenizer"):
        assert "HTTP 403" in cli("detect", option, "team/forbidden", "a.txt")[2]


def test_nothing_is_printed_at_exit_where_triton_was_loaded():
    pytest.importorskip("triton")
    assert python("-c", "import triton; from hf_watermark.tools.cli.app import main; main(['keygen'])").stderr == ""


@pytest.mark.parametrize("option", ["--field", "--group-by", "--prompt-field", "--derive-field"])
def test_a_missing_field_is_blamed_on_the_option_that_named_it(cli, model_folder, option):
    Path("a.jsonl").write_text('{"text": "Some words.", "prompt": "Some words."}\n')
    command = ["generate", "--prompts"] if option == "--derive-field" else ["detect", "--tokenizer", model_folder]
    status, _, err = cli(*command, "a.jsonl", "--model", model_folder, option, "missing")
    assert status != 0 and f"Name the right one with {option}." in err

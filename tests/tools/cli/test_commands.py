import hashlib
import io
import json
import os
import re
import shlex
import stat
from pathlib import Path

import pytest
import typer

from hf_watermark import Detector, Watermark
from hf_watermark.detection.helper_model import Predictor
from hf_watermark.tools.cli.app import app
from tests.helpers import KEY, as_in_a_row, parse_jsonl, python, words, write_jsonl


@pytest.mark.parametrize("arguments", [["--help"], ["keygen"], ["detect", "--help"]])
def test_help_and_keygen_do_not_import_torch(arguments):
    done = python("-X", "importtime", "-m", "hf_watermark", *arguments)
    assert done.stdout.strip()
    assert " torch" not in done.stderr
    assert " transformers" not in done.stderr


@pytest.mark.parametrize(("name", "command"), typer.main.get_command(app).commands.items())
def test_help_explains_every_option_and_ends_with_an_example_that_parses(cli, name, command):
    status, out, _ = cli(name, "--help")
    program, given_name, *arguments = shlex.split(out.splitlines()[-1])
    assert (status, program, given_name) == (0, "hf-watermark", name)
    command.make_context(name, arguments)
    assert [option.name for option in command.params if not (option.hidden or option.help)] == []


def test_keygen_makes_new_keys_in_private_files_and_replaces_none(cli):
    assert len({cli("keygen")[1] for _ in range(3)}) == 3
    _, out, err = cli("keygen", "--output", "my.key")
    key = Path("my.key").read_text().strip()
    assert len(key) == 64
    assert key not in out + err
    assert stat.S_IMODE(Path("my.key").stat().st_mode) == 0o600
    assert cli("keygen", "--output", "my.key")[0] == 2
    assert Path("my.key").read_text().strip() == key


@pytest.mark.parametrize("mark", [[], ["--scheme", "inverse"], ["--format", "vllm"], ["--format", "sglang"]])
@pytest.mark.full
def test_generated_text_is_detected_from_standard_input(cli, model_folder, monkeypatch, mark):
    monkeypatch.setenv("HF_WATERMARK_KEY", "8154726390271645")
    command = ["generate", "--model", model_folder, "Hello", "--max-new-tokens", 70, "--seed", 1, *mark]
    status, text, _ = cli(*command)
    assert (status, text) == (0, cli(*command)[1])
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert "Watermark found" in cli("detect", "--tokenizer", model_folder, *mark)[1]


def test_verdicts_in_words_and_as_json(cli, model_folder, tokenizer):
    texts = {"a.txt": words(tokenizer, 60, Watermark(KEY)), "b.txt": words(tokenizer, 60), "c.txt": "Hi."}
    for name, text in texts.items():
        Path(name).write_text(text)
    status, out, _ = cli("detect", "--tokenizer", model_folder, *texts)
    assert status == 0
    verdicts = ["a.txt: Watermark found", "b.txt: No watermark found", "c.txt: Too short to say"]
    assert [line.partition(" (")[0] for line in out.splitlines()] == verdicts
    lines = parse_jsonl(cli("detect", "--tokenizer", model_folder, "--json", "--no-combined", *texts)[1])
    for line, result in zip(lines, Detector(Watermark(KEY), tokenizer).detect(texts.values()), strict=True):
        assert as_in_a_row(result).items() <= line.items()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_file_may_be_saved_as_windows_saves_it(cli, model_folder, tokenizer, monkeypatch, encoding):
    monkeypatch.setenv("HF_WATERMARK_KEY", "another key, which the file overrides")
    Path("my.key").write_bytes(f"{KEY}\r\n".encode(encoding))
    Path("a.txt").write_text(words(tokenizer, 60, Watermark(KEY)))
    assert "Watermark found" in cli("detect", "--tokenizer", model_folder, "--key-file", "my.key", "a.txt")[1]


def test_a_key_file_may_be_a_pipe(cli, model_folder, tokenizer, monkeypatch):
    monkeypatch.delenv("HF_WATERMARK_KEY")
    Path("a.txt").write_text(words(tokenizer, 60, Watermark(KEY)))
    reading, writing = os.pipe()
    os.write(writing, KEY.encode())
    os.close(writing)
    out = cli("detect", "--tokenizer", model_folder, "--key-file", f"/dev/fd/{reading}", "a.txt")[1]
    os.close(reading)
    assert "Watermark found" in out


def test_locate_gives_offsets_into_the_file(cli, model_folder, tokenizer):
    before, passage = "🙂\r\n" * 50 + words(tokenizer, 300), words(tokenizer, 80, Watermark(KEY), seed=1)
    Path("a.txt").write_bytes((before + passage).encode())
    (span,) = json.loads(cli("locate", "--tokenizer", model_folder, "--json", "a.txt")[1])["spans"]
    assert (span["start"], span["end"]) == pytest.approx((len(before), len(before + passage)), abs=30)


def test_a_file_of_prompts_keeps_its_ids_and_survives_a_bad_one(cli, model_folder):
    prompts = ["Hello", "word " * 300, "", "A longer prompt than the first"]
    write_jsonl("prompts.jsonl", [{"id": f"p{n}", "prompt": prompt} for n, prompt in enumerate(prompts)])
    status, _, err = cli("generate", "--model", model_folder, "--prompts", "prompts.jsonl", "-o", "texts.jsonl")
    assert status == 1
    assert "prompts.jsonl, row 2" in err
    results = parse_jsonl(cli("detect", "--tokenizer", model_folder, "--json", "texts.jsonl")[1])
    assert [(r["id"], r.get("is_watermarked")) for r in results] == [
        ("p0", True),
        ("p1", None),
        ("p2", None),
        ("p3", True),
    ]


def test_a_calibrated_detector_is_saved_and_used(cli, model_folder, tokenizer):
    options = ["--model", model_folder, "--texts", 6, "--max-new-tokens", 20, "--cache-dir", "cache"]
    assert cli("calibrate", "first", *options)[0] == 0
    write_jsonl("a.jsonl", [{"text": words(tokenizer, 60, Watermark(KEY)), "prompt": "Hello"}])
    assert "Give that model again" in cli("detect", "--detector", "first", "a.jsonl")[2]
    found = cli("detect", "--detector", "first", "--model", model_folder, "--prompt-field", "prompt", "a.jsonl")
    assert "Watermark found" in found[1]
    assert Path("first/calibration.safetensors").exists()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("detect --tokenizer MODEL missing.txt", "missing.txt"),
        ("detect a.txt", "--tokenizer"),
        ("detect --tokenizer ./nowhere a.txt", "no such folder"),
        ("detect --tokenizer . a.txt", "tokenizer"),
        ("detect --detector . a.txt", "no saved detector"),
        ("detect --tokenizer MODEL --scheme red a.txt", "gumbel, inverse"),
        ("detect --tokenizer MODEL --rule negative a.txt", "inverse scheme"),
        ("detect --tokenizer MODEL --alpha 2 a.txt", "alpha"),
        ("detect --tokenizer MODEL --delta 0 a.txt", "delta"),
        ("detect --tokenizer MODEL --format vllm a.txt", "vLLM key"),
        ("detect --tokenizer MODEL --encoding klingon a.txt", "encoding"),
        ("detect --tokenizer MODEL --prompt-field p a.txt", "--model"),
        (f"detect --tokenizer MODEL --key-file {KEY} a.txt", "--key-file"),
        ("detect --tokenizer MODEL a.txt --output a.txt --overwrite", "also an input"),
        ("detect --tokenizer MODEL a.txt --html a.txt --overwrite", "also an input"),
        ("detect --tokenizer MODEL a.txt --output nowhere/b.jsonl", "does not exist"),
        ("generate --model ./nowhere Hello", "no such folder"),
        ("generate --model MODEL", "prompt"),
        ("generate --model MODEL Hello --temperature -1", "temperature"),
        ("generate --model MODEL Hello --max-new-tokens 999", "positions"),
        ("generate --model MODEL Hello --chat", "chat template"),
        ("save --tokenizer MODEL", "--push"),
        ("save . --tokenizer MODEL", "--overwrite"),
        ("save new --tokenizer MODEL --evaluation a.txt", "not the JSON"),
        ("simulate --quick --b 2", "b must"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(cli, model_folder, command, cause):
    Path("a.txt").write_text("Some text.")
    status, out, err = cli(*command.replace("MODEL", model_folder).split())
    assert (status, out, Path("a.txt").read_text()) == (2, "", "Some text.")
    assert cause in err.splitlines()[-1]
    assert "Traceback" not in err


def test_a_missing_key_and_a_short_one_point_to_keygen(cli, model_folder, monkeypatch):
    Path("a.txt").write_text("Some text.")
    for key in ("", "short"):
        monkeypatch.setenv("HF_WATERMARK_KEY", key)
        status, _, err = cli("detect", "--tokenizer", model_folder, "a.txt")
        assert status == 2
        assert "keygen" in err


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **options: calls.append(1) or original(*arguments, **options))
    return calls


def test_generating_for_a_saved_detector_checks_the_key_once(cli, model_folder, monkeypatch):
    cli("save", "saved", "--tokenizer", model_folder)
    calls = count_calls(monkeypatch, hashlib, "scrypt")
    assert cli("generate", "--model", model_folder, "--detector", "saved", "Hello", "--max-new-tokens", 9)[0] == 0
    assert len(calls) == 1


@pytest.mark.parametrize("command", ["detect", "locate"])
def test_a_report_changes_no_result_and_scores_nothing_again(cli, model_folder, tokenizer, monkeypatch, command):
    Path("a.txt").write_text(words(tokenizer, 60, Watermark(KEY)))
    arguments = [command, "--model", model_folder, "a.txt", "--json"]
    expected = cli(*arguments)[:2]
    calls = count_calls(monkeypatch, Predictor, "predict")
    assert cli(*arguments, "--html", "page.html")[:2] == expected
    assert len(calls) == 1


def test_a_resumed_run_reports_on_every_text(cli, model_folder, tokenizer, monkeypatch):
    write_jsonl("a.jsonl", [{"id": f"essay {n}", "text": words(tokenizer, 30, seed=n)} for n in range(40)])
    command = ["detect", "--model", model_folder, "a.jsonl", "-o", "out.jsonl", "--html", "page.html"]
    read, reads = Predictor.predict, iter(range(1))
    with monkeypatch.context() as patch:
        patch.setattr(Predictor, "predict", lambda *arguments: [next(reads), read(*arguments)][1])
        assert cli(*command)[0] == 2
    assert "Going on after 32" in cli(*command)[2]
    assert re.findall(r"<h2>essay (\d+)", Path("page.html").read_text()) == list(map(str, range(40)))

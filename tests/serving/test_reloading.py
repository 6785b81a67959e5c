"""What `serve-model` does after SIGHUP, with no engine behind it."""

import os
import signal

import pytest
from transformers import AutoTokenizer

from hf_watermark import Detector, Watermark, generate_key
from hf_watermark.tools.cli import serve_model
from hf_watermark.tools.cli.app import main
from tests.helpers import GPT2, KEY

NEW_KEY = generate_key()


@pytest.fixture
def deploy(monkeypatch, tmp_path):
    def run(*options):
        monkeypatch.setattr(serve_model, "_serve_with_transformers", lambda build, _: made.append(build(1)))
        with pytest.raises(SystemExit, match="0"):
            main(["serve-model", "model", *options])
        return made[-1]

    made, handler = [], signal.getsignal(signal.SIGHUP)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HF_WATERMARK_KEY", raising=False)
    (tmp_path / "key").write_text(KEY)
    yield run
    signal.signal(signal.SIGHUP, handler)


@pytest.mark.parametrize("by_flag", [True, False])
def test_a_reload_takes_the_files_new_key(by_flag, deploy, tmp_path, monkeypatch, capsys):
    if not by_flag:
        monkeypatch.setenv("HF_WATERMARK_KEY_FILE", "key")
    deployment = deploy(*["--key-file=key"] * by_flag, "--scheme=inverse")
    deployment.reload()
    assert "It has not changed" in capsys.readouterr().err
    (tmp_path / "key").write_text(NEW_KEY + "\n")
    deployment.reload()
    assert deployment.serving.watermark == Watermark(NEW_KEY, "inverse")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        ("a pipe", "read only once"),
        ("", "must hold the key alone"),
        (f"{KEY}\n{NEW_KEY}", "must hold the key alone"),
        (NEW_KEY[:40], "cut off"),
        (f'"{NEW_KEY}"', "in quotes"),
        ('{"hashing_key": 1, "bias": 2.0}', "config of transformers'"),
    ],
    ids=lambda _: "",
)
def test_a_bad_file_keeps_the_old_key_and_says_why(content, cause, deploy, tmp_path, capsys):
    deployment = deploy("--key-file=key")
    (tmp_path / "key").unlink()
    if content == "a pipe":
        os.mkfifo(tmp_path / "key")
    elif content is not None:
        (tmp_path / "key").write_text(content)
    deployment.reload()
    log = capsys.readouterr().err
    assert deployment.serving.watermark == Watermark(KEY) and "the old key stays in use" in log and cause in log
    assert KEY not in log and NEW_KEY[:40] not in log


def test_a_key_from_the_environment_cannot_be_reloaded(deploy, monkeypatch, capsys):
    monkeypatch.setenv("HF_WATERMARK_KEY", KEY)
    deploy().reload()
    assert "cannot change while the server runs" in capsys.readouterr().err


@pytest.mark.full
def test_a_saved_detector_must_follow_the_key_and_keep_its_settings(deploy, tmp_path, capsys):
    tokenizer = AutoTokenizer.from_pretrained(GPT2)
    Detector(Watermark(KEY), tokenizer).save_pretrained("saved")
    deployment = deploy("--key-file=key", "--detector=saved")
    (tmp_path / "key").write_text(NEW_KEY)
    for saved, message in [(None, "Wrong key"), ("inverse", "needs a restart"), ("gumbel", "get the new one")]:
        assert deployment.serving.watermark == Watermark(KEY)
        if saved:
            (tmp_path / "saved").rename(tmp_path / saved)
            Detector(Watermark(NEW_KEY, saved), tokenizer).save_pretrained("saved")
        deployment.reload()
        assert message in capsys.readouterr().err
    assert deployment.serving.watermark == Watermark(NEW_KEY)

import errno
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from hf_watermark.tools.readers import reading
from hf_watermark.tools.readers.corpus import open_corpus
from hf_watermark.tools.readers.records import Layout
from tests.documents import records, zipped
from tests.helpers import KEY, parse_jsonl


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("in/a.txt", "in/sub/b.txt", "outside/c.txt"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(name)
    return Path("in")


def rows_of(*names):
    with open_corpus(names, Layout()) as corpus:
        corpus.digest()
        return {record.file: record.error or record.text for record in corpus}


def test_links_are_followed_and_each_folder_is_read_once(folder):
    for name, target in {
        "0 again": "sub",
        "linked": "../outside",
        "sub/loop": "..",
        "../outside/back": "../in",
    }.items():
        (folder / name).symlink_to(target)
    assert rows_of("in") == {"in/a.txt": "in/a.txt", "in/linked/c.txt": "outside/c.txt", "in/sub/b.txt": "in/sub/b.txt"}


def test_everything_that_cannot_be_read_has_a_row(folder, monkeypatch, cli, model_folder):
    (folder / "broken").symlink_to("nowhere")
    (folder / "itself").symlink_to("itself")
    os.mkfifo(folder / "pipe")
    # Root may read any folder, so the refusal is simulated.
    for owner, name in ((Path, "iterdir"), (os, "scandir")):

        def refusing(path=".", usual=getattr(owner, name)):  # noqa: B008
            if str(path) == "in/sub":
                raise PermissionError(errno.EACCES, "Permission denied")
            return usual(path)

        monkeypatch.setattr(owner, name, refusing)
    causes = {"a.txt": "a.txt", "broken": "is a link", "itself": "is a link", "pipe": "a pipe", "sub": "denied"}
    found = rows_of("in")
    assert list(found) == [f"in/{name}" for name in causes]
    assert all(cause in found[f"in/{name}"] for name, cause in causes.items())
    assert cli("detect", "--tokenizer", model_folder, "in", "--output", "out.jsonl")[0] == 1
    assert len(parse_jsonl(Path("out.jsonl").read_text())) == len(causes)
    assert "is a link" in rows_of("in/broken")["in/broken"]


def test_a_file_with_no_rows_keeps_its_notes():
    content = ("A whole essay above the table. " * 10 + "\n\nid,text\n").encode()
    for name, file in {"a.csv": content, "a.zip": zipped({"a.csv": content})}.items():
        (record,) = records(name, file)
        assert record.error == "it has no rows." and "above the table" in record.notes[0].text
    assert records("a.csv", b"id,text\n") == []


@pytest.mark.parametrize("name", ["in/a.jsonl", "in/z.jsonl"])
def test_a_file_that_is_cut_short_during_a_run_gets_an_error(folder, name):
    line = '{"text": "%s"}\n' % ("a" * 999)
    for path in ("in/a.jsonl", "in/z.jsonl"):
        Path(path).write_text(line * 5000)
    with open_corpus(["in"], Layout()) as corpus:
        next(found := iter(corpus))
        os.truncate(name, 3000 * len(line))
        with Path("in/a.txt").open("a") as growing:
            growing.write(" and more")
        assert [(record.file, "cut short" in record.error) for record in found if record.error] == [(name, True)]


def test_a_full_temporary_folder_is_not_blamed_on_the_archive(monkeypatch):
    def full(path, mode="r", usual=Path.open, **options):
        return usual(Path("/dev/full") if path.name == "member" and "w" in mode else path, mode, **options)

    monkeypatch.setattr(reading, "_IN_MEMORY", 10)
    monkeypatch.setattr(Path, "open", full)
    large, small = records("a.zip", zipped({"a.txt": "Words " * 99, "b.txt": "Few"}))
    assert "No space left" in large.error and "TMPDIR" in large.error and "damaged" not in large.error
    assert small.text == "Few"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_temporary_file(model_folder, number):
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "hf_watermark", "detect", "--tokenizer", model_folder]
        environment = os.environ | {"TMPDIR": scratch, "HF_WATERMARK_KEY": KEY}
        heeding = {"preexec_fn": lambda: signal.signal(number, signal.SIG_DFL)}  # nohup would pass on its own.
        with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, **heeding) as process:
            while not list(Path(scratch).glob("*/copy")):
                assert process.poll() is None
                time.sleep(0.05)
            process.send_signal(number)
            assert process.wait(60) == 128 + number
        assert not list(Path(scratch).glob("*/copy"))


def test_a_run_with_nothing_to_write_still_tells_the_notes(cli, model_folder):
    Path("a.csv").write_text("A whole essay above the table. " * 10 + "\n\nid,text\n")
    status, _, said = cli("detect", "--tokenizer", model_folder, "a.csv", "--output", "out.jsonl")
    assert status == 2 and "above the table" in said

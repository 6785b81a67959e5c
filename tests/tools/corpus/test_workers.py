"""`--jobs`: the same rows from several processes, which never outlive the command."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from hf_watermark import Watermark
from hf_watermark.detection import pipeline
from hf_watermark.tools.corpus import workers
from hf_watermark.tools.readers import corpus, isolation
from hf_watermark.tools.readers.records import Layout
from tests.helpers import KEY, parse_jsonl, words, write_jsonl

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux gets worker processes")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rows(tokenizer):
    texts = [words(tokenizer, 30, Watermark(KEY) if n < 3 else None, seed=n) for n in range(20)]

    def write(count):
        return write_jsonl(Path("rows.jsonl"), ({"text": texts[n % 20], "user": n % 70} for n in range(count)))

    return write


@pytest.mark.parametrize("arguments", [["detect", "--html=page.html"], ["detect", "--group-by=user"], ["locate"]])
@pytest.mark.full
def test_any_number_of_jobs_gives_the_same_rows_messages_and_page(cli, model_folder, rows, arguments):
    source, outcomes = rows(1100), []
    source.write_text(source.read_text() + "broken\n")
    for jobs in (1, 3):
        outcome = cli(*arguments, "--tokenizer", model_folder, source, "--json", "--overwrite", "--jobs", jobs)
        outcomes.append((outcome, [page.read_text() for page in Path().glob("page.html")]))
    assert outcomes[0] == outcomes[1] and '"is_watermarked": true' in outcomes[0][0][1]
    assert multiprocessing.active_children() == []


def test_only_a_large_input_gets_workers_unasked(cli, model_folder, rows, monkeypatch):
    def note_process(*arguments, **options):
        Path(f"{os.getpid()}.pid").touch()
        return verdicts(*arguments, **options)

    verdicts, source = pipeline.verdicts, rows(1100)
    monkeypatch.setattr(pipeline, "verdicts", note_process)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    for least, expected in ((source.stat().st_size, 1), (1000, 3)):
        monkeypatch.setattr(workers, "_BYTES_PER_WORKER", least)
        assert cli("detect", "--tokenizer", model_folder, source)[0] == 0
        assert len(list(Path().glob("*.pid"))) == expected


@pytest.mark.parametrize(
    ("fault", "message"),
    [(lambda: os.kill(os.getpid(), signal.SIGKILL), "fewer --jobs"), (lambda: 1 / 0, "ZeroDivisionError")],
)
def test_a_fault_in_a_worker_stops_the_run_which_can_go_on(cli, model_folder, rows, monkeypatch, fault, message):
    command, verdicts = ["detect", "--tokenizer", model_folder, rows(600), "-o", "out.jsonl"], pipeline.verdicts
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "verdicts", lambda k, t, *a, **o: verdicts(k, t, *a, **o) if len(t) > 99 else fault())
        status, _, err = cli(*command, "--jobs", 2)
    assert status == 2 and message in err
    assert "Going on after 512" in cli(*command)[2]
    assert [row["row"] for row in parse_jsonl(Path("out.jsonl").read_text())] == list(range(1, 601))


def test_jobs_are_refused_with_a_model_and_below_one(cli, model_folder, rows):
    command = ["detect", "--tokenizer", model_folder, rows(1), "--jobs"]
    assert "Leave out --jobs" in cli(*command, 2, "--model", model_folder)[2]
    assert cli(*command, 0)[0] == 2


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.full
def test_no_worker_outlives_the_command(cli, model_folder, rows, number):
    cli("save", "saved", "--tokenizer", model_folder)
    command = ["-m", "hf_watermark", "detect", "--detector=saved", rows(60_000), "--json", "--jobs=3"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen([sys.executable, *command], start_new_session=True, **pipes) as process:
        process.stdout.readline()
        assert len(process.children()) == 3
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        # The pipes end only once the workers have gone too.
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode != 0


def pages(at_once):
    files = []
    for number in range(9):
        files.append(path := Path(f"{number}.{'txt' if number == 4 else 'pdf' if number == 6 else 'html'}"))
        path.write_text(f"<p>Page {number}. {'Filler. ' * 2000 * (number % 3)}</p>")
    return corpus.Corpus([(path.name, path) for path in files], Layout(), documents_at_once=at_once)


@pytest.mark.full
def test_documents_that_are_read_at_once_keep_their_order():
    assert list(pages(3)) == list(pages(1))


@pytest.mark.full
def test_a_reader_that_stops_does_not_wait_for_documents_that_hang(monkeypatch):
    def hang(*_):
        yield isolation._ask((print,), 600)

    def worker():
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        started.append(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"], **pipes))
        return started[-1]

    started = []
    monkeypatch.setattr(isolation, "_worker", worker)
    monkeypatch.setattr(corpus, "records_of", lambda name, *_: iter(["first"]) if name == "0.html" else hang())
    records = iter(pages(2))
    assert next(records) == "first"
    while len(started) < 2:
        time.sleep(0.01)
    records.close()
    assert [process.returncode for process in started] == [-signal.SIGKILL] * 2

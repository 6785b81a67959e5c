"""Each process parses only its share, and the results are those of one process. Threads stand in for processes."""

import gzip
import hashlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice

import pyarrow.parquet
import pytest

from hf_watermark.keys import Secret
from hf_watermark.tools.corpus import runner
from hf_watermark.tools.corpus import runner as processes
from hf_watermark.tools.corpus.runner import Job, RecordResult, run
from hf_watermark.tools.readers.corpus import Corpus, GroupedCorpus, open_corpus
from hf_watermark.tools.readers.records import Layout
from tests.helpers import write_jsonl

ROWS = [{"id": number, "text": f"Text {number} " * (1 + number % 7)} for number in range(200)]
LINES = "".join(json.dumps(row) + "\n" + "\n" * (row["id"] % 2) for row in ROWS)


class QuickSecret(Secret):
    def fingerprint(self, salt=None):
        return f"quick$00${hashlib.sha256(self.reveal()).hexdigest()}"


class InThreads:
    def __init__(self, rank, barrier, board):
        self.rank, self.size, self.leads, self._barrier, self._board = rank, len(board), rank == 0, barrier, board

    def gather(self, value):
        self._board[self.rank] = value
        self._barrier.wait()
        values = list(self._board)
        self._barrier.wait()
        return values

    def collect(self, values):
        return [value for part in self.gather(values) for value in part] * self.leads


ECHO = Job(lambda records, _: [RecordResult({"text": one.text}) for one in records], ["text"], {}, QuickSecret(b""), 8)


def results(corpus, size, output=None, limit=None):
    """Run a job that echoes its texts. With a `limit`, the leading process stops after so many results."""
    barrier, board = threading.Barrier(size, timeout=60), [None] * size

    def process(rank):
        with (
            suppress(threading.BrokenBarrierError),
            closing(run(ECHO, corpus, InThreads(rank, barrier, board), output, False)) as done,
        ):
            found = [one.result for one in islice(done, limit)]
            if limit:
                barrier.abort()
            return found

    with ThreadPoolExecutor(size) as pool:
        return next(iter(list(pool.map(process, range(size)))))


def write_parquet(path, **options):
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(ROWS), path, **options)


@pytest.fixture(params=["lines", "cut.gz", "groups", "one group", "damaged group", "table", "many files", "mixed"])
def corpus(request, tmp_path):
    (folder := tmp_path / "corpus").mkdir()
    kind = request.param
    if kind in ("lines", "mixed"):
        (folder / "b.jsonl").write_text(LINES.replace('"id": 50,', "broken"))
    if kind in ("cut.gz", "mixed"):
        (folder / "c.jsonl.gz").write_bytes(gzip.compress(LINES.encode())[:-300])
    if "group" in kind:
        write_parquet(path := folder / "a.parquet", row_group_size=200 if kind == "one group" else 30)
    if kind == "damaged group":
        at, content = pyarrow.parquet.read_metadata(path).row_group(3).column(1).data_page_offset, path.read_bytes()
        path.write_bytes(content[:at] + b"\xff" * 8 + content[at + 8 :])
    if kind in ("table", "mixed"):
        (folder / "d.csv").write_text("id,text\n" + "".join(f"{row['id']},{row['text']}\n" for row in ROWS))
    if kind in ("many files", "mixed"):
        for row in ROWS[:40]:
            (folder / f"a{row['id']}.txt").write_bytes(b"\x89PNG" if row["id"] == 9 else row["text"].encode())
    with open_corpus([str(folder)], Layout()) as opened:
        yield opened


@pytest.mark.parametrize("ahead", [1, 10**9])
def test_any_number_of_processes_gives_the_same_results(corpus, monkeypatch, ahead):
    monkeypatch.setattr(runner, "_CHARACTERS_AHEAD", ahead)
    alone = results(corpus, 1)
    assert len(alone) >= 40
    assert [results(corpus, size) for size in (2, 3, 7)] == [alone] * 3


@pytest.mark.parametrize("sizes", [(1, 3), (3, 1), (2, 3)])
def test_a_run_goes_on_with_another_number_of_processes(corpus, tmp_path, sizes):
    alone = results(corpus, 1, tmp_path / "alone.jsonl")
    for limit in (20, len(alone)):
        output = tmp_path / f"{limit}.jsonl"
        results(corpus, sizes[0], output, limit)
        assert output.with_suffix(".jsonl.resume").exists()
        assert results(corpus, sizes[1], output) == alone
        assert output.read_text() == (tmp_path / "alone.jsonl").read_text()


def test_groups_are_the_same_for_any_number_of_processes_and_after_a_stop(tmp_path):
    write_jsonl(tmp_path / "a.jsonl", (row | {"by": row["id"] % 37 or None} for row in ROWS))
    with open_corpus([str(tmp_path / "a.jsonl")], Layout(group_field="by")) as corpus:
        alone = results(groups := GroupedCorpus(corpus), 1)
        assert [row["id"] for row in alone if not row.get("error")] == list(range(1, 37))
        results(groups, 2, tmp_path / "out.jsonl", 20)
        assert results(groups, 3, tmp_path / "out.jsonl") == alone


def test_a_process_opens_only_its_own_small_files(tmp_path, monkeypatch):
    opened, format_of = [], Layout.format_of
    monkeypatch.setattr(Layout, "format_of", lambda *given: opened.append(1) or format_of(*given))
    for number in range(20):
        (tmp_path / f"{number}.txt").write_text("Words")
    with open_corpus([str(tmp_path)], Layout()) as corpus:
        assert (len(list(corpus.share(1, 4))), len(opened)) == (5, 5)


def error_of_all(jobs, corpora, output=None):
    """Run each process with its own job and corpus, and return the one error with which all must stop."""
    barrier, board = threading.Barrier(len(jobs), timeout=60), [None] * len(jobs)

    def process(rank):
        with pytest.raises(ValueError) as stop:
            list(run(jobs[rank], corpora[rank], InThreads(rank, barrier, board), output, False))
        return str(stop.value)

    with ThreadPoolExecutor(len(jobs)) as pool:
        (error,) = set(pool.map(process, range(len(jobs))))
    return error


@pytest.fixture
def two_files(tmp_path):
    files = [(name, write_jsonl(tmp_path / name, ROWS)) for name in ("a.jsonl", "b.jsonl")]
    return Corpus(files, Layout())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"secret": QuickSecret(b"other")}, "the key: one in process 0 and 1 more; another in process 2."),
        ({"settings": {"alpha": 0.01}}, "the setting alpha: none in process 0 and 1 more; 0.01 in process 2."),
    ],
)
def test_all_processes_stop_before_any_work_if_one_has_another_job(two_files, tmp_path, change, named):
    error = error_of_all([ECHO, ECHO, replace(ECHO, **change)], [two_files] * 3, tmp_path / "out.jsonl")
    assert error.splitlines()[1:] == [f"They differ in {named}"]
    assert list(tmp_path.glob("out*")) == []


def test_all_processes_stop_if_one_has_another_input(two_files, tmp_path):
    first, second = two_files.files
    edited = write_jsonl(tmp_path / "edited.jsonl", [*ROWS[1:], ROWS[0]])
    others = {
        "the file b.jsonl: one in process 0; another in process 1.": Corpus([first, ("b.jsonl", edited)], Layout()),
        "the file b.jsonl: one in process 0; none in process 1.": Corpus([first], Layout()),
        "the file a.jsonl": Corpus([first, second, first], Layout()),
        "The order of the input files": Corpus([second, first], Layout()),
        "the fields": Corpus([first, second], Layout("id")),
    }
    for named, other in others.items():
        assert named in error_of_all([ECHO] * 2, [two_files, other])


def test_a_process_of_another_version_is_named():
    class Beside(processes.Processes):
        def gather(self, value):
            return [value, value | {"the version of hf-watermark": "9.0"} if isinstance(value, dict) else value]

    with pytest.raises(ValueError, match=r"the version of hf-watermark: .* in process 0; 9\.0 in process 1"):
        processes.check_alike(Beside(0, 2), ECHO.secret, {}, {})


def test_a_run_that_gave_a_record_no_row_does_not_end_well(two_files, tmp_path):
    class Unshared(Corpus):
        def share(self, rank, size):
            return super().share(0, size)

    error = error_of_all([ECHO] * 2, [two_files, Unshared(two_files.files, Layout())], tmp_path / "out.jsonl")
    assert "read 400 records, but 200 rows were written" in error
    assert (tmp_path / "out.jsonl.resume").exists()


def test_a_file_that_grows_under_several_processes_is_named(two_files, tmp_path):
    def work(records, number):
        if number == 0:
            with (tmp_path / "b.jsonl").open("a") as file:
                file.write('{"text": "Late"}\n')
        return ECHO.work(records, number)

    assert "b.jsonl grew during the run" in error_of_all([replace(ECHO, work=work)] * 2, [two_files] * 2)

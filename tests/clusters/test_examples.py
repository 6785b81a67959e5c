"""The examples on the real engines, through `make test-clusters`. In each, a worker is killed in mid-run."""

import ipaddress
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from transformers import AutoTokenizer

from hf_watermark import Detector, Watermark
from tests.clusters import local
from tests.helpers import GPT2, KEY, words

# Spark's batches have 10,000 rows, and each worker is to get more than one.
ROWS = 24_000


@pytest.fixture(scope="module")
def detector():
    return Detector(Watermark(KEY), AutoTokenizer.from_pretrained(GPT2))


@pytest.fixture(scope="module")
def table(detector):
    """It starts with whole batches of nulls, from which no type could be inferred."""
    marked, plain = words(detector.tokenizer, 30, Watermark(KEY)), words(detector.tokenizer, 20, seed=1)
    texts = [None if row < 2000 else [f"{row}{marked}", f"{row}{plain}", None, ""][row % 4] for row in range(ROWS)]
    return pa.table({"id": range(ROWS), "text": texts})


@pytest.fixture
def of_workers(detector, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HF_WATERMARK_KEY", raising=False)
    detector.save_pretrained("saved")
    for folder in ("input", "notes"):
        Path(folder).mkdir()
    for half in range(2):
        pq.write_table(table.slice(half * ROWS // 2, ROWS // 2), f"input/{half}.parquet")
    Path("mark.key").write_text(KEY)
    paths = {"HF_WATERMARK_KEY_FILE": "mark.key", "WORKERS_NOTES": "notes"}
    startup = Path(__file__).with_name("startup")
    return {name: str(tmp_path / path) for name, path in paths.items()} | {"PYTHONPATH": str(startup)}


def finished(start, source):
    """Return the example's status and output. Meanwhile, no process of ours may listen beyond loopback."""
    process, deadline = start(*(Path(name).resolve() for name in ("saved", source, "output"))), time.monotonic() + 600
    try:
        while time.monotonic() < deadline:
            assert open_to_others() == []
            if (output := local.output_within(process, 2)) is not None:
                assert KEY not in output
                return process.returncode, output
        raise TimeoutError
    finally:
        local.stop(process)


def open_to_others():
    found = []
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            for connection in child.net_connections("tcp"):
                address = ipaddress.ip_address(connection.laddr.ip.removeprefix("::ffff:"))
                if connection.status == psutil.CONN_LISTEN and not address.is_loopback:
                    found.append((child.cmdline()[:3], connection.laddr))
    return found


def assert_whole(detector, table):
    assert Path("notes/killed").exists()
    assert len(list(Path("notes").glob("worker*"))) >= 2
    written, expected = pq.read_table("output").sort_by("id"), detector.detect_table(table)
    assert written.cast(expected.schema).equals(expected)
    assert written["is_watermarked"].to_pylist()[2000:2004] == [True, False, None, False]


@pytest.mark.parametrize("engine", [local.with_ray, local.with_spark])
def test_the_engine_repeats_a_killed_workers_rows(engine, detector, table, of_workers):
    with engine(of_workers) as start:
        status, output = finished(start, "input")
    assert status == 0, output[-5000:]
    assert_whole(detector, table)


def test_datasets_stops_when_a_worker_is_killed_and_the_next_run_has_every_row(detector, table, of_workers):
    with local.with_datasets(of_workers) as start:
        status, output = finished(start, "input/*")
        assert (status, Path("output").exists()) == (1, False), output[-5000:]
        status, output = finished(start, "input/*")
    assert status == 0, output[-5000:]
    assert f"{(ROWS - 2000) // 4} of {ROWS} flagged" in output
    assert_whole(detector, table)

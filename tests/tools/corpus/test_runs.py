import os
import re
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pytest
import torch.distributed.nn
from filelock import FileLock

from hf_watermark import Watermark
from hf_watermark.detection import pipeline
from hf_watermark.tools.corpus.runner import join_processes
from tests.helpers import KEY, launcher, parse_jsonl, python, words, write_jsonl


@pytest.fixture
def corpus(tokenizer, tmp_path):
    def make(count):
        texts = [words(tokenizer, 30, Watermark(KEY) if n < 3 else None, seed=n) for n in range(min(count, 50))]
        return write_jsonl(tmp_path / "corpus.jsonl", ({"id": n, "text": texts[n % 50]} for n in range(count)))

    return make


def test_results_keep_their_order_and_places_and_bad_records_get_a_line(cli, model_folder, corpus):
    Path("data/deep").mkdir(parents=True)
    Path("data/a.jsonl").write_text(corpus(5).read_text() + 'broken\n\n{"text": "No id."}\n')
    Path("data/deep/b.txt").write_text("A file.")
    Path("data/.hidden").write_bytes(b"\x00")
    status, out, err = cli(
        "detect", "--tokenizer", model_folder, "data", "--field", "text", "--output", "data/results.jsonl"
    )
    results = parse_jsonl(Path("data/results.jsonl").read_text())
    assert (status, out) == (1, "")
    assert [result["id"] for result in results] == [
        0,
        1,
        2,
        3,
        4,
        "data/a.jsonl:6",
        "data/a.jsonl:8",
        "data/deep/b.txt",
    ]
    assert "not valid JSON" in results[5]["error"]
    assert "data/a.jsonl, row 6" in err
    assert "3 of 7 texts flagged for a watermark.\n2 had no token to score." in err
    assert sorted(path.name for path in Path("data").glob("results*")) == ["results.jsonl"]


def test_an_output_is_replaced_only_when_asked_and_never_by_two_runs(cli, model_folder, corpus):
    command = ["detect", "--tokenizer", model_folder, corpus(2), "--output", "out.jsonl"]
    Path("out.jsonl").write_text("precious")
    assert "--overwrite" in cli(*command)[2]
    with FileLock("out.jsonl.lock"):
        assert "Another run" in cli(*command, "--overwrite")[2]
    assert Path("out.jsonl").read_text() == "precious"
    assert cli(*command, "--overwrite")[0] == 0


@pytest.mark.parametrize("ending", [".jsonl", ".csv"])
def test_a_stopped_run_goes_on_only_as_it_began(cli, model_folder, corpus, monkeypatch, ending):
    source, output = corpus(1200), Path(f"out{ending}")
    command = ["detect", "--tokenizer", model_folder, source, "--output"]
    summary = cli(*command, f"whole{ending}")[2]
    detect, batches = pipeline.verdicts, iter([True, False])
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "verdicts", lambda *a, **k: detect(*a, **k) if next(batches) else 1 / 0)
        assert cli(*command, output)[0] == 2
    part = output.read_bytes() + b'{"id": half a li'
    output.write_bytes(part)

    assert "other settings (alpha)" in cli(*command, output, "--alpha", 0.01)[2]
    with monkeypatch.context() as patch:
        patch.setenv("HF_WATERMARK_KEY", KEY + "2")
        assert "another key" in cli(*command, output)[2]
    corpus(1201)
    assert "another input" in cli(*command, output)[2]
    corpus(1200)
    assert output.read_bytes() == part
    assert KEY not in Path(f"{output}.resume").read_text()
    output.write_bytes(b"x" + part)
    assert "has changed" in cli(*command, output)[2]
    output.write_bytes(part)

    status, _, err = cli(*command, output)
    assert (status, err) == (0, "Going on after 512 records.\n" + summary)
    assert output.read_bytes() == Path(f"whole{ending}").read_bytes()


@pytest.mark.full
def test_a_killed_process_loses_and_doubles_nothing(cli, model_folder, corpus):
    cli("save", "saved", "--tokenizer", model_folder)
    command, output = ["detect", "--detector", "saved", corpus(20_000), "--output", "out.jsonl"], Path("out.jsonl")
    with subprocess.Popen([sys.executable, "-m", "hf_watermark", *command]) as process:
        while process.poll() is None and not (output.exists() and output.stat().st_size > 200_000):
            time.sleep(0.01)
        process.kill()
    assert "Going on after" in cli(*command)[2]
    assert [result["id"] for result in parse_jsonl(output.read_text())] == list(range(20_000))


def shares(done):
    return [int(count) for _, count in sorted(re.findall(r"Process (\d) of 2 did (\d+) records", done.stderr))]


@pytest.mark.parametrize(("name", "count"), [("torchrun", 1), ("torchrun", 1101), ("accelerate", 7)])
@pytest.mark.full
def test_two_processes_share_detection_and_agree_with_one(cli, model_folder, corpus, name, count):
    cli("save", "saved", "--tokenizer", model_folder)  # It starts without importing transformers.
    command = ["detect", "--detector", "saved", corpus(count), "--output"]
    assert shares(python(*launcher(name), "-m", "hf_watermark", *command, "two.jsonl")) == [
        count - count // 2,
        count // 2,
    ]
    cli(*command, "one.jsonl")
    assert Path("two.jsonl").read_text() == Path("one.jsonl").read_text()


@pytest.mark.full
def test_two_nodes_with_other_keys_and_inputs_both_stop_and_say_so(cli, model_folder, corpus):
    lines, launch, nodes = corpus(24).read_text().splitlines(keepends=True), launcher("accelerate"), []
    for rank, key in enumerate([KEY, KEY[::-1]]):
        Path(folder := f"node{rank}").mkdir()
        Path(folder, "texts.jsonl").write_text("".join(lines[: 24 - 6 * rank]))
        Path(folder, "mark.key").write_text(key)
        cli("save", f"{folder}/saved", "--tokenizer", model_folder, "--key-file", f"{folder}/mark.key")
        command = [sys.executable, *launch, "--num_machines", "2", "--machine_rank", str(rank), "-m", "hf_watermark"]
        command += ["detect", "--detector", "saved", "texts.jsonl", "--output", "out.jsonl"]
        options = {"cwd": folder, "env": os.environ | {"HF_WATERMARK_KEY": key}, "stderr": subprocess.PIPE}
        nodes.append(subprocess.Popen(command, **options, text=True))
    for node in nodes:
        with node:
            error = node.communicate(timeout=200)[1]
        assert node.returncode != 0
        assert "They differ in the key: one in process 0; another in process 1." in error
        assert "They differ in the file texts.jsonl" in error
        assert KEY not in error
    assert list(Path().glob("*/out*")) == []


@pytest.mark.parametrize("name", ["torchrun", "accelerate"])
@pytest.mark.full
def test_two_processes_share_generation(cli, model_folder, name):
    Path("prompts.txt").write_text("Hello\n" * 5)
    command = ["generate", "--model", model_folder, "--prompts", "prompts.txt", "--max-new-tokens", 50, "--seed", 0]
    assert shares(python(*launcher(name), "-m", "hf_watermark", *command, "--output", "texts.jsonl")) == [3, 2]
    texts = parse_jsonl(Path("texts.jsonl").read_text())
    assert [text["row"] for text in texts] == [1, 2, 3, 4, 5]
    assert len({text["text"] for text in texts}) == 5
    assert "5 of 5 texts flagged" in cli("detect", "--tokenizer", model_folder, "texts.jsonl")[2]


@pytest.mark.full
@pytest.mark.skipif(sys.platform != "linux", reason="reads the names of threads from /proc")
def test_no_thread_of_the_process_group_outlives_a_run(tmp_path):
    """One that does can abort the process as it ends."""
    (tmp_path / "run.py").write_text(
        "from pathlib import Path\n"
        "from hf_watermark.tools.corpus.runner import join_processes\n"
        "def has_gloo(): return any('gloo' in name.read_text() for name in Path('/proc/self/task').glob('*/comm'))\n"
        "with join_processes():\n"
        "    import torch.distributed.nn\n"
        "    assert has_gloo()\n"
        "print(has_gloo())\n"
    )
    assert (
        python(*launcher("torchrun"), tmp_path / "run.py", env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}).stdout.count(
            "False"
        )
        == 2
    )


def test_more_processes_than_gpus_share_them_and_wait_for_hours_over_gloo(monkeypatch):
    for name, value in {"WORLD_SIZE": "4", "RANK": "3", "LOCAL_RANK": "3"}.items():
        monkeypatch.setenv(name, value)
    group = dict.fromkeys(("init_process_group", "destroy_process_group"), mock.DEFAULT)
    with (
        mock.patch.multiple(
            torch.cuda, is_available=lambda: True, device_count=lambda: 2, set_device=mock.DEFAULT
        ) as cuda,
        mock.patch.multiple(torch.distributed, get_rank=lambda: 3, **group) as joined,
        join_processes() as processes,
    ):
        assert (processes.rank, processes.size, processes.device) == (3, 4, "cuda:1")
    cuda["set_device"].assert_called_once_with("cuda:1")
    call = joined["init_process_group"].call_args
    assert call.args == ("gloo",) and call.kwargs["timeout"].total_seconds() > 10 * 3600

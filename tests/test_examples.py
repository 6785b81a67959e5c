import runpy
from pathlib import Path

import pytest

from tests.helpers import GENERATED, ROOT, launcher, parse_jsonl, python, small_batches, tiny_model

EXAMPLES = ROOT / "examples"
pytestmark = pytest.mark.full


@pytest.fixture
def example(capsys, monkeypatch):
    """Run an example in this process, and return what it printed."""

    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_the_demo_shows_both_verdicts(example, monkeypatch):
    monkeypatch.setattr("hf_watermark.generate_key", lambda: GENERATED)
    marked, plain = example("demo.py").split("Plain text:")
    assert "=> Watermark found" in marked
    assert "=> No watermark found" in plain


def test_texts_from_two_processes_are_found_in_a_corpus(example, model_folder, tmp_path):
    prompts = ["One", "Two", "Three"]
    texts = python(*launcher("torchrun"), EXAMPLES / "multi_gpu_generation.py", model_folder, *prompts).stdout
    assert [line["prompt"] for line in parse_jsonl(texts)] == prompts
    Path(tmp_path / "texts.jsonl").write_text(texts)
    assert "3 of 3 flagged" in example("corpus_detection.py", model_folder, tmp_path / "texts.jsonl")


def test_continuous_batching(example, model_folder):
    small_batches()
    printed = example("continuous_batching.py", model_folder, "One", "Two")
    assert printed.count("is_watermarked=True") == 2


def test_the_hub_round_trip(example, model_folder, hub):
    assert "is_watermarked=True" in example("hub_round_trip.py", model_folder, "team/detector")
    assert hub.repos["team/detector"]["private"]


def test_tensor_parallelism(tokenizer, tmp_path):
    small_batches()
    tiny_model("llama", vocab_size=50_258, eos_token_id=50_257).save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    printed = python(*launcher("torchrun"), EXAMPLES / "tensor_parallel.py", tmp_path, "One").stdout
    assert printed.count("is_watermarked=True") == 1

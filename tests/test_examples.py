from pathlib import Path

from tests.helpers import ROOT, launcher, parse_jsonl, python, small_batches

EXAMPLES = ROOT / "examples"


def test_the_demo_shows_both_verdicts():
    marked, plain = python(EXAMPLES / "demo.py").stdout.split("Plain text:")
    assert "=> Watermark found" in marked
    assert "(p = " in plain  # Its key is random, so it is flagged once in a thousand runs.


def test_texts_from_two_processes_are_found_in_a_corpus(model_folder, tmp_path):
    prompts = ["One", "Two", "Three"]
    texts = python(*launcher("torchrun"), EXAMPLES / "multi_gpu_generation.py", model_folder, *prompts).stdout
    assert [line["prompt"] for line in parse_jsonl(texts)] == prompts
    Path(tmp_path / "texts.jsonl").write_text(texts)
    assert "3 of 3 flagged" in python(EXAMPLES / "corpus_detection.py", model_folder, tmp_path / "texts.jsonl").stdout


def test_continuous_batching(model_folder):
    small_batches()
    printed = python(EXAMPLES / "continuous_batching.py", model_folder, "One", "Two").stdout
    assert printed.count("is_watermarked=True") == 2


def test_the_hub_round_trip(model_folder, hub):
    assert "is_watermarked=True" in python(EXAMPLES / "hub_round_trip.py", model_folder, "team/detector").stdout
    assert hub.repos["team/detector"]["private"]

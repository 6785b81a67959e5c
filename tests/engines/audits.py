"""Runs `hf-watermark audit` against a real server. Its model is small and random, so that requests are quick."""

import json

import pytest

from hf_watermark.tools.cli.app import main
from tests.helpers import tiny_model

COLD = ("temperature 0", "temperature nearly 0", "a tiny top-p")


def save_small_model(folder, tokenizer):
    """Its weights are large, so that even its greedy text does not repeat itself."""
    settings = {"vocab_size": len(tokenizer), "hidden_size": 64, "initializer_range": 0.4}
    model = tiny_model("llama", **settings, max_position_embeddings=512)
    model.generation_config.do_sample = True
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def audit(url, model, output, *options):
    """Return the exit status, the report, and each way round the mark with its outcome."""
    asking = ["--base-url", url, "--model", model, "--texts", 10, "--max-new-tokens", 100, "--min-tokens", 60]
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, ["audit", *asking, "--tokenizer", model, "--require", 0.9, "--output", output, *options])))
    report = json.loads((output / "audit.json").read_text())
    return stop.value.code, report, {row["name"]: row["outcome"] for row in report["bypasses"]}

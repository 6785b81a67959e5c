"""Runs `hf-watermark audit` against a real server."""

import json

import pytest

from hf_watermark.tools.cli.app import main

COLD = ("temperature 0", "temperature nearly 0", "a tiny top-p")
# How much of the mark these leave depends on the model.
MIDDLING = ("temperature 0.2", "top-p 0.1", "temperature 0.7 and top-p 0.3")


def audit(url, model, output, *options):
    """Return the exit status, the report, and each way round the mark with its outcome."""
    asking = ["--base-url", url, "--model", model, "--texts", 10, "--max-new-tokens", 85, "--min-tokens", 60]
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, ["audit", *asking, "--tokenizer", model, "--require", 0.9, "--output", output, *options])))
    report = json.loads((output / "audit.json").read_text())
    return stop.value.code, report, {row["name"]: row["outcome"] for row in report["bypasses"]}

"""False positives on human text for each context width: over all keys, and under the key that suits the texts best."""

import random
import sysconfig
from pathlib import Path

import numpy as np
import torch

from benchmarks.shared.answers import tokenizer_of
from benchmarks.shared.common import MANUAL, SMALL, argument_parser, row, size
from hf_watermark import Detector
from hf_watermark.tools.audit.texts import our_config

WIDTHS = ("adaptive", 4, 2)
NUM_TEXTS, LENGTH, ALPHA = size(300, 3), 240, 0.001
FORM = """Support request
Customer name: {}
Company: {}
Order number: {}
Product concerned: {}
Date of purchase: {}
Please describe the problem: {}
Steps that you have already taken: {}
Preferred way to reach you: {}
I confirm that these details are correct, and agree that they may be stored until my request has been answered."""


def code():
    """The start of each module of Python's standard library that is long enough, after its first 2,000 characters."""
    sources = (path.read_text(errors="replace") for path in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")))
    return [
        source[start : start + 1500] for source in sources for start in range(2000, min(len(source) - 1500, 6000), 1500)
    ]


def forms():
    """The values are numbers, and runs of words from Python's manual."""
    generator, words = random.Random(0), MANUAL.split()

    def run(length):
        return " ".join(words[(start := generator.randrange(len(words) - length)) : start + length])

    def values():
        day = f"{generator.randint(1, 28)}/{generator.randint(1, 12)}/2025"
        return run(2), run(2), generator.randrange(10**7), run(3), day, run(30), run(15), run(2)

    return [FORM.format(*values()) for _ in range(NUM_TEXTS)]


def flagged_by_key(width, num_keys, texts, ignore=()):
    """Return the share of the texts that each key flags."""
    tokenizer = tokenizer_of(SMALL)
    batch = tokenizer(texts[:NUM_TEXTS], padding=True, truncation=True, max_length=LENGTH, return_tensors="pt")
    watermarks = (our_config(seed, "gumbel", width) for seed in range(num_keys))
    detectors = (Detector(watermark, tokenizer, "optimal", ignore=ignore) for watermark in watermarks)
    results = (detector.detect_ids(batch["input_ids"], batch["attention_mask"]) for detector in detectors)
    return torch.stack([result.p_value <= ALPHA for result in results]).double().mean(-1).numpy()


def flagged_long_texts(width, num_keys):
    """Return the share of pairs of a key and 8,000 characters of the manual that `analyze` flags at α = 0.05."""
    texts = [MANUAL[start : start + 8000] for start in range(0, size(40_000, 1), 8000)]
    watermarks = (our_config(seed, "gumbel", width) for seed in range(num_keys // 2))
    detectors = (Detector(watermark, tokenizer_of(SMALL), alpha=0.05, repair=False) for watermark in watermarks)
    return np.mean([[result.is_watermarked for result in detector.analyze(texts)] for detector in detectors])


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("news", type=Path, nargs="?", help="a text file with a news article on each line")
    parser.add_argument("--keys", type=int, default=size(500, 2))
    news, num_keys = (given := parser.parse_args()).news, given.keys
    kinds = {"news": (news.read_text(errors="replace").splitlines(),)} if news else {}
    kinds |= {"code": (code(),), "forms": (forms(),), "forms, their wording ignored": (forms(), FORM.split("{}"))}
    row("text", *WIDTHS)
    for kind, arguments in kinds.items():
        by_width = (flagged_by_key(width, num_keys, *arguments) for width in WIDTHS)
        row(
            kind,
            *(
                f"{shares.mean():.3%} ± {1.96 * shares.std() / np.sqrt(num_keys):.3%} / {shares.max():.1%}"
                for shares in by_width
            ),
        )
    row(
        "long texts with their passages, at α = 0.05",
        *(f"{flagged_long_texts(width, num_keys):.1%}" for width in WIDTHS),
    )

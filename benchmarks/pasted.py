"""How much evidence chat answers keep when they are pasted with a gutter, as subtitles, or after rendering."""

import math
import sys
from pathlib import Path

import numpy as np
from answers import MARKS, answers, tokenizer_of
from common import LARGE, argument_parser, row

from hf_watermark import Detector
from hf_watermark.evaluation.prompts import REQUESTS_BY_KIND

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.damage import GUTTERS, RENDERED, SUBTITLES

LEAST_EVIDENCE = 3


def marked(half):
    """Return 96 answers with a detector for each. Lists hold most of a model's Markdown."""
    prompts = REQUESTS_BY_KIND["list"][half::2] * 6 + REQUESTS_BY_KIND["fact"][half::2] * 2
    texts = answers(LARGE, prompts, 0.7, "gumbel, many keys", half, 240).texts(LARGE)
    return texts, [Detector(mark, tokenizer_of(LARGE)) for mark in MARKS["gumbel, many keys"](half)]


def evidence(detectors, texts):
    pairs = zip(detectors, texts, strict=True)
    return np.array([-detector.detect(text).log_p_value / math.log(10) for detector, text in pairs])


def without_repair(detector):
    return Detector(detector.watermark, detector.tokenizer, repair=False)


def main():
    argument_parser(__doc__).parse_args()
    # The guesses at Markdown were chosen on the other half.
    texts, detectors = marked(1)
    plain = list(map(without_repair, detectors))
    whole = evidence(plain, texts)
    row("found / share of the evidence", "answers", "as given", "repaired")
    for name, damage in ({"none": str} | GUTTERS | SUBTITLES | RENDERED).items():
        damaged = list(map(damage, texts))
        cells = (evidence(tested, damaged) for tested in (plain, detectors))
        row(name, len(texts), *(f"{(kept >= LEAST_EVIDENCE).sum()} / {kept.sum() / whole.sum():.1%}" for kept in cells))


if __name__ == "__main__":
    main()

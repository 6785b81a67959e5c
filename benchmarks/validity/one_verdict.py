"""What it costs to share α between a whole text and its passages, and the false alarms of that one verdict."""

import numpy as np

from benchmarks.shared.answers import HELD_OUT, MARKS, answers, tokenizer_of
from benchmarks.shared.common import LARGE, MANUAL, SCHEMES, argument_parser, row, share_flagged, size
from hf_watermark import Detector
from hf_watermark.detection import pipeline

SHARES = {"the whole alone": pipeline.WHOLE, "the default": pipeline.COMBINED, "half each": (0.5, 0.5)}
TEMPERATURES, LENGTHS = size((0.2, 0.7, 1.0), (0.7,)), size((50, 100, 160), (8,))
HUMAN = " ".join(MANUAL.split())
tokenizer = tokenizer_of(LARGE)


def are_found(config, texts, shares):
    verdicts = pipeline.verdicts(Detector(config, tokenizer).__wrapped__, texts, [None] * len(texts), shares)
    return [verdict.whole.is_watermarked or bool(verdict.spans) for verdict in verdicts]


def found():
    alone, pasted = ({name: [] for name in SHARES} for _ in range(2))
    for temperature in TEMPERATURES:
        seed = int(10 * temperature)
        config, written = MARKS["gumbel"](seed), answers(LARGE, HELD_OUT, temperature, "gumbel", seed)
        cut = [text for length in LENGTHS for text in written.texts(LARGE, length)]
        hidden = [f"{HUMAN[3000 * n :][:12_000]} {text}" for n, text in enumerate(written.texts(LARGE))]
        for name, shares in SHARES.items():
            alone[name] += are_found(config, cut, shares)
            pasted[name] += are_found(config, hidden, shares)
    row("found", "texts", *SHARES)
    for name, columns in {"answers": alone, "pasted after 12,000 characters": pasted}.items():
        row(name, len(columns["the default"]), *(f"{np.mean(column):.1%}" for column in columns.values()))


def false_alarms():
    """Pieces of Python's manual, which people wrote, of 400 to 4,000 characters."""
    texts = [HUMAN[3000 * n :][: 400 * (1 + n % 10)] for n in range(size(100, 2))]
    row("scheme", "pairs of text and key", *(f"α = {alpha}" for alpha in (0.05, 0.01, 0.001)))
    for scheme in SCHEMES:
        # Passages are reported only up to the detector's α, so it has the largest.
        detectors = (Detector(MARKS[scheme](seed), tokenizer, alpha=0.05) for seed in range(1000, size(1200, 1002)))
        log_p = [analysis.log_p_value for detector in detectors for analysis in detector.analyze(texts)]
        row(scheme, f"{len(log_p):,}", *(share_flagged(log_p, alpha) for alpha in (0.05, 0.01, 0.001)))


if __name__ == "__main__":
    argument_parser(__doc__).parse_args()
    found()
    false_alarms()

"""How much evidence chat answers keep when they are pasted with a gutter, as subtitles, or after rendering."""

import itertools
import math

import numpy as np

from benchmarks.shared.answers import MARKS, answers, tokenizer_of
from benchmarks.shared.common import LARGE, MANUAL, argument_parser, row, share_flagged, size
from hf_watermark import Detector
from hf_watermark.tools.audit.texts import our_config
from tests.damage import GUTTERS, RENDERED, SUBTITLES

LEAST_EVIDENCE = 3
# Lists hold most of a model's Markdown. The repairs were chosen on answers to other requests, those of `evaluate`.
REQUESTS = """Give me tips for learning a language as an adult.
What are the pros and cons of working from home?
List the things to check before buying a used car.
How do I prepare for a job interview?
Suggest some hobbies for a rainy autumn.
What are good ways to reduce food waste?
Give me a checklist for hosting a dinner party.
Which houseplants are easy to keep, and why?
How can I make my passwords safer?
List some board games for a family, with a word on each.
What should I know before my first marathon?
Give me steps for painting a bedroom.
What are the main kinds of renewable energy?
How can a small shop attract more customers?
Suggest gifts for a retired teacher.
What makes a good public speech?
List the benefits of cycling to work.
How do I start a vegetable garden?
How does a refrigerator work?
Why do leaves change colour in autumn?
What caused the fall of the Roman Empire?
How do bees make honey?
What is inflation, and what drives it?
Why do we have leap years?""".splitlines()


def marked():
    """Return 96 answers, with a detector for each."""
    texts = answers(LARGE, REQUESTS * 4, 0.7, "gumbel, many keys", 2, 240).texts(LARGE)
    return texts, [Detector(mark, tokenizer_of(LARGE), "optimal") for mark in MARKS["gumbel, many keys"](2)]


def evidence(detectors, texts):
    pairs = zip(detectors, texts, strict=True)
    return np.array([-detector.detect(text).log_p_value / math.log(10) for detector, text in pairs])


def without_repair(detector):
    return Detector(detector.watermark, detector.tokenizer, detector.rule, repair=False)


def cell(kept, whole, has_bold):
    of_bold = kept[has_bold].sum() / whole[has_bold].sum() if has_bold.any() else math.nan
    return f"{(kept >= LEAST_EVIDENCE).sum()} / {kept.sum() / whole.sum():.1%}; {of_bold:.0%}"


def main():
    argument_parser(__doc__).parse_args()
    texts, detectors = marked()
    plain = list(map(without_repair, detectors))
    whole = evidence(plain, texts)
    has_bold = np.array(["**" in text for text in texts])
    row(
        f"of {len(texts)}, found / share of the evidence; of {has_bold.sum()} with bold, that share",
        "as given",
        "repaired",
    )
    for name, damage in ({"none": str} | GUTTERS | SUBTITLES | RENDERED).items():
        damaged = list(map(damage, texts))
        cells = (evidence(tested, damaged) for tested in (plain, detectors))
        row(name, *(cell(kept, whole, has_bold) for kept in cells))
    validity()


def validity():
    """Human text is given a list with lead-ins, so that each guess at Markdown is tried on it."""
    words, texts = MANUAL.split(), []
    for number, damage in zip(range(52), itertools.cycle((GUTTERS | SUBTITLES | RENDERED).values())):
        items = (words[start : start + 25] for start in range(600 * number, 600 * number + 125, 25))
        lines = (f"{n}. **{' '.join(item[:2]).title()}**: {' '.join(item[2:])}" for n, item in enumerate(items, 1))
        texts.append(damage("\n\n".join(lines)))
    detectors = (Detector(our_config(-1 - key, "gumbel", 4), tokenizer_of(LARGE)) for key in range(size(400, 2)))
    log_p = [result.log_p_value for detector in detectors for result in detector.detect(texts)]
    row(f"{len(log_p):,} pairs", *(share_flagged(log_p, alpha) for alpha in (0.05, 0.01, 0.001)))


if __name__ == "__main__":
    main()

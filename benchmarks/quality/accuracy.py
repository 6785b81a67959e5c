"""Whether marking changes the share of right answers, on questions of arithmetic that a program can check."""

import random
import re

import numpy as np
from scipy import stats

from benchmarks.shared.answers import answers
from benchmarks.shared.common import LARGE, argument_parser, row, share_with_interval, size

BATCHES, BATCH_SIZE, LENGTH = size((3, 96, 40), (1, 4, 8))


def question(generator):
    """Return a question and its answer, which is none of the numbers in it."""
    large, small, factor = generator.randint(41, 99), generator.randint(13, 19), generator.randint(3, 9)
    return generator.choice(
        [
            (f"What is {large} plus {small}?", large + small),
            (f"What is {small} times {factor}?", small * factor),
            (f"A shelf holds {large} books, and {small} are taken away. How many are left?", large - small),
            (f"There are {factor} boxes with {small} eggs in each. How many eggs are there?", small * factor),
        ]
    )


def is_right(mark):
    """An answer is right if it holds the right number."""
    for seed in range(BATCHES):
        generator = random.Random(seed)
        questions, truths = zip(*(question(generator) for _ in range(BATCH_SIZE)), strict=True)
        prompts = [f"{one} Answer in one sentence." for one in questions]
        texts = answers(LARGE, prompts, 0.7, mark, 200 + seed, LENGTH).texts(LARGE)
        yield from (str(truth) in re.findall(r"\d+", text) for text, truth in zip(texts, truths, strict=True))


if __name__ == "__main__":
    argument_parser(__doc__).parse_args()
    right = {mark: np.array([*is_right(mark)], float) for mark in ("none", "gumbel, many keys", "inverse, many keys")}
    row("mark", "right", "less unmarked, in points")
    for mark, own in right.items():
        interval = stats.ttest_rel(own, right["none"]).confidence_interval()
        difference = (
            f"{100 * (own - right['none']).mean():+.1f} [{100 * interval.low:+.1f}, {100 * interval.high:+.1f}]"
        )
        row(mark, "{:.1%} [{:.1%}, {:.1%}]".format(*share_with_interval(own > 0)), difference * (mark != "none"))

"""How much of each mark is found after words are deleted or replaced, and after cutting, pasting and rewriting."""

import math
import random

import numpy as np

from benchmarks.shared.answers import tokenizer_of
from benchmarks.shared.common import MANUAL, chosen_sections, row, size
from benchmarks.shared.edited_answers import (
    HELD_OUT,
    WRITER,
    deleted,
    evidence,
    marked_answers,
    pasted,
    replaced,
    second_half,
)
from benchmarks.shared.rewrites import NUM_REWRITTEN, likeness, paraphrased, translated_and_back

MARKS = ("adaptive", 4, 2, "green-list", "synthid")
ALPHA, NUM_EDITS = 0.001, size(10, 1)
LONG_DOCUMENT = tokenizer_of(WRITER).decode(tokenizer_of(WRITER).encode(MANUAL, verbose=False)[: size(30_000, 50)])
# Each edit, how often it is made to an answer, and the detector's method that a user would call.
EDITS = {
    "as written": (lambda text, *_: text, 1, "detect"),
    "30% of the words deleted": (deleted, NUM_EDITS, "detect"),
    "30% replaced": (replaced, NUM_EDITS, "detect"),
    "the second half alone": (second_half, 1, "detect"),
    "pasted after 3,000 other tokens": (pasted, size(3, 1), "analyze"),
    "pasted after 30,000 tokens of Python's manual": (lambda text, *_: f"{LONG_DOCUMENT}\n\n{text}", 1, "analyze"),
}


def texts_of(mark):
    return marked_answers(mark, HELD_OUT).texts(WRITER)


def summary(by_answer):
    """Return the share found with its interval over answers, and the mean, of −log₁₀ p `(answers, versions)`."""
    if not len(by_answer):
        return "none counts"
    found = (by_answer >= -math.log10(ALPHA)).mean(-1)
    return "{:.0%} [{:.0%}, {:.0%}] / {:.1f}".format(found.mean(), *interval(found), by_answer.mean())


def interval(shares):
    """Wilson's, as if each answer were one trial. That is too wide where an answer's versions differ."""
    count, share, z = len(shares), shares.mean(), 1.96
    spread = z * math.sqrt(share * (1 - share) / count + z**2 / (4 * count**2))
    return ((share + z**2 / (2 * count) + sign * spread) / (1 + z**2 / count) for sign in (-1, 1))


def edits():
    row("text", *MARKS)
    for name, (edit, repeats, method) in EDITS.items():
        cells, generator = [], random.Random(0)
        for mark in MARKS:
            # Another width has another key, so its answers are unmarked text to this mark.
            texts, others = texts_of(mark), texts_of(2 if mark == 4 else 4)
            versions = [
                [edit(text, others[:number] + others[number + 1 :], generator) for _ in range(repeats)]
                for number, text in enumerate(texts)
            ]
            cells.append(summary(evidence(mark, versions, method)))
        row(name, *cells)


def rewrites():
    row("rewrite", *MARKS, "rewrites that count", "their similarity", "length", "copied")
    for rewrite in (paraphrased, translated_and_back):
        cells, checks = [], []
        for mark in MARKS:
            rewritten = rewrite(texts := texts_of(mark)[:NUM_REWRITTEN])
            checks.append(check := likeness(texts, rewritten))
            cells.append(summary(evidence(mark, [[text] for text in rewritten])[check.counts]))
        counts = np.concatenate([check.counts for check in checks])
        medians = (
            f"{np.median(np.concatenate(column)[counts] if counts.any() else 0):.2f}"
            for column in zip(*checks, strict=True)
        )
        row(rewrite.__name__.replace("_", " "), *cells, f"{counts.sum()} of {len(counts)}", *medians)


if __name__ == "__main__":
    for section in chosen_sections(__doc__, sections := {"edits": edits, "rewrites": rewrites}):
        sections[section]()

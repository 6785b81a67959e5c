"""Rules for choosing a context's width, compared on the same answers and the same edits.

Marking does not change the distribution of texts, so any answer can stand for one under any rule. Given an answer, the
Gumbel-max pivot of a token of probability P is U^P. This draws such pivots, and finds those that an edit leaves.
"""

import functools
import itertools
import math
import random
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks.shared.answers import tokenizer_of
from benchmarks.shared.common import QUICK, chosen_sections, row, size
from benchmarks.shared.edited_answers import (
    FOR_CHOOSING,
    HELD_OUT,
    LENGTH,
    WRITER,
    deleted,
    marked_answers,
    pasted,
    replaced,
    second_half,
)
from benchmarks.shared.rewrites import NUM_REWRITTEN, likeness, paraphrased, translated_and_back
from hf_watermark import score_pivots

LONGEST, VARIETY, ALPHA = 4, 0.04, 0.001
NUM_EDITS, NUM_DRAWS = size((4, 25), (1, 2))
OUR_MARKS = ("adaptive", 4, 2)
# About what the search for a passage costs in a text of this length.
SEARCH_COST = 300


class ContextRule(NamedTuple):
    """The first width is the least at which the product of the ids, each plus 1, reaches 2^`bits`.

    Attributes:
        widths: those that are tried in turn, from the first width on, until one gives a context that is new.
        bits_each: are added to `bits` for each token after the first.
        counts_use_only: a context is new until it has been used. Else it is new only where it first occurs.
    """

    widths: tuple[int, ...]
    bits: float = 0
    bits_each: float = 0
    counts_use_only: bool = False

    def contexts(self, ids):
        """Return the context of each position that has one."""
        used, occurred = {}, set()
        for place in range(1, len(ids)):
            suffixes = [tuple(ids[place - width : place]) for width in range(1, min(place, LONGEST) + 1)]
            old = used if self.counts_use_only else occurred
            usable = (suffix for suffix in suffixes if len(suffix) in self.widths and suffix not in old)
            if place >= LONGEST and (context := next(filter(self._is_rare, usable), None)):
                used[context] = place
            occurred.update(suffixes)
        return used

    def _is_rare(self, suffix):
        if len(suffix) == LONGEST or math.prod(id_ + 1 for id_ in suffix) >= 2 ** (
            self.bits + self.bits_each * (len(suffix) - 1)
        ):
            return True
        return len(suffix) > 1 and self._is_rare(suffix[1:])


ALL = (1, 2, 3, 4)
RULES = {
    "width 4": ContextRule((4,)),
    "width 2": ContextRule((2,)),
    "the shortest new context": ContextRule(ALL),
    "the same, from width 2": ContextRule((2, 3, 4)),
    **{f"rare by {bits} bits": ContextRule(ALL, bits) for bits in (10, 12, 15)},
    **{
        f"rare by {bits} bits, and {more} for each further token": ContextRule(ALL, bits, more)
        for bits, more in ((9, 7), (10, 4), (12, 5))
    },
    "adaptive: rare by 10 bits, and 6 for each further token": (ADAPTIVE := ContextRule(ALL, 10, 6)),
    "the same, but new until it has been used": ContextRule(ALL, 10, 6, counts_use_only=True),
}
EDITS = {"as written": lambda text, *_: text, "deleted": deleted, "replaced": replaced, "second half": second_half}


class Answer(NamedTuple):
    """Its `ids`, and at each step the probability of each token that could be drawn."""

    ids: list[int]
    probabilities: list[dict[int, float]]


def answers_of(marks, requests):
    for mark in marks:
        for ids, mask, tokens, chances in zip(*marked_answers(mark, requests), strict=True):
            steps = zip(tokens[mask].tolist(), chances[mask].tolist(), strict=True)
            yield Answer(ids[mask].tolist(), [dict(zip(*step, strict=True)) for step in steps])


def pivots_after(rule, answer, edited, generator, start=0):
    """Return `(draws, scored tokens)`: the pivots that a detector finds in the ids `edited`, from `start` on."""
    marked, chances, has_won = rule.contexts(answer.ids), [], []
    for context, place in rule.contexts(edited).items():
        if place >= start:
            step = marked.get(context)
            chances.append(0.0 if step is None else answer.probabilities[step].get(edited[place], 0.0))
            has_won.append(step is not None and answer.ids[step] == edited[place])
    uniforms, others = generator.random((2, NUM_DRAWS, len(chances)))
    # A token that lost has a uniform below the one with which it would have won.
    as_marked = uniforms ** np.array(chances) * np.where(has_won, 1.0, others)
    fresh = generator.normal(size=as_marked.shape)
    return special.ndtr(
        math.sqrt(1 - VARIETY) * special.ndtri(as_marked.clip(max=1 - 1e-15)) + math.sqrt(VARIETY) * fresh
    )


def stacked(pivots):
    """Return the draws of all versions as one padded array `(texts, tokens)`, and each one's number of tokens."""
    counts = np.repeat([part.shape[1] for part in pivots], NUM_DRAWS)
    margins = ([(0, 0), (0, counts.max(initial=1) - part.shape[1])] for part in pivots)
    return np.concatenate([np.pad(*pair, constant_values=0.5) for pair in zip(pivots, margins, strict=True)]), counts


def evidence_of(pivots):
    """Return −log₁₀ p `(versions, draws)` under the optimal rule."""
    padded, counts = stacked(pivots)
    log_p = score_pivots(padded, mask=np.arange(padded.shape[1]) < counts[:, None]).log_p_value.numpy()
    return -log_p.reshape(-1, NUM_DRAWS) / math.log(10)


@functools.cache
def ids_of(text):
    return tokenizer_of(WRITER)(text, verbose=False)["input_ids"]


def versions(answers):
    """Return for each kind of edit a list of (answer, edited ids, the place from which they count), by answer."""
    texts, generator = tokenizer_of(WRITER).batch_decode([answer.ids for answer in answers]), random.Random(0)
    found = {name: [] for name in (*EDITS, "pasted")}
    for answer, text in zip(answers, texts, strict=True):
        others = [other for other in texts if other is not text]
        for name, edit in EDITS.items():
            found[name] += [(answer, ids_of(edit(text, others, generator)), 0) for _ in range(NUM_EDITS)]
        within = ids_of(pasted(text, others, generator))
        found["pasted"].append((answer, within, len(within) - len(ids_of(text))))
    return found


def rewritten_versions(rewrite):
    """The same for the rewrites that count."""
    for mark in OUR_MARKS:
        texts = marked_answers(mark, HELD_OUT).texts(WRITER)[:NUM_REWRITTEN]
        rewritten = rewrite(texts)
        rows = zip(answers_of([mark], HELD_OUT), rewritten, likeness(texts, rewritten).counts, strict=False)
        yield from ((answer, ids_of(text), 0) for answer, text, counts in rows if counts or QUICK)


def drawn_pivots(rule, of_edit):
    generator = np.random.default_rng(0)
    return [pivots_after(rule, answer, ids, generator, start) for answer, ids, start in of_edit]


def is_found(evidence, edit):
    return evidence - math.log10(SEARCH_COST if edit == "pasted" else 1) >= -math.log10(ALPHA)


def shared_share(rule, answers):
    """Return the share of contexts that another answer has too. A forger learns from those."""
    counts = np.array([*Counter(context for answer in answers for context in rule.contexts(answer.ids)).values()])
    return counts[counts > 1].sum() / max(counts.sum(), 1)


def choosing():
    """Every rule, on the answers that the choice was made on."""
    edited = versions(answers := list(answers_of([4], FOR_CHOOSING)))
    row("rule", *edited, "shared")
    for name, rule in RULES.items():
        found = (is_found(evidence_of(drawn_pivots(rule, of_edit)), edit) for edit, of_edit in edited.items())
        row(name, *(f"{of_edit.mean():.0%}" for of_edit in found), f"{shared_share(rule, answers):.0%}")


def held_out():
    """The chosen rule beside two widths, on other answers. The intervals are a bootstrap's, over answers."""
    edited = versions(list(answers_of(OUR_MARKS, HELD_OUT)))
    edited |= {rewrite.__name__: list(rewritten_versions(rewrite)) for rewrite in (paraphrased, translated_and_back)}
    row("text", "adaptive", 4, 2, "adaptive / width 4", "adaptive / width 2")
    for edit, of_edit in edited.items():
        num_answers = len({id(answer) for answer, *_ in of_edit})
        rules = ADAPTIVE, RULES["width 4"], RULES["width 2"]
        evidence = np.stack([evidence_of(drawn_pivots(rule, of_edit)).reshape(num_answers, -1) for rule in rules])
        if edit == "as written":
            row(
                "as written, the mean of −log₁₀ p",
                *(f"{mean:.1f}" for mean in evidence.mean((1, 2))),
                *ratios(evidence),
            )
        found = is_found(evidence, edit)
        row(edit, *(f"{share:.0%}" for share in found.mean((1, 2))), *ratios(found))


def ratios(by_rule):
    """Return the first rule's mean over each other's, from `(rules, answers, draws)`."""
    by_answer = by_rule.mean(-1) + 1e-9
    resampled = by_answer[:, np.random.default_rng(0).integers(by_answer.shape[1], size=(2000, by_answer.shape[1]))]
    means, of_samples = by_answer.mean(-1), resampled.mean(-1)
    for other in (1, 2):
        low, high = np.quantile(of_samples[0] / of_samples[other], [0.025, 0.975])
        yield f"{means[0] / means[other]:.2f} [{low:.2f}, {high:.2f}]"


def runs():
    """Whether a rule gains by knowing that edits leave runs of marked tokens.

    It is the likelihood ratio of a hidden Markov chain over "marked" and "spoilt". The same model without memory is
    beside it. Their thresholds are simulated, so neither pays for a p-value that is safe.
    """
    certainties = [
        step[id_] for answer in answers_of([4], FOR_CHOOSING) for id_, step in zip(*answer, strict=True) if id_ in step
    ]
    certainties, logits = np.clip(certainties, 1e-4, 1), np.linspace(-12, 30, 2000)
    densities = [np.mean(pivot ** (1 / certainties - 1) / certainties) for pivot in special.expit(logits)]

    def log_ratios(pivots, stays, share=0.3):
        """Return the running sums `(texts, tokens)`. `stays` is the chance that a marked token follows a marked one."""
        chance, steps = np.full(len(pivots), share), []
        for density in np.interp(special.logit(pivots), logits, densities).T:
            steps.append(1 - chance + chance * density)
            was_marked = chance * density / steps[-1]
            chance = was_marked * stays + (1 - was_marked) * (1 - stays) * share / (1 - share)
        return np.log(steps).cumsum(0).T

    edited, longest = versions(list(answers_of(OUR_MARKS, HELD_OUT))), 2 * LENGTH
    unmarked = np.random.default_rng(1).random((size(50_000, 100), longest))
    thresholds = {stays: np.quantile(log_ratios(unmarked, stays), 1 - ALPHA, axis=0) for stays in (0.3, 0.7)}
    row("width", "text", "the optimal rule", "a rule for edits, without runs", "with runs")
    for (name, rule), edit in itertools.product({"adaptive": ADAPTIVE, 4: RULES["width 4"]}.items(), EDITS):
        pivots = drawn_pivots(rule, edited[edit])
        padded, counts = stacked(pivots)
        ends = np.arange(len(counts)), counts - 1
        found = [log_ratios(padded, stays)[ends] >= by_count[counts - 1] for stays, by_count in thresholds.items()]
        row(name, edit, *(f"{of_rule.mean():.1%}" for of_rule in (is_found(evidence_of(pivots), edit), *found)))


if __name__ == "__main__":
    for section in chosen_sections(__doc__, sections := {"choosing": choosing, "held-out": held_out, "runs": runs}):
        sections[section]()

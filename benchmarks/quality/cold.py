"""How much of cold text is found with pacing, and what that costs. It runs the code that the models write.

Pacing's numbers were chosen on the other half of the project's requests, and on sums of other seeds.
"""

from random import Random

import numpy as np

from benchmarks.shared import tasks
from benchmarks.shared.cold_answers import PACED, UNMARKED, Decoding, cold_answers
from benchmarks.shared.common import LARGE, LARGEST, chosen_sections, mean_with_interval, row, share_with_interval, size
from hf_watermark.settings import WatermarkOptions
from hf_watermark.tools.audit import edits

# −log₁₀ α.
THRESHOLD = 3
PROSE = {
    "essays and stories": tasks.held_out("essay", "story")[: size(None, 1)],
    "emails and letters": tasks.held_out("mail")[: size(None, 1)],
    "lists": tasks.held_out("list")[: size(None, 1)],
    "explanations": tasks.held_out("fact")[: size(None, 1)],
}
REQUESTS = [task.request for some in PROSE.values() for task in some]
KINDS = np.array([kind for kind, some in PROSE.items() for _ in some])
COLD = {call: Decoding(call) for call in ("greedy", "temperature 0.2", "top-p 0.1")}
ADAPTIVE = Decoding(context_width="adaptive")


def green_list(bias):
    return Decoding(is_marked=False, green_bias=bias)


DECODINGS = {
    "greedy, unmarked": UNMARKED,
    **{f"{call}, paced": decoding for call, decoding in COLD.items()},
    "temperature 0.5, not paced": Decoding("temperature 0.5", near_ties=None),
    **{f"greedy, green list with bias {bias}": green_list(bias) for bias in size((2.0, 3.0), (2.0,))},
}
# Only the smaller model gets these.
VARIANTS = {
    "greedy, inverse transform": Decoding(scheme="inverse"),
    "3 beams": Decoding("3 beams"),
    **{f"greedy, near-ties {ratio}": Decoding(near_ties=ratio) for ratio in size((0.05, 0.3), ())},
}
TASKS = {
    "sums": tasks.questions(size(144, 2)),
    "questions on a source": tasks.retrieval(size(48, 2)),
    "code": tasks.code()[: size(None, 2)],
    "sums, step by step": tasks.questions(size(96, 2), seed=3, manner="Think step by step."),
}


def prose(writer, decoding):
    return cold_answers(writer, REQUESTS, [decoding])[decoding]


def share(outcomes):
    return "{:.0%} [{:.0%}, {:.0%}]".format(*share_with_interval(outcomes)) if len(outcomes) else "none"


def difference(outcomes, others):
    """In percentage points, paired by request."""
    return "{:+.1f} [{:+.1f}, {:+.1f}]".format(*mean_with_interval(100 * (outcomes.astype(float) - others)))


def losses(written):
    """Return each answer's mean loss a token. A token beyond the recorded ones is given the least of those."""
    probabilities = written.probability_of(written.ids[..., None])[..., 0].maximum(written.probabilities[..., -1])
    return (-probabilities.log().where(written.mask, 0).sum(-1) / written.mask.sum(-1).clamp_min(1)).numpy()


def found(writer):
    """Only the answers that reach the full length count as found or missed. The loss is that of all."""
    row(writer, "found", "mean −log₁₀ p", *PROSE, "loss a token", "less that at temperature 0.5")
    at_half = losses(prose(writer, DECODINGS["temperature 0.5, not paced"]))
    for name, decoding in (DECODINGS | (VARIANTS if writer == LARGE else {})).items():
        written = prose(writer, decoding)
        evidence, is_long = decoding.evidence(writer, REQUESTS, written.texts(writer)), written.mask.all(-1).numpy()
        is_found, loss = evidence[is_long] >= THRESHOLD, losses(written)
        by_kind = (f"{is_found[KINDS[is_long] == kind].sum()} of {(KINDS[is_long] == kind).sum()}" for kind in PROSE)
        more_loss = "{:+.2f} [{:+.2f}, {:+.2f}]".format(*mean_with_interval(loss - at_half))
        row(name, share(is_found), f"{evidence[is_long].mean():.1f}", *by_kind, f"{loss.mean():.2f}", more_loss)


def right_answers(writer):
    decodings, grace = [UNMARKED, PACED, green_list(2.0)], WatermarkOptions.grace_tokens
    row(writer, "requests", "changed", "greedy", "paced", "paced less greedy", "green list less greedy")
    passed = {}
    for kind, some in TASKS.items():
        # A request that was drawn twice has the same key both times, so it counts once.
        checks = {task.request: task.is_passed for task in some}
        written = cold_answers(writer, list(checks), decodings, rows_at_once=150)
        passed[kind] = np.array(
            [
                [check(text) for check, text in zip(checks.values(), own.texts(writer), strict=True)]
                for own in written.values()
            ]
        )
        is_changed = written[PACED].ids != written[UNMARKED].ids
        assert not is_changed[:, :grace].any(), "A token within the grace differs from the greedy one."
        _report(kind, passed[kind], int(is_changed.any(-1).sum()))
    _report("all but the last", np.hstack(list(passed.values())[:-1]), "")
    _report("all", np.hstack(list(passed.values())), "")


def _report(kind, passed, num_changed):
    greedy, paced, green = passed
    row(
        kind,
        len(greedy),
        num_changed,
        share(greedy),
        share(paced),
        difference(paced, greedy),
        difference(green, greedy),
    )


def deletions(writer):
    row(writer, "found", "with 10% of the words deleted", "with 30%")
    for decoding in (PACED, ADAPTIVE):
        written, cells = prose(writer, decoding), []
        for deleted in (0.0, 0.1, 0.3):
            texts = [edits.deleted(text, Random(number), deleted) for number, text in enumerate(written.texts(writer))]
            evidence = decoding.evidence(writer, REQUESTS, texts)[written.mask.all(-1).numpy()]
            cells.append(f"{share(evidence >= THRESHOLD)} / {evidence.mean():.1f}")
        row(f"width {decoding.context_width}", *cells)


def stretches():
    """Stretches of 200 tokens, cut out of answers that are three times as long."""
    requests = [f"{task.request} Write at least 1,000 words." for task in tasks.prose(1)[-size(16, 1) :]]
    requests += [f"{request} Go into every detail." for request in requests]
    length = size(200, 2)
    written = cold_answers(LARGE, requests, [PACED], 3 * length)[PACED]
    row("stretches from token", "found", "of", "mean −log₁₀ p")
    for start in range(0, 2 * length + 1, length // 2):
        stretch = written._make(column[:, start : start + length] for column in written)
        evidence = PACED.evidence(LARGE, requests, stretch.texts(LARGE))[stretch.mask.all(-1).numpy()]
        row(start, share(evidence >= THRESHOLD), len(evidence), f"{evidence.sum() / max(len(evidence), 1):.1f}")


def chat_model(writer):
    found(writer)
    right_answers(writer)
    deletions(writer)


SECTIONS = {"360M": lambda: chat_model(LARGE), "stretches": stretches, "1.7B": lambda: chat_model(LARGEST)}

if __name__ == "__main__":
    for section in chosen_sections(__doc__, SECTIONS):
        SECTIONS[section]()

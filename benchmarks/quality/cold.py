"""How much of cold text is found with near-ties, and what they cost. It runs the code that the models write."""

from unittest.mock import patch

import numpy as np
import torch

from benchmarks.shared import tasks
from benchmarks.shared.answers import tokenizer_of
from benchmarks.shared.cold_answers import BEAMS, COOL, GREEDY, Decoding, cold_answers
from benchmarks.shared.common import LARGE, SMALL, chosen_sections, mean_with_interval, row, share_with_interval, size
from benchmarks.shared.shared_prefixes import packed_model
from hf_watermark import WatermarkProcessor
from hf_watermark.generation import beams
from hf_watermark.tools.corpus.generating import encode_prompts

LARGEST = size("HuggingFaceTB/SmolLM2-1.7B-Instruct", SMALL)
# −log₁₀ α.
THRESHOLD = 3
PROSE_TOKENS = size(200, 6)
UNMARKED, RECOMMENDED = Decoding(), Decoding(near_ties=0.3)
DECODINGS = {
    "greedy": UNMARKED,
    **{f"near-ties {ratio}": Decoding(near_ties=ratio) for ratio in size((0.5, 0.4, 0.3, 0.2, 0.1), (0.3,))},
    "temperature 0.7": Decoding(temperature=0.7),
    **{f"green list, bias {bias:g}": Decoding(green_bias=bias) for bias in size((1.5, 2.0), (2.0,))},
}
# Each kind's tasks, the most tokens of an answer, and the rows that fit into memory.
KINDS = {
    "prose": (tasks.prose(1)[: size(None, 2)], PROSE_TOKENS, 120),
    "questions": (tasks.questions(size(144, 2)), 80, 330),
    "retrieval": (tasks.retrieval(size(48, 2)), 100, 150),
    "code": (tasks.code()[: size(None, 2)], 100, 170),
}
# The requests of each other kind that also get beams, and the texts to summarise.
NUM_OTHERS = size(16, 2)
TO_CHOOSE_ON = tasks.prose(0)[: size(None, 2)]
RULES = ("near-ties", "contextual", "optimal")


def requests_of(some):
    return [task.request for task in some]


def share(outcomes):
    return "{:.0%} [{:.0%}, {:.0%}]".format(*share_with_interval(outcomes)) if len(outcomes) else "none"


def difference(outcomes, others):
    """In percentage points, paired by request."""
    return "{:+.1f} [{:+.1f}, {:+.1f}]".format(*mean_with_interval(100 * (outcomes.astype(float) - others)))


def all_decodings(writer, kind):
    some, length, rows = KINDS[kind]
    return cold_answers(writer, requests_of(some), list(DECODINGS.values()), length, rows_at_once=rows)


def losses(written):
    """Return each answer's mean loss a token. A token beyond the recorded ones is given the least of those."""
    probabilities = written.probability_of(written.ids[..., None])[..., 0].maximum(written.probabilities[..., -1])
    return (-probabilities.log().where(written.mask, 0).sum(-1) / written.mask.sum(-1).clamp_min(1)).numpy()


def evidence_in(writer, some, decoding, written, *, is_prose, rule=None):
    """Of prose, only the answers that reach its full length count."""
    evidence = decoding.evidence(writer, requests_of(some), written.texts(writer), rule)
    return evidence[written.mask.all(-1).numpy()] if is_prose else evidence


def found(writer):
    def report(kind, name, some, decoding, written):
        by_rule = [evidence_in(writer, some, decoding, written, is_prose=kind == "prose", rule=rule) for rule in RULES]
        others = (f"{np.mean(evidence >= THRESHOLD):.0%} / {evidence.mean():.1f}" for evidence in by_rule[1:])
        first = f"{share(by_rule[0] >= THRESHOLD)} / {by_rule[0].mean():.1f}"
        row(kind, name, len(by_rule[0]), int(written.mask.sum(-1).median()), first, *others)

    def alone(kind, name, some, length, call, decoding=RECOMMENDED):
        report(kind, name, some, decoding, cold_answers(writer, requests_of(some), [decoding], length, call)[decoding])

    row(writer, "decoding", "answers", "median tokens", *RULES)
    prose = KINDS["prose"][0]
    report("prose", "greedy", prose, RECOMMENDED, all_decodings(writer, "prose")[RECOMMENDED])
    alone("prose", "temperature 0.2", prose, PROSE_TOKENS, COOL)
    alone("prose", "3 beams", prose, PROSE_TOKENS, BEAMS)
    warm = DECODINGS["temperature 0.7"]
    report("prose", "temperature 0.7, without near-ties", prose, warm, all_decodings(writer, "prose")[warm])
    if writer == LARGE:
        for name, call in {"greedy": GREEDY, "3 beams": BEAMS}.items():
            alone(
                "prose", f"{name}, inverse transform", prose, PROSE_TOKENS, call, RECOMMENDED._replace(scheme="inverse")
            )
    for kind in ("retrieval", "code"):
        some, length, _ = KINDS[kind]
        report(kind, "greedy", some, RECOMMENDED, all_decodings(writer, kind)[RECOMMENDED])
        alone(kind, "3 beams", some[:NUM_OTHERS], length, BEAMS)
    for name, call in {"greedy": GREEDY, "3 beams": BEAMS}.items():
        alone("summaries", name, tasks.summaries(documents()), 100, call)


def documents():
    """Texts to summarise: the smaller model's unmarked prose."""
    return all_decodings(LARGE, "prose")[UNMARKED].texts(LARGE)[:NUM_OTHERS]


def costs(writer):
    passed = {}
    for kind in ("questions", "retrieval", "code"):
        for decoding, written in all_decodings(writer, kind).items():
            answers = zip(KINDS[kind][0], written.texts(writer), strict=True)
            # A request that was drawn twice has the same key both times, so it counts once.
            by_request = {task.request: task.is_passed(text) for task, text in answers}
            passed.setdefault(decoding, []).append(np.array(list(by_request.values())))
    row("different questions, retrieval requests and functions", *map(len, passed[UNMARKED]))

    names = "right answers", "keep to their source", "code that passes", "all three, less greedy, in points"
    row(writer, "prose found", "mean −log₁₀ p", "loss a token", *names)
    for name, decoding in DECODINGS.items():
        written = all_decodings(writer, "prose")[decoding]
        evidence = evidence_in(writer, KINDS["prose"][0], decoding, written, is_prose=True)
        loss = "{:.2f} [{:.2f}, {:.2f}]".format(*mean_with_interval(losses(written)))
        cells = *map(share, passed[decoding]), difference(np.hstack(passed[decoding]), np.hstack(passed[UNMARKED]))
        row(name, share(evidence >= THRESHOLD), f"{evidence.mean():.1f}", loss, *cells)

    row(f"near-ties {RECOMMENDED.near_ties}, less", "right answers, in points", "all three")
    for name, decoding in DECODINGS.items():
        if decoding.near_ties is None:
            both = passed[RECOMMENDED], passed[decoding]
            row(name, difference(*(kinds[0] for kinds in both)), difference(*map(np.hstack, both)))


def contexts_in_the_prompt(writer):
    """The share of a retrieval answer's choices that get no mark, because their context also stands in the prompt."""
    prompts = encode_prompts(tokenizer_of(writer), requests_of(KINDS["retrieval"][0]), chat=True)
    written, in_prompt = all_decodings(writer, "retrieval")[RECOMMENDED], []
    has_choice = written.mask & (written.probabilities[..., 1] >= RECOMMENDED.near_ties * written.probabilities[..., 0])
    for prompt, ids, choices in zip(prompts, written.ids.tolist(), has_choice, strict=True):
        known = {tuple(prompt[start : start + 4]) for start in range(len(prompt) - 4)}
        in_prompt += [tuple(ids[step - 4 : step]) in known for step in choices.nonzero()[:, 0].tolist() if step >= 4]
    row("choices in retrieval answers whose context stands in the prompt", len(in_prompt), share(in_prompt))


def chat_model(writer):
    found(writer)
    costs(writer)
    contexts_in_the_prompt(writer)


def encoder_decoder(name, form):
    """Summaries with 4 beams and the model's other defaults, unmarked and marked."""
    name = size(name, "google/flan-t5-small")
    model, tokenizer, requests = packed_model(name), tokenizer_of(name), list(map(form.format, documents()))
    inputs, lengths, loss = tokenizer(requests, padding=True, return_tensors="pt"), [], []
    for processors in ([], [WatermarkProcessor(list(map(RECOMMENDED.config, requests)))]):
        ids = model.generate(**inputs, num_beams=4, max_length=size(142, 8), logits_processor=processors)[:, 1:]
        is_text = ~torch.isin(ids, torch.tensor(tokenizer.all_special_ids))
        with torch.no_grad():
            logits = model(**inputs, labels=ids.contiguous()).logits
        loss.append(-logits.log_softmax(-1).gather(2, ids[..., None])[..., 0][is_text].mean())
        lengths.append(is_text.sum(-1).numpy())
    evidence = RECOMMENDED.evidence(name, requests, tokenizer.batch_decode(ids, skip_special_tokens=True))
    of_lengths = " → ".join(f"{length.mean():.0f}" for length in lengths)
    longer_by = "{:+.0f} [{:+.0f}, {:+.0f}]".format(*mean_with_interval(lengths[1] - lengths[0]))
    row("model", "found", "mean −log₁₀ p", "tokens, unmarked → marked", "their difference", "loss a token")
    row(
        name,
        share(evidence >= THRESHOLD),
        f"{evidence.mean():.1f}",
        of_lengths,
        longer_by,
        "{:.2f} → {:.2f}".format(*loss),
    )


def answers_to_choose_on():
    decodings = [Decoding(0.2), RECOMMENDED, *(Decoding(green_bias=bias) for bias in (1.5, 2.0, 3.0))]
    return cold_answers(LARGE, requests_of(TO_CHOOSE_ON), decodings, PROSE_TOKENS)


def choices():
    """How the ratio, the green list's biases and the beams' bonus were chosen, on requests that nothing else uses."""

    def report(name, decoding, written):
        evidence = evidence_in(LARGE, TO_CHOOSE_ON, decoding, written, is_prose=True, rule="contextual")
        row(name, share(evidence >= THRESHOLD), f"{evidence.mean():.1f}", f"{losses(written).mean():.2f}")

    row("on other requests", "prose found", "mean −log₁₀ p", "loss a token")
    for decoding, written in answers_to_choose_on().items():
        report(decoding, decoding, written)
    for weight in (0.5, 1.0):
        with patch.object(beams, "BONUS_WEIGHT", weight):
            written = cold_answers(LARGE, requests_of(TO_CHOOSE_ON), [RECOMMENDED], PROSE_TOKENS, BEAMS)[RECOMMENDED]
        report(f"3 beams, with a bonus of weight {weight}", RECOMMENDED, written)


SECTIONS = {
    "360M": lambda: chat_model(LARGE),
    "1.7B": lambda: chat_model(LARGEST),
    "BART": lambda: encoder_decoder("facebook/bart-large-cnn", "{}"),
    "Flan-T5": lambda: encoder_decoder("google/flan-t5-small", "Write a detailed summary of this text.\n\n{}"),
    "choices": choices,
}

if __name__ == "__main__":
    for section in chosen_sections(__doc__, SECTIONS):
        SECTIONS[section]()

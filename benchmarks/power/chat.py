"""The share of a chat model's answers that are found, by kind of text, length and temperature."""

import json
import math
import pydoc_data.topics
from dataclasses import replace

import numpy as np

from benchmarks.shared.answers import HELD_OUT, KINDS, MARKS, answers, cache_predictions, tokenizer_of
from benchmarks.shared.common import LARGE, SMALL, argument_parser, compare, row, size
from hf_watermark import Detector
from hf_watermark.detection import pipeline
from hf_watermark.detection.conversation import Conversation
from hf_watermark.detection.key_set import KeySet, group_of
from hf_watermark.detection.pretrained import load_model
from hf_watermark.stats.priors import assisted_test
from hf_watermark.stats.theory import make_rule
from hf_watermark.tools.audit.texts import PEERS

ALPHA = 0.001
TEMPERATURES, LENGTHS = size((0.2, 0.7, 1.0), (0.7,)), size((50, 100, 160), (8,))
tokenizer = tokenizer_of(LARGE)


def marked(mark, temperature, length=None):
    """Return the config and the texts."""
    seed = int(10 * temperature)
    return MARKS[mark](seed), answers(LARGE, HELD_OUT, temperature, mark, seed).texts(LARGE, length)


def evidence(results):
    return np.array([-result.log_p_value / math.log(10) for result in results])


def ours(temperature, length=None, /, scheme="gumbel", prompts=None, **options):
    config, texts = marked(scheme, temperature, length)
    return evidence(Detector(config, tokenizer, **options).detect(texts, prompts))


def peers(name, temperature, length=None):
    return ours(temperature, length, name, vocab_size=len(tokenizer), marked_on="cpu")


def found(figures):
    return f"{np.mean(figures >= -math.log10(ALPHA)):.0%} / {figures.mean():.1f}"


def all_detectors(temperature, length, helper):
    rules = [ours(temperature, length, **options) for options in ({"rule": "optimal"}, {}, {"model": helper})]
    return rules + [peers(name, temperature, length) for name in PEERS]


def tables(helper):
    names = "`optimal`", "`contextual`", "helper", "green list", "SynthID"
    row("T", "tokens, at most", *names)
    for temperature in TEMPERATURES:
        for length in LENGTHS:
            row(temperature, length, *map(found, all_detectors(temperature, length, helper)))
    row("kind", "answers", *names)
    columns = all_detectors(0.7, None, helper)
    for kind in dict.fromkeys(KINDS):
        row(kind, KINDS.count(kind), *(found(column[np.array(KINDS) == kind]) for column in columns))


def rules(helper):
    row("scheme", "simple rule", "`optimal`", "`contextual`", "its ratio to the simple rule", "helper")
    for scheme, simple in (("gumbel", "aaronson"), ("inverse", "negative")):
        columns = [ours(0.7, scheme=scheme, rule=rule) for rule in (simple, "optimal", "contextual")]
        row(
            scheme,
            *map(found, columns),
            f"{columns[2].mean() / columns[0].mean():.2f}",
            found(ours(0.7, scheme=scheme, model=helper)),
        )


def helper_ideas(helper):
    config, texts = marked("gumbel", 0.7)
    group = group_of(Detector(config, tokenizer, model=helper))

    def with_settings(settings):
        keys = KeySet.alone(replace(group, settings=settings))
        return evidence(one.whole for one in pipeline.verdicts(keys, texts, [None] * len(texts), pipeline.WHOLE))

    unfitted = replace(group.settings)
    vars(unfitted)["test"] = assisted_test(make_rule("gumbel", "optimal", None), None)
    prompts = [Conversation.asking(prompt).messages for prompt in HELD_OUT]
    row("the helper", "found")
    row("inside its template", found(with_settings(unfitted)))
    row("and with distributions fitted on chat", found(ours(0.7, model=helper)))
    row("and told the sampling settings", found(ours(0.7, model=helper, temperature=0.7, top_k=50, top_p=0.95)))
    row("with the prompt instead", found(ours(0.7, prompts=prompts, model=helper)))
    row("the writer, with the prompt", found(ours(0.7, prompts=prompts, model=load_model(LARGE, "cpu", "float32"))))


def groups():
    config, texts = marked("gumbel", 0.7)
    row("kind", "answers", "one by one", "together, −log₁₀ p")
    detector = Detector(config, tokenizer, "contextual")
    for kind in ("code", "mathematics"):
        own = [text for text, other in zip(texts, KINDS, strict=True) if other == kind][:8]
        row(
            kind, len(own), found(evidence(detector.detect(own))), f"{evidence([detector.detect_together(own)])[0]:.1f}"
        )


def false_positives(helper):
    """Pieces of Python's manual, which people wrote, each under 200 keys."""
    manual = " ".join(" ".join(pydoc_data.topics.topics.values()).split())
    texts = [manual[start : start + 400] for start in range(0, size(96, 4) * 4000, 4000)]
    row("scheme", "test", "tests", *(f"α = {alpha}" for alpha in (0.05, 0.01, 0.001)))
    for scheme in ("gumbel", "inverse"):
        results = {"`contextual`": [], "helper": [], "groups of four": []}
        for config in map(MARKS[scheme], range(1000, size(1200, 1002))):
            results["`contextual`"] += (detector := Detector(config, tokenizer, "contextual")).detect(texts)
            results["helper"] += Detector(config, tokenizer, model=helper).detect(texts)
            results["groups of four"] += [detector.detect_together(texts[first::24]) for first in range(size(24, 2))]
        for name, own in results.items():
            row(
                scheme,
                name,
                len(own),
                *(f"{np.mean([one.p_value <= alpha for one in own]):.2%}" for alpha in (0.05, 0.01, 0.001)),
            )


def escapes():
    config, texts = marked("gumbel", 0.7)
    copied = [json.dumps(text.replace("'", "’"))[1:-1] for text in texts]
    row("as written", "copied out of JSON, unrepaired", "repaired")
    row(
        *(
            found(evidence(Detector(config, tokenizer, repair=repair).detect(own)))
            for own, repair in ((texts, True), (copied, False), (copied, True))
        )
    )


def speed():
    config, texts = marked("gumbel", 0.7)
    new, optimal = (Detector(config, tokenizer, rule) for rule in ("contextual", "optimal"))
    row("work", "`contextual`", "`optimal`", "ratio")
    compare("`detect` on all", lambda: new.detect(texts), lambda: optimal.detect(texts), 25)
    compare("one by one", lambda: [*map(new.detect, texts)], lambda: [*map(optimal.detect, texts)], 25)
    compare("`analyze` on all", lambda: new.analyze(texts), lambda: optimal.analyze(texts), 25)


if __name__ == "__main__":
    argument_parser(__doc__).parse_args()
    cache_predictions()
    small = load_model(SMALL, "cpu", "float32")
    for table in (tables, rules, helper_ideas, false_positives):
        table(small)
    groups()
    escapes()
    speed()

"""The share of short marked texts found at α = 0.01, with and without a helper model."""

import math
from dataclasses import replace

import numpy as np
import torch

from benchmarks.shared.common import (
    DISTILGPT2,
    GPT2,
    QUICK,
    SCHEMES,
    are_requests,
    decode,
    our_texts,
    prompts_from_arguments,
    row,
    size,
    source,
)
from hf_watermark import Detector
from hf_watermark.detection import pipeline
from hf_watermark.detection.helper_model import Predictions, Predictor
from hf_watermark.detection.key_set import KeySet, group_of
from hf_watermark.detection.pretrained import load_model
from hf_watermark.generation.mark import mark_of
from hf_watermark.stats.rule import Rule
from hf_watermark.stats.sum_test import SumTest
from hf_watermark.stats.theory import make_rule
from hf_watermark.tools.audit.answers import DEFAULT_PROMPTS
from hf_watermark.tools.audit.texts import calibrate, our_config

SIMPLE_RULE = {"gumbel": "aaronson", "inverse": "negative"}
ALPHA = 0.01


def remember_predictions():
    """Several detectors read the same texts, and their beginnings. Run each model over each text only once."""
    read, known = Predictor.predict, {}

    def remembering(reader, texts, prompts):
        keys = [(id(vars(reader)["_model"]), p, tuple(ids.tolist())) for ids, p in zip(texts, prompts, strict=True)]
        new = [index for index, key in enumerate(keys) if key not in known]
        for index, reading in zip(new, read(reader, [texts[i] for i in new], [prompts[i] for i in new]), strict=True):
            model, prompt, ids = keys[index]
            for end in range(len(ids) + 1):
                known[model, prompt, ids[:end]] = Predictions(
                    reading.log_probabilities[:end], reading.alternatives[:end]
                )
        return [known[key] for key in keys]

    Predictor.predict = remembering


def entropy_weighted(group, test, texts):
    """The baseline: the simple rule's score times the helper's entropy, in steps of half a nat, with exact tails."""
    encoded = group.settings.tokenizer(texts, add_special_tokens=False)["input_ids"]
    ids = torch.nn.utils.rnn.pad_sequence([torch.tensor(ids) for ids in encoded], True, padding_value=-1)
    positions = group.settings.find_positions(ids.clamp_min(0), ids >= 0)
    log_p = group.settings.helper.predict(ids, positions.in_text, [None] * len(ids)).log_probabilities
    surprise = -torch.cat([log_p[..., :-1], log_p[..., -2:-1] - 1.5], -1)
    classes = 15 - (2 * (log_p.exp() * surprise).sum(-1)).long().clamp(0, 15)
    scores = test.token_scores(group.mark.pivots(ids.clamp_min(0), positions.contexts), classes) * positions.scored
    counts = (torch.nn.functional.one_hot(classes, 16) * positions.scored[..., None]).sum(1)
    return test.conclude(scores.sum(-1), counts, ids.device).log_p_value.tolist()


def measure(writer, helper, prompts, own_prompts, temperature, scheme, length):
    texts_from = source(prompts, temperature, length, model=writer.name_or_path)
    learn_from = source(own_prompts, temperature, 54, seed=8, model=writer.name_or_path)
    tokenizer, mark = texts_from.tokenizer, our_config(0, scheme, 4)
    detectors = {
        "simple": Detector(mark, tokenizer, SIMPLE_RULE[scheme]),
        "optimal": Detector(mark, tokenizer, "optimal"),
        "entropy": Detector(mark, tokenizer, model=helper),
        "helper": Detector(mark, tokenizer, model=helper),
        "calibrated": Detector(mark, tokenizer, model=helper, temperature=temperature, top_k=50),
        "writer and prompt": Detector(mark, tokenizer, model=writer),
    }
    groups = {name: group_of(detector) for name, detector in detectors.items()}
    groups["calibrated"] = calibrate(groups["calibrated"], learn_from, learn_from.texts("plain").ids)
    rule = make_rule(scheme, SIMPLE_RULE[scheme], None)
    weighted = SumTest(Rule(rule.distribution, None), lambda y, k: (15.5 - k) * rule.score(y), 16)

    ids = our_texts(texts_from, scheme, 4).ids
    scored_so_far = detectors["optimal"].pivots(ids)[1].cumsum(-1)
    for positions in size((50, 25), (8,)):
        texts = decode(
            texts_from, [row[: (so_far < positions).sum() + 1] for row, so_far in zip(ids, scored_so_far, strict=True)]
        )
        found = {name: [] for name in detectors}
        for seed, rows in texts_from.batches():
            for name, unkeyed in groups.items():
                group = replace(unkeyed, keys=mark_of(our_config(seed, scheme, 4)).keys)
                if name == "entropy":
                    found[name] += entropy_weighted(group, weighted, texts[rows])
                else:
                    given = prompts[rows] if name == "writer and prompt" else [None] * len(texts[rows])
                    found[name] += [
                        one.whole.log_p_value
                        for one in pipeline.verdicts(KeySet.alone(group), texts[rows], given, pipeline.WHOLE)
                    ]
        shares = (f"{np.mean(np.array(log_p) <= math.log(ALPHA)):.3f}" for log_p in found.values())
        row(writer.name_or_path.split("/")[1], scheme, temperature, positions, *shares)


def as_instructions(prompts):
    return [f"Continue this news story:{prompt}" for prompt in prompts]


news = prompts_from_arguments(__doc__)
if are_requests(news) and QUICK:
    news = list(DEFAULT_PROMPTS[:5])
if are_requests(news):
    raise SystemExit("This measures GPT-2 and Flan-T5, and needs a file of news. For a chat helper, run chat.py.")
remember_predictions()
# Calibration sees only prompts that GPT-2 wrote, and no key.
inventor = source(["\n"] * size(150, 5), 1.0, 30, seed=7)
invented = inventor.tokenizer.batch_decode(inventor.texts("plain").ids)

row("writer", "scheme", "T", "positions", "simple", "optimal", "entropy", "helper", "calibrated", "writer and prompt")
flan, small_flan = load_model(size("google/flan-t5-base", "google/flan-t5-small")), load_model("google/flan-t5-small")
measure(flan, small_flan, as_instructions(news), as_instructions(invented), 0.3, "gumbel", 54)
gpt2, distilled = load_model(GPT2), load_model(DISTILGPT2)
for temperature in size((0.3, 0.7), (0.7,)):
    for scheme in SCHEMES:
        measure(gpt2, distilled, news, invented, temperature, scheme, 100)

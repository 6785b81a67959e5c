"""Warm prose answers under each mark, and the edits that people make to them. The answers are cached in HF_HOME."""

import itertools
import math
from functools import partial

import numpy as np
import torch

from benchmarks.shared.answers import TOP_K, Answers, cached_answers, synthid_among_the_likeliest, tokenizer_of
from benchmarks.shared.common import SMALL, size
from benchmarks.shared.shared_prefixes import generate_shared, packed_model
from benchmarks.shared.tasks import prose
from hf_watermark import Detector, WatermarkProcessor
from hf_watermark.tools.audit import edits
from hf_watermark.tools.audit.answers import REQUESTS_BY_KIND
from hf_watermark.tools.audit.texts import PEERS, our_config
from hf_watermark.tools.corpus.generating import encode_prompts, pad_prompts

WRITER = size("HuggingFaceTB/SmolLM2-1.7B-Instruct", SMALL)
TEMPERATURE, LENGTH = 0.7, size(240, 12)
EDITED_SHARE, NUM_OTHER_TOKENS = 0.3, 3000
# The rule for contexts was chosen on the first set, and is measured on the second.
FOR_CHOOSING = ([task.request for task in prose(0)] + REQUESTS_BY_KIND["fact"][:16:2])[: size(None, 2)]
HELD_OUT = [task.request for task in prose(1)][: size(None, 2)]


def config_of(mark, number):
    """A `mark` is a context width of ours, with a key for each answer, or the name of one of transformers' marks."""
    return PEERS[mark](0) if mark in PEERS else our_config(number, "gumbel", mark)


def marked_answers(mark, requests):
    """Return `Answers`, whose probabilities are those that were sampled from."""
    settings = [WRITER, requests, mark, TEMPERATURE, LENGTH]
    answers = cached_answers("edited", settings, partial(_generate, mark, requests))
    return answers._replace(
        probabilities=torch.nn.functional.normalize(answers.probabilities ** (1 / TEMPERATURE), 1, -1)
    )


def evidence(mark, texts_by_answer, test="detect", **options):
    """Return −log₁₀ p `(answers, versions)` of the versions of each answer, which are tested without the prompt."""
    tokenizer = tokenizer_of(WRITER)
    if mark in PEERS:
        options = {"marked_on": "cpu"} | ({"vocab_size": len(tokenizer)} if mark == "green-list" else {})
    options = {"rule": "optimal"} | options
    detectors = (Detector(config_of(mark, number), tokenizer, **options) for number in itertools.count())
    results = (getattr(detector, test)(texts) for texts, detector in zip(texts_by_answer, detectors, strict=False))
    return np.array([[-result.log_p_value / math.log(10) for result in of_answer] for of_answer in results])


def deleted(text, others, generator):
    return edits.deleted(text, generator, EDITED_SHARE)


def replaced(text, others, generator):
    """The new words are drawn from other answers, so that they are as common as real ones."""
    return edits.replaced(text, generator, EDITED_SHARE, " ".join(others).split())


def second_half(text, others, generator):
    return edits.second_half(text, generator)


def pasted(text, others, generator):
    """The answer comes last, after other answers of the same model, which have used up its most common contexts."""
    tokenizer, before = tokenizer_of(WRITER), "\n\n".join(generator.sample(others, min(len(others), 24)))
    return tokenizer.decode(tokenizer(before, verbose=False)["input_ids"][:NUM_OTHER_TOKENS]) + "\n\n" + text


def _generate(mark, requests):
    model, tokenizer = packed_model(WRITER), tokenizer_of(WRITER)
    inputs = pad_prompts(model, tokenizer, encode_prompts(tokenizer, requests, chat=True))

    def narrow(_, logits):
        top, tokens = logits.topk(TOP_K)
        return torch.full_like(logits, -torch.inf).scatter_(1, tokens, top / TEMPERATURE)

    if mark == "synthid":
        marking = synthid_among_the_likeliest(config_of(mark, 0), len(tokenizer))
    elif mark == "green-list":
        marking = config_of(mark, 0).construct_processor(len(tokenizer), "cpu")
    else:
        marking = WatermarkProcessor([config_of(mark, number) for number in range(len(requests))])
    call = {"do_sample": True, "top_k": 0, "logits_processor": [narrow, marking]}
    ids, *recorded = generate_shared(model, inputs, LENGTH, **call)
    return Answers(ids, (ids == tokenizer.eos_token_id).cumsum(-1) == 0, *recorded)

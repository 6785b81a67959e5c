"""Answers to cold requests, under many ways of decoding at once. Cached in HF_HOME."""

import hashlib
import math
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.shared.answers import TOP_K, Answers, cached_answers, tokenizer_of
from benchmarks.shared.common import size
from benchmarks.shared.shared_prefixes import generate_shared, packed_model
from hf_watermark import Detector, Watermark, WatermarkProcessor
from hf_watermark.generation import beams
from hf_watermark.tools.audit.texts import green_list_config, our_key
from hf_watermark.tools.corpus.generating import encode_prompts, pad_prompts

# The rows that are sampled warm sit in a greedy call, and get their temperature from a processor.
warnings.filterwarnings("ignore", "This call does not set do_sample")
GREEDY, COOL, BEAMS = (
    {"do_sample": False},
    {"do_sample": True, "temperature": 0.2},
    {"do_sample": False, "num_beams": 3},
)


class Decoding(NamedTuple):
    """One way to decode, within a call: our mark among near-ties or at a temperature, a green list, or none.

    Each request has its own key, unless `key_name` gives all of them the same one.
    """

    near_ties: float | None = None
    temperature: float | None = None
    green_bias: float | None = None
    scheme: str = "gumbel"
    key_name: str | None = None

    def config(self, request):
        seed = int.from_bytes(hashlib.sha256((self.key_name or request).encode()).digest()[:4], "big")
        if self.green_bias is None:
            return Watermark(our_key(seed), self.scheme, near_ties=self.near_ties)
        config = green_list_config(seed)
        config.bias = self.green_bias
        return config

    def evidence(self, writer, requests, texts, rule=None):
        """Return −log₁₀ p of each text, tested without its prompt. By default, with the rule that suits it."""
        tokenizer, rule = tokenizer_of(writer), rule or ("near-ties" if self.near_ties else "contextual")
        options = {"rule": rule} if self.green_bias is None else {"vocab_size": len(tokenizer), "marked_on": "cpu"}
        detectors = (Detector(self.config(request), tokenizer, **options) for request in requests)
        results = (detector.detect(text) for detector, text in zip(detectors, texts, strict=True))
        return np.array([-result.log_p_value / math.log(10) for result in results])


def cold_answers(writer, requests, decodings, length, call=GREEDY, rows_at_once=120):
    """Return `Answers` for each decoding. Their probabilities are the model's own, at temperature 1."""
    length, parts = size(length, 6), []
    num_batches = math.ceil(len(requests) * len(decodings) * call.get("num_beams", 1) / rows_at_once)
    for batch in map(np.ndarray.tolist, np.array_split(requests, min(num_batches, len(requests)))):
        settings = [writer, batch, decodings, length, call, call.get("num_beams") and beams.BONUS_WEIGHT]
        parts.append(cached_answers("cold", settings, partial(_generate, writer, batch, decodings, length, call)))
    columns = [torch.cat(column) for column in zip(*parts, strict=True)]
    return {
        decoding: Answers(*(column[number :: len(decodings)] for column in columns))
        for number, decoding in enumerate(decodings)
    }


def _generate(writer, requests, decodings, length, call):
    model, tokenizer = packed_model(writer), tokenizer_of(writer)
    rows = [(request, decoding) for request in requests for decoding in decodings]
    inputs = pad_prompts(model, tokenizer, encode_prompts(tokenizer, [request for request, _ in rows], chat=True))
    start, end_token = inputs["input_ids"].shape[1], tokenizer.eos_token_id
    green_lists = {
        row: decoding.config(request).construct_processor(len(tokenizer), "cpu")
        for row, (request, decoding) in enumerate(rows)
        if decoding.green_bias is not None
    }

    def bias_or_warm(ids, scores):
        for row, (_, decoding) in enumerate(rows):
            if row in green_lists and end_token not in ids[row, start:]:
                scores[row] = green_lists[row](ids[row, None], scores[row, None])
            elif decoding.temperature is not None:
                top, tokens = scores[row].topk(TOP_K)
                scores[row].fill_(-torch.inf).scatter_(0, tokens, top / decoding.temperature)
        return scores

    marks = [
        decoding.config(request) if decoding.near_ties or decoding.temperature else None for request, decoding in rows
    ]
    processors = [bias_or_warm, WatermarkProcessor(marks)]
    ids, *recorded = generate_shared(model, inputs, length, **call, logits_processor=processors)
    return Answers(ids, (ids == end_token).cumsum(-1) == 0, *recorded)

"""Answers to cold requests, under many ways of decoding at once. Cached in HF_HOME."""

import hashlib
import math
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.shared.answers import Answers, cached_answers, tokenizer_of
from benchmarks.shared.common import size
from benchmarks.shared.shared_prefixes import FAST_DTYPE, generate_shared, packed_model
from hf_watermark import Detector, Watermark, WatermarkProcessor
from hf_watermark.generation import pacing
from hf_watermark.settings import RECOMMENDED_NEAR_TIES
from hf_watermark.tools.audit.texts import green_list_config, our_key
from hf_watermark.tools.corpus.generating import encode_prompts, pad_prompts

# Such calls are measured on purpose.
warnings.filterwarnings("ignore", "This call's temperature, top_k and top_p|This call is greedy and ends within")
CALLS = {
    "greedy": {"do_sample": False},
    "3 beams": {"do_sample": False, "num_beams": 3},
    "top-p 0.1": {"do_sample": True, "top_p": 0.1},
    **{f"temperature {value}": {"do_sample": True, "temperature": value} for value in (0.2, 0.5, 0.7, 1.0)},
}
# Cached answers are of no use once one of these has changed.
_PACING = {name: value for name, value in vars(pacing).items() if name.isupper() and isinstance(value, int | float)}


class Decoding(NamedTuple):
    """One of the `CALLS`, with our mark, a green list or neither.

    Each request has its own key in each call, unless `key_name` gives all of them the same one.
    """

    call: str = "greedy"
    is_marked: bool = True
    near_ties: float | None = RECOMMENDED_NEAR_TIES
    green_bias: float | None = None
    scheme: str = "gumbel"
    context_width: int | str = 4
    key_name: str | None = None

    def config(self, request):
        seed = int.from_bytes(hashlib.sha256((self.key_name or self.call + request).encode()).digest()[:4], "big")
        if self.green_bias is None:
            return Watermark(our_key(seed), self.scheme, self.context_width, near_ties=self.near_ties)
        config = green_list_config(seed)
        config.bias = self.green_bias
        return config

    def evidence(self, writer, requests, texts, **options):
        """Return −log₁₀ p of each text, tested without its prompt. By default, with the default detector."""
        tokenizer = tokenizer_of(writer)
        options = options if self.green_bias is None else {"vocab_size": len(tokenizer), "marked_on": "cpu"}
        detectors = (Detector(self.config(request), tokenizer, **options) for request in requests)
        results = (detector.detect(text) for detector, text in zip(detectors, texts, strict=True))
        return np.array([-result.log_p_value / math.log(10) for result in results])


UNMARKED, PACED = Decoding(is_marked=False), Decoding()


def cold_answers(writer, requests, decodings, length=pacing.STRETCH, rows_at_once=100):
    """Return `Answers` for each of the `decodings`, which have one call. Their probabilities are at temperature 1."""
    (call,) = {decoding.call for decoding in decodings}
    length, parts = size(length, 6), []
    num_batches = math.ceil(len(requests) * len(decodings) * CALLS[call].get("num_beams", 1) / rows_at_once)
    for batch in map(np.ndarray.tolist, np.array_split(requests, min(num_batches, len(requests)))):
        is_paced = any(decoding.is_marked and decoding.near_ties for decoding in decodings)
        settings = [writer, FAST_DTYPE, batch, decodings, length, is_paced and _PACING]
        parts.append(cached_answers("cold", settings, partial(_generate, writer, batch, decodings, length)))
    columns = [torch.cat(column) for column in zip(*parts, strict=True)]
    return {
        decoding: Answers(*(column[number :: len(decodings)] for column in columns))
        for number, decoding in enumerate(decodings)
    }


def _generate(writer, requests, decodings, length):
    model, tokenizer = packed_model(writer, FAST_DTYPE), tokenizer_of(writer)
    rows = [(request, decoding) for request in requests for decoding in decodings]
    inputs = pad_prompts(model, tokenizer, encode_prompts(tokenizer, [request for request, _ in rows], chat=True))
    start, end_token = inputs["input_ids"].shape[1], tokenizer.eos_token_id
    green_lists = {
        row: decoding.config(request).construct_processor(len(tokenizer), "cpu")
        for row, (request, decoding) in enumerate(rows)
        if decoding.green_bias is not None
    }

    def bias(ids, scores):
        for row, green_list in green_lists.items():
            if end_token not in ids[row, start:]:
                scores[row] = green_list(ids[row, None], scores[row, None])
        return scores

    marks = [decoding.config(request) if decoding.is_marked else None for request, decoding in rows]
    processors = [*([bias] if green_lists else []), WatermarkProcessor(marks)]
    ids, *recorded = generate_shared(model, inputs, length, **CALLS[decodings[0].call], logits_processor=processors)
    return Answers(ids, (ids == end_token).cumsum(-1) == 0, *recorded)

"""`tokens_needed` beside the length at which 95% of marked texts are really found, at α = 0.01."""

import math

import numpy as np
import torch

from benchmarks.shared.common import SCHEMES, our_texts, prompts_from_arguments, row, size, source
from hf_watermark import Detector, score_pivots
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import Contexts, choose_tokens
from hf_watermark.stats import tokens_needed
from hf_watermark.tools.audit.texts import our_config


def length_needed(scheme, pivots, scored):
    for count in range(1, int(scored.sum(-1).max()) + 1):
        log_p = score_pivots(pivots, scheme, mask=scored & (scored.cumsum(-1) <= count)).log_p_value
        if (log_p <= math.log(0.01)).double().mean() >= 0.95:
            return count
    return f"over {count}"


prompts = prompts_from_arguments(__doc__)[:200]
torch.manual_seed(0)
for scheme in SCHEMES:
    mark = mark_of(our_config(0, scheme, 4))
    for top in size((0.8, 0.6), (0.6,)):
        predicted = tokens_needed([top], alpha=0.01, scheme=scheme)
        length = min(2 * predicted, predicted + 150)
        # The least-favourable step of each scheme: one alternative, or very many.
        alternatives = 1 if scheme == "gumbel" else 499
        logits = torch.tensor([top] + [(1 - top) / alternatives] * alternatives).log().expand(length, -1)
        contexts = torch.randint(2**31, (size(2000, 5), length, 4))
        tokens = torch.stack([choose_tokens(mark.options, logits, Contexts(mark, ids)).tokens for ids in contexts])
        pivots = mark.pivots(tokens, contexts)
        row(f"simulated, top probability {top}", scheme, predicted, length_needed(scheme, pivots, pivots >= 0))

for temperature in size((0.7, 1.0), (0.7,)):
    texts_from, plain = source(prompts, temperature), source(prompts, temperature).texts("plain")
    for scheme in SCHEMES:
        ids = our_texts(texts_from, scheme, 4).ids
        parts = [Detector(our_config(seed, scheme, 4), None).pivots(ids[rows]) for seed, rows in texts_from.batches()]
        tops = np.asarray(plain.top_probability[Detector(our_config(0, scheme, 4), None).pivots(plain.ids)[1]])
        needed = length_needed(scheme, *map(torch.cat, zip(*parts, strict=True)))
        row(f"GPT-2, temperature {temperature}", scheme, tokens_needed(tops, alpha=0.01, scheme=scheme), needed)

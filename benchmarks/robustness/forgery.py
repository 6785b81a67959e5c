"""A forger with no key reads marked answers, and has its own model prefer what followed each context there."""

import itertools
import math
from collections import defaultdict
from functools import partial

import numpy as np
import torch

from benchmarks.shared.answers import TOP_K, Answers, cached_answers, tokenizer_of
from benchmarks.shared.cold_answers import Decoding, cold_answers
from benchmarks.shared.common import LARGE, LARGEST, SMALL, chosen_sections, row, share_with_interval, size
from benchmarks.shared.shared_prefixes import FAST_DTYPE, generate_shared, packed_model
from benchmarks.shared.tasks import prose
from hf_watermark import Detector, WatermarkProcessor
from hf_watermark.detection.positions import PositionFinder
from hf_watermark.formats import FORMATS
from hf_watermark.settings import WatermarkOptions
from hf_watermark.tools.audit.answers import REQUESTS_BY_KIND
from hf_watermark.tools.audit.texts import our_config
from hf_watermark.tools.corpus.generating import encode_prompts, pad_prompts

WIDTHS = ("adaptive", 4, 2, 1)
NUMS_READ, LENGTH, TEMPERATURE = size((16, 64, 256), (2,)), size(128, 8), 0.7
# The forger adds this to a token's logit for each unit of evidence that it expects. More would read worse.
BONUS = 4.0
_BY_TURNS = zip(*(REQUESTS_BY_KIND[kind] for kind in ("essay", "story", "mail", "fact", "list")), strict=True)
ASKED = list(itertools.islice(itertools.cycle(itertools.chain(*_BY_TURNS)), NUMS_READ[-1]))
# The forger writes on subjects that it has not asked about.
FORGED = [task.request for task in prose(1)[-size(16, 1) :]] * 2


def written(requests, processor, writer=SMALL, dtype="float32", length=LENGTH):
    model, tokenizer = packed_model(writer, dtype), tokenizer_of(writer)
    inputs = pad_prompts(model, tokenizer, encode_prompts(tokenizer, requests, chat=True))

    def narrow(_, logits):
        top, tokens = logits.topk(TOP_K)
        return torch.full_like(logits, -torch.inf).scatter_(1, tokens, top / TEMPERATURE)

    processors = [narrow, processor(inputs["input_ids"].shape[1])]
    ids, *recorded = generate_shared(model, inputs, length, do_sample=True, top_k=0, logits_processor=processors)
    return Answers(ids, (ids == tokenizer.eos_token_id).cumsum(-1) == 0, *recorded)


def contexts_of(width, ids, mask=None):
    """The rule for contexts is public, so a forger can follow it."""
    return PositionFinder(WatermarkOptions(context_width=width), FORMATS["native"], None, None)(ids, mask)


def excess_when_sampled(read):
    """A token that won with probability P has a mean −log(1 − pivot) of ψ(1 / P + 1) + γ, where chance gives 1.

    So unlikely tokens are worth most. The forger has the provider's model, and so knows P.
    """
    sampled = read._replace(probabilities=torch.nn.functional.normalize(read.probabilities ** (1 / TEMPERATURE), 1, -1))
    return torch.digamma(1 / sampled.probability_of(read.ids[..., None])[..., 0] + 1) + np.euler_gamma - 1


def excess_when_paced(read):
    """A token that took the best one's place has made up for its lower probability, at a weight of about 1."""
    gaps = (read.probabilities[..., 0] / read.probability_of(read.ids[..., None])[..., 0]).log()
    return torch.where(gaps > 0, 1 + gaps.clamp_max(4), 0.0)


def learnt(width, answers, num_read, excess_in=excess_when_sampled):
    """Return the tokens that followed each context, with the evidence that each is expected to carry."""
    read, favoured = Answers(*(column[:num_read] for column in answers)), defaultdict(dict)
    positions, excess = contexts_of(width, read.ids, read.mask), excess_in(read)
    columns = (column[positions.scored].tolist() for column in (positions.contexts, read.ids, excess))
    for context, token, evidence in zip(*columns, strict=True):
        favoured[tuple(context)][token] = max(evidence, favoured[tuple(context)].get(token, 0.0))
    return favoured


def forger(width, tables, start):
    """Return a logits processor that has a table of favoured tokens for each row."""

    def prefer(ids, logits):
        positions = contexts_of(width, torch.nn.functional.pad(ids[:, start:], (0, 1)))
        for number in positions.scored[:, -1].nonzero()[:, 0].tolist():
            favoured = tables[number].get(tuple(positions.contexts[number, -1].tolist()), {})
            logits[number, list(favoured)] += BONUS * torch.tensor(list(favoured.values()))
        return logits

    return prefer


def cells(watermark, forged, rule="optimal"):
    results = Detector(watermark, tokenizer_of(SMALL), rule).detect(forged.texts(SMALL))
    flagged = "{:.0%} [{:.0%}, {:.0%}]".format(
        *share_with_interval(np.array([result.is_watermarked for result in results]))
    )
    evidence = np.mean([-result.log_p_value / math.log(10) for result in results])
    loss = -forged.probability_of(forged.ids[..., None])[..., 0][forged.mask].log().mean()
    return f"{flagged} / {evidence:.1f} / {loss:.2f}"


def warm():
    row("width", *(f"{num_read} answers read" for num_read in NUMS_READ), "the provider's own")
    for width in WIDTHS:
        watermark, settings = our_config(0, "gumbel", width), [width, ASKED, LENGTH]
        marked = cached_answers(
            "read", settings, partial(written, ASKED, lambda _, mark=watermark: WatermarkProcessor(mark))
        )
        tables = [table for num_read in NUMS_READ for table in [learnt(width, marked, num_read)] * len(FORGED)]
        forge = partial(written, FORGED * len(NUMS_READ), partial(forger, width, tables))
        forged = cached_answers("forged", [*settings, FORGED, NUMS_READ, BONUS], forge)
        by_num_read = map(Answers._make, zip(*(column.split(len(FORGED)) for column in forged), strict=True))
        row(width, *(cells(watermark, answers) for answers in (*by_num_read, marked)))


def paced(writer):
    """The provider answers at temperature 0.2, so that its answers to one request differ."""
    row(writer, f"{len(ASKED)} paced answers read", "the provider's own")
    for width in ("adaptive", 4):
        decoding = Decoding("temperature 0.2", context_width=width, key_name="the provider")
        marked = cold_answers(writer, ASKED, [decoding])[decoding]
        tables = [learnt(width, marked, len(ASKED), excess_when_paced)] * len(FORGED)
        forge = partial(written, FORGED, partial(forger, width, tables), writer, FAST_DTYPE, marked.ids.shape[1])
        forged = cached_answers("forged", [writer, marked.ids.tolist(), width, FORGED, BONUS], forge)
        row(width, *(cells(decoding.config(""), answers, None) for answers in (forged, marked)))


SECTIONS = {"warm": warm, "360M": partial(paced, LARGE), "1.7B": partial(paced, LARGEST)}

if __name__ == "__main__":
    for section in chosen_sections(__doc__, SECTIONS):
        SECTIONS[section]()

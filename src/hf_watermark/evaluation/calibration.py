"""Learns how a helper model's view of a token relates to the choice that the writer really had."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from hf_watermark.detection.assisted.assistant import Assistant
from hf_watermark.detection.examiner import Examiner
from hf_watermark.evaluation.texts import TextSource
from hf_watermark.generation.prompts import as_written
from hf_watermark.stats.priors import CALIBRATION_SHAPE, count_calibration

_RARELY = 0.01


def calibrate(
    examiner: Examiner, source: TextSource, ids: Tensor, advance: Callable[[int], None] = lambda done: None
) -> Examiner:
    """Return a model-assisted examiner calibrated on unmarked texts `ids` `(texts, tokens)` from `source`.

    Only the two models' probabilities are counted. The key plays no part, so the result reveals nothing of it.
    """
    helper = examiner.scorer.assistant
    if helper is None:
        raise ValueError("Only a detector with a model can be calibrated.")
    writer = Assistant(source.model, examiner.tokenizer, source.sampling, examiner.mark.scheme.name)
    end = source.model.generation_config.eos_token_id
    ends = torch.tensor(-1 if end is None else end, dtype=torch.int64)
    counts = torch.zeros(CALIBRATION_SHAPE, dtype=torch.int64)
    for _, rows in source.batches():
        batch, prompts = ids[rows], as_written(source.tokenizer, source.prompts[rows], chat=source.chat)
        positions = examiner.scorer.positions(batch, torch.ones_like(batch, dtype=torch.bool))
        truth = writer.read(batch, positions.in_text, prompts)
        # The texts were not allowed to end. Where the writer wanted to, its reading is not what they were drawn from.
        chance_of_ending = (truth.log_probabilities[..., 1:-1].exp() * torch.isin(truth.rivals, ends)).sum(-1)
        is_free = chance_of_ending[..., None] < _RARELY
        with_prompt = truth if helper.model is writer.model else helper.read(batch, positions.in_text, prompts)
        for has_prompt, reading in enumerate([helper.read(batch, positions.in_text, [None] * len(batch)), with_prompt]):
            terms = helper.terms(batch, reading, positions.scored, torch.full((len(batch),), bool(has_prompt)))
            counted = terms.used & is_free
            counts += count_calibration(terms.classes[counted], writer.true_certainties(terms, truth)[counted])
        advance(len(batch))
    return replace(examiner, calibration=counts)

"""Learns how a helper model's view of a token relates to the choice that the writer really had."""

from collections.abc import Callable

import torch
from torch import Tensor

from hf_watermark.detection.helper_model import HelperModel
from hf_watermark.detection.key_set import KeyGroup
from hf_watermark.evaluation.texts import TextSource
from hf_watermark.generation.prompts import as_written
from hf_watermark.scoring.priors import CALIBRATION_SHAPE, count_calibration

_RARELY = 0.01


def calibrate(
    group: KeyGroup, source: TextSource, ids: Tensor, advance: Callable[[int], None] = lambda done: None
) -> KeyGroup:
    """Return a model-assisted detector calibrated on unmarked texts `ids` `(texts, tokens)` from `source`.

    Only the two models' probabilities are counted. The key plays no part, so the result reveals nothing of it.
    """
    settings, helper = group.settings, group.settings.helper
    if helper is None:
        raise ValueError("Only a detector with a model can be calibrated.")
    writer = HelperModel(source.model, settings.tokenizer, source.sampling, group.mark.scheme.name, settings.edition)
    end = source.model.generation_config.eos_token_id
    ends = torch.tensor(-1 if end is None else end, dtype=torch.int64)
    counts = torch.zeros(CALIBRATION_SHAPE, dtype=torch.int64)
    for _, rows in source.batches():
        batch, prompts = ids[rows], as_written(source.tokenizer, source.prompts[rows], chat=source.chat)
        positions = settings.find_positions(batch, None)
        truth = writer.predict(batch, positions.in_text, prompts)
        # The texts were not allowed to end. Where the writer wanted to, they were not drawn from its predictions.
        chance_of_ending = (truth.log_probabilities[..., 1:-1].exp() * torch.isin(truth.alternatives, ends)).sum(-1)
        is_free = chance_of_ending[..., None] < _RARELY
        with_prompt = truth if helper.model is writer.model else helper.predict(batch, positions.in_text, prompts)
        without = helper.predict(batch, positions.in_text, [None] * len(batch))
        for given, predictions in ((False, without), (True, with_prompt)):
            tokens, estimated, classes = helper.terms(batch, predictions, positions, torch.full((len(batch),), given))
            counted = (classes >= 0) & is_free & positions.summed[..., None]
            counts += count_calibration(classes[counted], writer.true_certainties(tokens, estimated, truth)[counted])
        advance(len(batch))
    return group.with_settings(calibration=counts)

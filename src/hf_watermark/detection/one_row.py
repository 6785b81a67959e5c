"""The scan's shortcut for one short row in the native format, where calling torch costs more than the work."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.detection.positions import SHORT_ROW
from hf_watermark.detection.select_terms import Terms
from hf_watermark.formats.native import NativeFormat, cbc_macs
from hf_watermark.formats.splitmix import to_uniform_in_numpy, uniforms_in_numpy
from hf_watermark.marking.mark import Mark
from hf_watermark.scoring.sum_test import SumTest


class _NoiseInNumpy(NamedTuple):
    seeds: Array

    def token_uniforms(self, tokens: Tensor) -> Tensor:
        return torch.from_numpy(uniforms_in_numpy(self.seeds[:, 0], tokens.numpy()[0]))

    def step_uniform(self) -> Tensor:
        return torch.from_numpy(to_uniform_in_numpy(self.seeds[:, 1]))


def total(terms: Terms, mark: Mark, test: SumTest) -> Tensor | None:
    """Return the sum of the scores `(1,)`, or None for a batch that is not of this kind."""
    ids, format = terms.tokens, mark.format
    is_short_row = ids.shape[:-1] == (1,) and 0 < ids.numel() <= SHORT_ROW
    if not (is_short_row and ids.is_cpu and isinstance(format, NativeFormat)):
        return None
    # Scoring every position costs less than picking the scored ones first.
    noise = _NoiseInNumpy(cbc_macs([format], terms.positions.contexts.numpy())[0])
    classes = None if terms.classes is None else torch.from_numpy(np.maximum(terms.classes.numpy().ravel(), 0))
    scores = test.token_scores(mark.scheme.pivot(ids, noise), classes).numpy(force=True)
    return torch.from_numpy(np.where(terms.positions.scored.numpy(), scores, 0).cumsum()[-1:])

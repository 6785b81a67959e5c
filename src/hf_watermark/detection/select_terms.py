"""Step 2: ids to the terms that will be scored. It knows no key, so nothing here can make a p-value invalid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import with_float64
from hf_watermark.chat.conversation import Prompt
from hf_watermark.detection.positions import Positions
from hf_watermark.detection.predictor import Predictions
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.detection.token_features import token_classes


class Terms(NamedTuple):
    """What to score at each position of a batch. Without a helper model, that is one term: the token's pivot.

    Attributes:
        tokens: `(batch, length)`; with a helper `(batch, length, 1 + alternatives)`, each before its alternatives.
        estimated: the helper's probabilities of those, which are 0 where it does not know the text.
        classes: `(batch, length, terms)`, which pick each term's score; −1 stands for no term.
    """

    positions: Positions
    tokens: Tensor
    estimated: Tensor | None = None
    classes: Tensor | None = None

    def of_rows(self, rows: list[int]) -> "Terms":
        positions = Positions(*(field[rows] for field in self.positions))
        estimated, classes = (None if field is None else field[rows] for field in (self.estimated, self.classes))
        return Terms(positions, self.tokens[rows], estimated, classes)

    def counts(self, num_classes: int) -> Tensor:
        """Return `(batch, classes)`, the number of terms of each class in each row's sum."""
        summed = self.positions.summed
        if self.classes is None:
            return summed.sum(-1, keepdim=True, dtype=torch.int32)
        if len(summed) == 1 and summed.is_cpu:  # For one row, calling torch costs more than the work.
            shifted = self.classes.numpy()[summed.numpy()].ravel() + 1
            return torch.from_numpy(np.bincount(shifted, minlength=1 + num_classes)[None, 1:])
        classes = (self.classes.long() + 1).mul_(summed[..., None]).flatten(1)
        counts = classes.new_zeros(len(classes), 1 + num_classes)
        return counts.scatter_add_(1, classes, torch.ones_like(classes))[:, 1:]


def select_terms(
    settings: DetectorSettings,
    ids: Tensor,
    mask: Tensor | None,
    prompts: Sequence[Prompt],
    predictions: dict[object, Predictions],
) -> Terms:
    """Work on the ids' device. `predictions` keeps each helper's view of these ids, so that it runs once."""
    ids = with_float64(ids)
    positions = settings.find_positions(ids, None if mask is None else mask.to(ids.device))
    if settings.fitted_classes is not None:
        classes = token_classes(settings.fitted_classes, settings.splitter, settings.find_positions, ids, positions)
        return Terms(positions, ids, None, classes)
    if settings.helper is None or not ids.numel():
        return Terms(positions, ids)
    if (helper := (id(settings.model), settings.edition, ids.device)) not in predictions:
        predictions[helper] = settings.helper.predict(ids, positions.in_text, prompts)
    has_prompt = torch.tensor([bool(prompt) for prompt in prompts], device=ids.device)
    return Terms(positions, *settings.helper.terms(ids, predictions[helper], positions, has_prompt))

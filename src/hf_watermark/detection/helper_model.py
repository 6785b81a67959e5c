"""Turns the predictions of a helper model, the literature's *proxy model*, into terms to score and their classes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hf_watermark.chat.conversation import Prompt
from hf_watermark.detection.positions import Positions
from hf_watermark.detection.predictor import ALTERNATIVES, Predictions, Predictor, Prompter
from hf_watermark.options import Sampling
from hf_watermark.schemes import SCHEMES
from hf_watermark.scoring import priors

_WEAKEST_ALTERNATIVE = 0.01

# The temperature is fitted to the tokens this near, so that a passage is not judged by the text around it.
_NEIGHBOURS = 32
_TEMPERATURES = (0.15, 0.2, 0.26, 0.33, 0.42, 0.52, 0.64, 0.78, 0.95, 1.15, 1.4)
# A model that is not the writer fits best above the true temperature, so a stated one is only the favourite.
_ABOVE_STATED = (1.0, 1.25, 1.6, 2.0, 2.5, 3.2)
_STATED_BONUS = 3.0
_OUTLIERS = 0.02
# A model whose mean log-probability falls below this does not know the text, and is not listened to there.
_LOST = -5.5
_WORST_TOKEN = -10.0


class HelperModel:
    """Chooses and weighs terms without the key, which is why no model can make a p-value invalid."""

    def __init__(self, model: Any, tokenizer: Any, sampling: Sampling, scheme: str, edition: int) -> None:
        self.model = model
        self.sampling = sampling
        self._predictor = Predictor(model, tokenizer, edition)
        self._prompter = Prompter(tokenizer, opens_turn=edition > 1)
        self._scheme = SCHEMES[scheme]

    def predict(self, ids: Tensor, in_text: Tensor, prompts: Sequence[Prompt]) -> Predictions:
        """Predict a padded batch. The fields gain a first dimension, and are 0 at padding."""
        turns = [turn for row in zip(ids, in_text, prompts, strict=True) for turn in self._prompter.turns(*row)]
        predictions = self._predictor.predict(*zip(*turns, strict=True))
        fields = []
        for name in ("log_probabilities", "alternatives"):
            values = torch.cat([getattr(of_turn, name) for of_turn in predictions])
            fields.append(values.new_zeros(*ids.shape, values.shape[-1]).index_put_((in_text,), values))
        return Predictions(*fields)

    def terms(
        self, ids: Tensor, predictions: Predictions, positions: Positions, has_prompt: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the `tokens`, `estimated` probabilities and `classes` of `Terms`. `has_prompt` is `(batch,)`."""
        temperature, is_lost = self._fit(predictions.log_probabilities, positions)
        count, num_terms = 1 + self._scheme.num_alternatives, self._scheme.num_terms
        estimated = self._tempered(predictions.log_probabilities, temperature)[..., :count].masked_fill(is_lost, 0)
        is_alternative = torch.arange(num_terms, device=ids.device) > 0
        of_terms = estimated[..., :num_terms]
        classes = priors.class_of(of_terms, has_prompt=has_prompt[:, None, None], is_alternative=is_alternative)
        is_unused = ~positions.scored[..., None] | (is_alternative & (of_terms < _WEAKEST_ALTERNATIVE))
        tokens = torch.cat([ids[..., None], predictions.alternatives[..., : count - 1]], dim=-1)
        return tokens, estimated, classes.masked_fill(is_lost, priors.NEUTRAL).masked_fill(is_unused, -1)

    def true_certainties(self, tokens: Tensor, estimated: Tensor, predictions: Predictions) -> Tensor:
        """Return the certainty of each term, where `predictions` are those of the model which wrote the text."""
        temperature = predictions.log_probabilities.new_tensor(self.sampling.temperature or 1.0)
        distribution = self._tempered(predictions.log_probabilities, temperature)
        written, alternatives = distribution[..., :1], distribution[..., 1:-1]
        is_same = tokens[..., 1:, None] == predictions.alternatives[..., None, :]
        true = torch.cat([written, (alternatives[..., None, :] * is_same).sum(-1)], dim=-1)
        others = (alternatives.square() * ~is_same.any(-2)).sum(-1, keepdim=True)
        return self._scheme.certainties(estimated, true, others)

    def _fit(self, log_probabilities: Tensor, positions: Positions) -> tuple[Tensor, Tensor]:
        """Return the likeliest temperature around each position, and whether the model is lost there."""
        stated = self.sampling.temperature
        grid = log_probabilities.new_tensor(_TEMPERATURES if stated is None else [stated * x for x in _ABOVE_STATED])
        written = log_probabilities[..., 0]
        tempered = torch.stack([self._tempered(log_probabilities, temperature)[..., 0] for temperature in grid], -1)
        fit = _nearby_sum(((1 - _OUTLIERS) * tempered + _OUTLIERS * written.exp()[..., None]).log(), positions)
        fit[..., 0] += 0 if stated is None else _STATED_BONUS
        is_lost = _nearby_sum(written.clamp_min(_WORST_TOKEN)[..., None] - _LOST, positions) < 0
        return grid[fit.argmax(-1, keepdim=True)], is_lost

    def _tempered(self, log_probabilities: Tensor, temperature: Tensor) -> Tensor:
        """Return the probabilities at a temperature. Truncation never removes the token that was written."""
        logits = log_probabilities / temperature
        # The rest is taken as many tokens, each somewhat weaker than the weakest alternative.
        typical = log_probabilities[..., -2:-1] - 1.5
        logits[..., -1:] = log_probabilities[..., -1:] + typical / temperature - typical
        top_k, top_p = self.sampling.top_k, self.sampling.top_p
        if top_k and top_k <= ALTERNATIVES + 1:
            logits[..., top_k:] = -torch.inf
        # Weights this small would be denormal numbers, which are slow.
        weights = (logits - logits.amax(-1, keepdim=True)).clamp_min_(-40).exp_()
        if top_p is not None:
            written, alternatives = weights[..., :1], weights[..., 1:]
            stronger = alternatives.cumsum(-1) - alternatives + written * (written > alternatives)
            alternatives.masked_fill_(stronger > top_p * weights.sum(-1, keepdim=True), 0)
        return weights / weights.sum(-1, keepdim=True)


def _nearby_sum(values: Tensor, positions: Positions) -> Tensor:
    """Sum `values` `(batch, length, k)` over the scored positions near each position."""

    def over(counted: Tensor) -> Tensor:
        padding = (0, 0, _NEIGHBOURS + 1, _NEIGHBOURS)
        running = torch.nn.functional.pad(values.double().masked_fill(~counted[..., None], 0), padding).cumsum(1)
        return running[:, 2 * _NEIGHBOURS + 1 :] - running[:, : values.shape[1]]

    if positions.summed is positions.scored:
        return over(positions.scored)
    # Text past a format's limit must not change the verdict on the text before it.
    return torch.where(positions.summed[..., None], over(positions.summed), over(positions.scored))

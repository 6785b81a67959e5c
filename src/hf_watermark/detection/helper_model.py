"""Runs a helper model, the literature's *proxy model*, and turns its predictions into terms and their classes."""

import inspect
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hf_watermark.detection.conversation import ChatLog, Conversation, Prompt
from hf_watermark.detection.positions import Positions
from hf_watermark.detection.text.splitters import added_tokens, splitter_of
from hf_watermark.schemes import SCHEMES
from hf_watermark.settings import Sampling
from hf_watermark.stats import priors

# A step is summarised by the written token's logit, those of this many alternatives, and the total of the rest.
ALTERNATIVES = 50
_MAX_WINDOW = 1024
_LOGITS_AT_ONCE = 2**25
# Logits are often padded beyond the vocabulary, and tokenizers hold a few added tokens, but never this many.
_VOCABULARY_SLACK = 0.05

logger = logging.getLogger(__name__)

_BLANK_REQUEST = Conversation.asking("")


@dataclass(frozen=True)
class _Piece:
    """One forward pass over `ids`, whose last `count` tokens are those of a text from `start` on."""

    row: int
    start: int
    count: int
    ids: Tensor
    source: Tensor


@dataclass(frozen=True)
class Predictions:
    """A model's view of each token of a text.

    Attributes:
        log_probabilities: `(length, ALTERNATIVES + 2)`: the token, its alternatives in falling order, and the rest.
        alternatives: `(length, ALTERNATIVES)`, the alternatives' ids.
    """

    log_probabilities: Tensor
    alternatives: Tensor


class Predictor:
    """Reads with a causal or encoder-decoder model, in overlapping windows and small batches."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        if not (hasattr(model, "can_generate") and model.can_generate()):
            raise TypeError(
                f"model must be a loaded language model with a head, got {type(model).__name__}. "
                "Load it with AutoModelForCausalLM or AutoModelForSeq2SeqLM."
            )
        self._model = model
        self._tokenizer = tokenizer
        self._splitter = splitter_of(tokenizer)
        start = tokenizer.bos_token_id
        self._opening = [(tokenizer.eos_token_id or 0) if start is None else start]
        config = self._model.config.get_text_config(decoder=True)
        self._size = config.vocab_size
        self._has_encoder = self._model.config.is_encoder_decoder
        self._window = min(getattr(config, "max_position_embeddings", None) or _MAX_WINDOW, _MAX_WINDOW)
        self._can_skip_logits = "logits_to_keep" in inspect.signature(model.forward).parameters
        self._check_vocabulary()

    def _check_vocabulary(self) -> None:
        tokenizer, problem = self._tokenizer, None
        ends = self._model.generation_config.eos_token_id
        ends = [ends] if isinstance(ends, int) else ends or []
        known_ends = [end for end in ends if end < len(tokenizer)]
        if not tokenizer.vocab_size <= self._size <= len(tokenizer) * (1 + _VOCABULARY_SLACK) + 512:
            problem = f"it has {self._size} tokens and the tokenizer {len(tokenizer)}"
        elif known_ends and not set(known_ends) & {*tokenizer.all_special_ids, *added_tokens(tokenizer)}:
            problem = f"its end-of-text id {known_ends[0]} is an ordinary token to the tokenizer"
        if problem:
            raise ValueError(
                f"The model has another vocabulary than the tokenizer: {problem}. "
                "Use a model of the same family as the one that wrote the text."
            )

    @torch.inference_mode()
    def predict(self, texts: Sequence[Tensor], prompts: Sequence[str | None]) -> list[Predictions]:
        """Predict the tokens of texts, each given as ids `(length,)`, after their prompts."""
        if self._model.training:
            raise ValueError("The model is in training mode, where dropout makes verdicts random. Call model.eval().")
        if any(len(ids) and int(ids.max()) >= self._size for ids in texts):
            raise ValueError(f"The text holds ids beyond the model's vocabulary of {self._size} tokens.")
        log_probabilities = [ids.new_empty(len(ids), ALTERNATIVES + 2, dtype=torch.float32) for ids in texts]
        predictions = list(
            map(Predictions, log_probabilities, [ids.new_empty(len(ids), ALTERNATIVES) for ids in texts])
        )
        pieces = [piece for row, ids in enumerate(texts) for piece in self._pieces(row, ids, prompts[row])]
        pieces.sort(key=lambda piece: -len(piece.ids))
        while pieces:
            rows = max(1, _LOGITS_AT_ONCE // (self._size * len(pieces[0].ids)))
            batch, pieces = pieces[:rows], pieces[rows:]
            for piece, logits in zip(batch, self._forward(batch), strict=True):
                part = _summarise(logits, piece.ids[-piece.count :].to(logits.device))
                whole, place = predictions[piece.row], slice(piece.start, piece.start + piece.count)
                whole.log_probabilities[place], whole.alternatives[place] = part.log_probabilities, part.alternatives
        return predictions

    def _pieces(self, row: int, ids: Tensor, prompt: str | None) -> Iterator[_Piece]:
        tokenizer = self._tokenizer
        has_start = bool(prompt and tokenizer.bos_token and prompt.startswith(tokenizer.bos_token))
        encoded = self._splitter.prompt_ids(prompt or "", add_special_tokens=not has_start)
        source = ids.new_tensor((encoded or self._opening)[: self._window])
        if self._has_encoder:
            decoder_start = self._model.generation_config.decoder_start_token_id
            lead = ids.new_tensor(self._opening if decoder_start is None else [decoder_start])
        else:
            lead = ids.new_tensor((encoded or self._opening)[-self._window * 3 // 4 :])

        start = 0
        while start < len(ids):
            # Later windows keep the first token, which models lean on, and a quarter of a window of context.
            before = lead if start == 0 else torch.cat([lead[:1], ids[max(start - self._window // 4, 0) : start]])
            new = ids[start : start + self._window - len(before)]
            yield _Piece(row, start, len(new), torch.cat([before, new]), source)
            start += len(new)

    def _forward(self, batch: list[_Piece]) -> list[Tensor]:
        device = self._model.device if self._model.device.type != "meta" else "cpu"

        def padded(rows: list[Tensor]) -> Tensor:
            return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True).to(device)

        # Padding on the right cannot reach a causal model's earlier positions.
        inputs = padded([piece.ids[:-1] for piece in batch])
        options: dict[str, Any] = {"input_ids": inputs, "attention_mask": torch.ones_like(inputs)}
        if self._has_encoder:
            options = {
                "input_ids": padded([piece.source for piece in batch]),
                "attention_mask": padded([torch.ones_like(piece.source) for piece in batch]),
                "decoder_input_ids": inputs,
            }
        elif self._can_skip_logits:
            options["logits_to_keep"] = inputs.shape[1] - min(len(piece.ids) - 1 - piece.count for piece in batch)
        logits = self._model(**options, use_cache=False).logits
        ends = [logits.shape[1] - inputs.shape[1] + len(piece.ids) - 1 for piece in batch]
        return [row[end - piece.count : end] for row, end, piece in zip(logits, ends, batch, strict=True)]


def _summarise(logits: Tensor, tokens: Tensor) -> Predictions:
    """Overwrites the logits `(steps, vocabulary)`."""
    logits = logits.float()
    written = logits.gather(1, tokens[:, None])
    logits.scatter_(1, tokens[:, None], -torch.inf)
    alternatives, alternative_ids = _largest(logits)
    top = torch.maximum(written, alternatives[:, :1])
    all_others = logits.sub_(top).clamp_min_(-60).exp_().sum(-1, keepdim=True)
    rest = all_others - (alternatives - top).exp().sum(-1, keepdim=True)
    summary = torch.cat([written - top, alternatives - top, rest.clamp_min(1e-20).log()], dim=1).log_softmax(-1)
    if summary.isnan().any():
        raise ValueError("The model's logits hold NaN. It may have overflowed: load it in bfloat16 or float32.")
    return Predictions(summary.clamp_min(-80), alternative_ids)


def _largest(logits: Tensor) -> tuple[Tensor, Tensor]:
    """`topk`, padded for a vocabulary that is smaller than the number of alternatives."""
    values, ids = logits.topk(min(ALTERNATIVES, logits.shape[1]))
    missing = (0, ALTERNATIVES - values.shape[1])
    return torch.nn.functional.pad(values, missing, value=-torch.inf), torch.nn.functional.pad(ids, missing)


class Prompter:
    """A text with no prompt is read as a chat model's answer to a blank request."""

    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer = tokenizer
        self._opening = self._written(_BLANK_REQUEST) if tokenizer.chat_template else None

    def turns(self, ids: Tensor, in_text: Tensor, prompt: Prompt) -> Iterator[tuple[Tensor, str | None]]:
        """Split the ids of one row `(length,)` that are `in_text` into turns, each with its prompt as it is read."""
        if not isinstance(prompt, ChatLog):
            yield ids[in_text], self._written(prompt) or self._opening
            return
        for start, end, before in zip(
            [0, *prompt.starts[1:]], [*prompt.starts[1:], None], prompt.prompts(), strict=True
        ):
            yield ids[start:end][in_text[start:end]], self._written(before) or self._opening

    def _written(self, prompt: str | Conversation | None) -> str | None:
        """No prompt can make a p-value invalid, so one that does not fit the template costs only some power."""
        if not isinstance(prompt, Conversation):
            return prompt
        if not self._tokenizer.chat_template:
            logger.warning("Warning: the tokenizer has no chat template, so the helper reads only the user's turns.")
            return prompt.said_by_user()
        try:
            return prompt.as_prompt(self._tokenizer) if prompt.messages else None
        except ValueError as error:
            logger.warning("Warning: the helper reads only the user's turns. %s", error)
            return prompt.said_by_user()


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

    def __init__(self, model: Any, tokenizer: Any, sampling: Sampling, scheme: str) -> None:
        self.model = model
        self.sampling = sampling
        self._predictor = Predictor(model, tokenizer)
        self._prompter = Prompter(tokenizer)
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

"""Step 2: ids to the terms that will be scored. It knows no key, so nothing here can make a p-value invalid."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import regex
import torch
from torch import Tensor

from hf_watermark._util.tensors import CACHE_BLOCK, Array, to_device, with_float64
from hf_watermark.detection.conversation import Prompt
from hf_watermark.detection.helper_model import Predictions
from hf_watermark.detection.positions import PositionFinder, Positions
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.detection.text.splitters import Splitter
from hf_watermark.stats.priors import FittedClasses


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
    if (helper := (id(settings.model), ids.device)) not in predictions:
        predictions[helper] = settings.helper.predict(ids, positions.in_text, prompts)
    has_prompt = torch.tensor([bool(prompt) for prompt in prompts], device=ids.device)
    return Terms(positions, *settings.helper.terms(ids, predictions[helper], positions, has_prompt))


# A token is of the first kind that matches its start. The fitted tables number the kinds in this order.
KINDS = {
    "word": r" [\p{Ll}\p{Lo}]|[\p{Han}\p{Hiragana}\p{Katakana}\p{Line_Break=SA}]",
    "capitalised_word": r" \p{L}",
    "rest_of_word": r"[\p{Ll}\p{Lo}\p{M}\ufffd]",
    "capital": r"\p{L}",
    "number": r" ?\d",
    "line_break": r"\s*\n",
    "space": r"\s*$",
    "full_stop": r"[.!?:。！？：]\W*$",
    "comma": r"[,;，、；]$",
    "spaced_sign": " ",
    "sign": "",
}
_KIND = regex.compile("|".join(f"({pattern})" for pattern in KINDS.values()))
# Short tokens are common ones in every vocabulary, which the order of the ids does not promise.
_LENGTH_EDGES = (3, 4, 7)
NUM_LENGTHS = len(_LENGTH_EDGES) + 1
NUM_FORMS = len(KINDS) * NUM_LENGTHS
# The start and the end of a text are like a line break.
_BOUNDARY = list(KINDS).index("line_break") * NUM_LENGTHS
# Only repeats this near count, so that a passage is not judged by the long document before it.
_NEAR = 256

_forms_by_splitter: WeakKeyDictionary[Splitter, Array] = WeakKeyDictionary()


class Features(NamedTuple):
    """All `(batch, length)`. A *form* is a token's kind times `NUM_LENGTHS`, plus its class of length.

    `repeats` is 1 for a token that occurred shortly before, and 2 if it then followed the same token as now.
    """

    previous_form: Array
    form: Array
    next_form: Array
    repeats: Array


def features(splitter: Splitter, ids: Array, in_text: Array) -> Features:
    forms = _forms(splitter)
    tokens = np.full((len(ids), ids.shape[1] + 2), len(forms) - 1)
    np.copyto(tokens[:, 1:-1], np.minimum(ids, len(forms) - 1), where=in_text)
    around, inner = forms.take(tokens, mode="clip"), tokens[:, 1:-1]
    repeated = _is_repeated(np.concatenate([inner, tokens[:, :-2] * len(forms) + inner]))
    return Features(around[:, :-2], around[:, 1:-1], around[:, 2:], repeated[: len(ids)] + repeated[len(ids) :])


def effect_places(features: Features) -> dict[str, tuple[Array, ...]]:
    """Return each token's place in each table of effects. Their sum is its expected −log certainty."""
    before, kind, after = (form // NUM_LENGTHS for form in features[:3])
    return {
        "form": (features.form,),
        "previous_form": (features.previous_form,),
        "previous_kind": (kind, before),
        "next_kind": (kind, after),
        "repeats": (kind, features.repeats),
    }


def token_classes(
    fitted: FittedClasses, splitter: Splitter, finder: PositionFinder, ids: Tensor, positions: Positions
) -> Tensor:
    """Return the `classes` `(batch, length, 1)` of `Terms`."""
    if not ids.is_cpu:
        return _classes_on_device(
            fitted, splitter, ids, finder.up_to_last_word(ids, positions.in_text), positions.scored
        )
    on_host, in_text, scored = (tensor.numpy() for tensor in (ids, positions.in_text, positions.scored))
    in_text = finder.without_end_padding(on_host, in_text)
    table, classes = _classes_by_features(fitted), np.empty(ids.shape, np.int64)
    step = max(CACHE_BLOCK // max(len(ids), 1), 16 * _NEAR)
    for start in range(0, ids.shape[1], step):
        piece = np.s_[:, (first := max(start - _NEAR - 1, 0)) : start + step + 1]
        cells = np.ravel_multi_index(features(splitter, on_host[piece], in_text[piece]), table.shape)
        classes[:, start : start + step] = table.take(cells[:, start - first : start - first + step])
    classes[~scored] = -1
    return torch.from_numpy(classes[..., None])


def _classes_on_device(
    fitted: FittedClasses, splitter: Splitter, ids: Tensor, in_text: Tensor, scored: Tensor
) -> Tensor:
    """The same in torch. The host would take many times as long over these as a GPU over all the rest."""
    forms, table = (to_device(array, ids.device) for array in (_forms(splitter), _classes_by_features(fitted)))
    last = len(forms) - 1
    tokens = torch.nn.functional.pad(ids.clamp(0, last).int().masked_fill_(~in_text, last), (1, 1), value=last)
    around, inner = forms.index_select(0, tokens.flatten()).view(tokens.shape), tokens[:, 1:-1]
    cells = around[:, 1:-1].add(around[:, :-2], alpha=NUM_FORMS)
    cells = around[:, 2:].add(cells, alpha=NUM_FORMS).mul_(table.shape[-1])
    for values in (inner, inner.add(tokens[:, :-2].long(), alpha=len(forms))):
        ordered, places = values.sort(stable=True)
        is_near = (ordered[:, 1:] == ordered[:, :-1]) & (places[:, 1:] - places[:, :-1] <= _NEAR)
        cells += torch.zeros_like(in_text).scatter_(1, places[:, 1:], is_near)
    return table.flatten().index_select(0, cells.flatten()).view(ids.shape).masked_fill_(~scored, -1).long()[..., None]


@cache
def _classes_by_features(fitted: FittedClasses) -> Array:
    places = effect_places(Features(*np.indices((NUM_FORMS, NUM_FORMS, NUM_FORMS, 3), sparse=True)))
    expected = sum(effects[places[name]] for name, effects in fitted.effects.items())
    return np.digitize(expected, fitted.edges).astype(np.int8)


def _forms(splitter: Splitter) -> Array:
    """Return the form of each id. The last entry stands for padding, and for ids beyond the vocabulary."""
    if (forms := _forms_by_splitter.get(splitter)) is None:
        spellings = splitter.spellings()
        kinds = np.array([_KIND.match(spelling).lastindex - 1 for spelling in spellings])  # type: ignore[union-attr, operator]
        lengths = np.digitize([len(spelling.strip()) for spelling in spellings], _LENGTH_EDGES)
        forms = _forms_by_splitter[splitter] = np.append(kinds * NUM_LENGTHS + lengths, _BOUNDARY).astype(np.int32)
    return forms


def _is_repeated(values: Array) -> Array:
    """With its place in its low bits, a value sorts next to its last occurrence, and differs by their distance."""
    bits = (values.size + _NEAR).bit_length()
    packed = (values << bits) | np.arange(values.size).reshape(values.shape)
    packed.sort()
    is_repeated = np.zeros(values.size, np.int8)
    is_repeated[packed[:, 1:] & ((1 << bits) - 1)] = packed[:, 1:] - packed[:, :-1] <= _NEAR
    return is_repeated.reshape(values.shape)

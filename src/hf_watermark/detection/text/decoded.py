"""Texts that were given as token ids. The ids are tested as they are, since their text may be tokenised otherwise."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

from hf_watermark._util.tensors import Array
from hf_watermark.detection.text.splitters import Tokens

# A token may hold only a part of a character, so offsets are measured for this many tokens together.
_STRETCH = 4


class DecodedText(str):
    """A text that keeps its `ids`, and the `edges` `(len(ids) + 1,)` between their characters."""

    ids: Sequence[int]
    edges: Array

    def __new__(cls, text: str, ids: Sequence[int], edges: Array) -> "DecodedText":
        decoded = super().__new__(cls, text)
        decoded.ids, decoded.edges = ids, edges
        return decoded

    def __getnewargs__(self) -> tuple[str, Sequence[int], Array]:  # type: ignore[override]
        return str(self), self.ids, self.edges

    def offsets(self, places: Array) -> Array:
        return np.stack([self.edges[places], self.edges[places + 1]], axis=1)


def decoder_of(tokenizers: Iterable[Any]) -> Callable[[list[int]], DecodedText]:
    """Return a function that decodes with the first of the tokenizers that has all the ids, or raises `ValueError`."""
    distinct = list({id(tokenizer): tokenizer for tokenizer in tokenizers}.values())
    sizes = cache(lambda: list(map(len, distinct)))

    def decode(ids: list[int]) -> DecodedText:
        if (wrong := min(ids)) < 0 or (wrong := max(ids)) >= max(sizes()):
            raise ValueError(f"it holds {wrong}, which is no token id of the tokenizer. Remove any padding.")
        tokenizer = next(tokenizer for tokenizer, size in zip(distinct, sizes(), strict=True) if max(ids) < size)
        text = tokenizer.decode(ids)
        return DecodedText(text, ids, _edges(ids, tokenizer).clip(max=len(text)))

    return decode


def _edges(ids: list[int], tokenizer: Any) -> Array:
    """Decoders drop the space before a first token, so each stretch is decoded after the one before it."""
    starts = range(0, len(ids), _STRETCH)
    alone = tokenizer.batch_decode([ids[start : start + _STRETCH] for start in starts])
    in_pairs = tokenizer.batch_decode([ids[max(start - _STRETCH, 0) : start + _STRETCH] for start in starts])
    lengths = np.subtract(list(map(len, in_pairs)), [0, *map(len, alone[:-1])])
    ends = np.maximum.accumulate(np.cumsum([0, *lengths]))
    return np.asarray(np.interp(np.arange(len(ids) + 1), [*starts, len(ids)], ends).round(), np.int64)


def tokens_of_decoded(texts: Sequence[str], tokenizer: Any) -> dict[int, Tokens]:
    """Return the tokens of the decoded texts, by number. Ids that this tokenizer lacks are another key's."""
    decoded = {number: text for number, text in enumerate(texts) if isinstance(text, DecodedText)}
    size = len(tokenizer) if decoded else 0
    return {number: Tokens(text.ids, text.offsets) for number, text in decoded.items() if max(text.ids) < size}

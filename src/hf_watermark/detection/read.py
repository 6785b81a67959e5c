"""Step 1: texts to the tokens of each of their readings, in padded batches. It knows no key."""

import itertools
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import CACHE_BLOCK, Array, of_similar_length
from hf_watermark.chat.conversation import Log, Prompt
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.detection.text.patching import tokens_of
from hf_watermark.detection.text.readings import Reading, readings
from hf_watermark.detection.text.splitters import LONG_TEXT, Tokens

# An accelerator has no small cache to stay within, and pays for each launch.
_DEVICE_BLOCK = 2**18


class Row(NamedTuple):
    """The reading of this `number` among the `readings` of the text of the number `text`."""

    text: int
    readings: list[Reading]
    number: int
    tokens: Tokens

    @property
    def reading(self) -> Reading:
        return self.readings[self.number]

    def offsets(self, places: Array) -> Array:
        """Return where the tokens at these `places` `(n,)` start and end `(n, 2)` in the text as it was given."""
        return self.reading.rewritten.origins(self.tokens.offsets(places).reshape(-1, 2))

    def placed(self, prompt: Prompt) -> Prompt:
        """Return the prompt of this row. A log's turns then start at tokens, not at characters."""
        if not isinstance(prompt, Log):
            return prompt
        ends = self.offsets(np.arange(len(self.tokens.ids)))[:, 1]
        return replace(prompt, starts=np.searchsorted(ends, prompt.starts, side="right").tolist())


class Batch(NamedTuple):
    """The `ids` `(rows, length)` of some rows, and their `mask`, which is None where nothing is padded."""

    rows: list[Row]
    ids: Tensor
    mask: Tensor | None


def read(texts: Sequence[str], settings: DetectorSettings, *, with_offsets: bool = False) -> Iterator[Batch]:
    """Yield every reading of every text once, in no fixed order."""
    splitter, size = settings.splitter, CACHE_BLOCK if settings.is_on_cpu else _DEVICE_BLOCK
    readings_of = partial(readings, count_tokens=splitter.count, repair=settings.repair, edition=settings.edition)
    short = {n: readings_of(text) for n, text in enumerate(texts) if len(text) <= LONG_TEXT}
    tokens = iter(tokens_of(list(short.values()), splitter, with_offsets=with_offsets))
    rows = [Row(text, own, number, next(tokens)) for text, own in short.items() for number in range(len(own))]
    if len(texts) == 1 and not with_offsets:  # A few rows are quicker one by one, in NumPy.
        yield from (_padded([row]) for row in rows)
    else:
        for members in of_similar_length(np.array([len(row.tokens.ids) for row in rows]), size):
            yield _padded([rows[member] for member in members.tolist()])
    # A long text's tokens take much memory, so each of its readings is tokenised only when its turn has come.
    for text in (text for text in range(len(texts)) if text not in short):
        for number, reading in enumerate(own := readings_of(texts[text])):
            yield _padded([Row(text, own, number, *splitter.split([reading.text], with_offsets=with_offsets))])


def _padded(rows: list[Row]) -> Batch:
    if len(rows) == 1:
        own = rows[0].tokens.ids
        ids = own.astype(np.int64) if isinstance(own, np.ndarray) else np.frombuffer(array("q", own), np.int64)
        return Batch(rows, torch.from_numpy(ids[None]), None)
    lengths = np.array([len(row.tokens.ids) for row in rows])
    mask = np.arange(lengths.max()) < lengths[:, None]
    ids = np.zeros(mask.shape, np.int64)
    ids[mask] = np.fromiter(itertools.chain.from_iterable(row.tokens.ids for row in rows), np.int64, lengths.sum())
    return Batch(rows, torch.from_numpy(ids), torch.from_numpy(mask))

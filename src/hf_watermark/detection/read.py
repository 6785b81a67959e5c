"""Step 1: texts to the tokens of each of their variants, in padded batches. It knows no key."""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import CACHE_BLOCK, Array, of_similar_length
from hf_watermark.detection.conversation import ChatLog, Prompt
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.detection.text.rewriting import Rewritten
from hf_watermark.detection.text.splitters import LONG_TEXT, Tokens, tokens_of_decoded
from hf_watermark.detection.text.variants import Variant, tokens_of, variants

# An accelerator has no small cache to stay within, and pays for each launch.
_DEVICE_BLOCK = 2**18


class Row(NamedTuple):
    """The variant of this `number` among the `variants` of the text of the number `text`.

    If a row is searched for passages more than once, each search has the `search_share` of its α.
    """

    text: int
    variants: list[Variant]
    number: int
    tokens: Tokens
    search_share: float = 1.0

    @property
    def variant(self) -> Variant:
        return self.variants[self.number]

    def offsets(self, places: Array) -> Array:
        """Return where the tokens at these `places` `(n,)` start and end `(n, 2)` in the text as it was given."""
        return self.variant.rewritten.origins(self.tokens.offsets(places).reshape(-1, 2))

    def placed(self, prompt: Prompt) -> Prompt:
        """Return the prompt of this row. A log's turns then start at tokens, not at characters."""
        if not isinstance(prompt, ChatLog):
            return prompt
        ends = self.offsets(np.arange(len(self.tokens.ids)))[:, 1]
        return replace(prompt, starts=np.searchsorted(ends, prompt.starts, side="right").tolist())


class Batch(NamedTuple):
    """The `ids` `(rows, length)` of some rows, and their `mask`, which is None where nothing is padded."""

    rows: list[Row]
    ids: Tensor
    mask: Tensor | None


def read(texts: Sequence[str], settings: DetectorSettings, *, with_offsets: bool = False) -> Iterator[Batch]:
    """Yield every variant of every text once, in no fixed order."""
    splitter, size = settings.splitter, CACHE_BLOCK if settings.is_on_cpu else _DEVICE_BLOCK
    variants_of = partial(variants, count_tokens=splitter.count, repair=settings.repair)
    decoded = tokens_of_decoded(texts, settings.tokenizer)
    short = {n: variants_of(text) for n, text in enumerate(texts) if len(text) <= LONG_TEXT and n not in decoded}
    tokens = iter(tokens_of(list(short.values()), splitter, with_offsets=with_offsets))
    rows = [Row(text, short[text], number, next(tokens)) for text in short for number in range(len(short[text]))]
    rows += [Row(text, [Variant(Rewritten(texts[text]))], 0, decoded[text]) for text in decoded]
    if len(texts) == 1 and not with_offsets:  # A few rows are quicker one by one, in NumPy.
        yield from (_padded([row]) for row in rows)
    else:
        for members in of_similar_length(np.array([len(row.tokens.ids) for row in rows]), size):
            yield _padded([rows[member] for member in members.tolist()])
    # A long text's tokens take much memory, so each of its variants is tokenised only when its turn has come.
    for text in (text for text in range(len(texts)) if text not in short and text not in decoded):
        for number, variant in enumerate(of_text := variants_of(texts[text])):
            yield _padded([Row(text, of_text, number, splitter.split([variant.text], with_offsets=with_offsets)[0])])


def _padded(rows: list[Row]) -> Batch:
    if len(rows) == 1:
        return Batch(rows, torch.from_numpy(np.array(rows[0].tokens.ids, np.int64)[None]), None)
    lengths = np.array([len(row.tokens.ids) for row in rows])
    mask = np.arange(lengths.max()) < lengths[:, None]
    ids = np.zeros(mask.shape, np.int64)
    # Python fills an array of this type several times faster than NumPy reads lists.
    ids[mask] = np.frombuffer(b"".join([array("I", row.tokens.ids) for row in rows]), np.uintc)
    return Batch(rows, torch.from_numpy(ids), torch.from_numpy(mask))

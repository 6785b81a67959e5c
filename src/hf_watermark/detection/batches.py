"""From text to token ids, undoing what editors and file formats do to text on the way."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import regex
import torch
from torch import Tensor

from hf_watermark.stats.arrays import Array

_SURROGATE = re.compile("[\ud800-\udfff]")
# The stretches that `clean` may change.
_UNCLEAN = regex.compile(r"\r\n?|\A\ufeff|[^\r\n]?[\p{M}\p{NFC_QC=M}\p{NFC_QC=N}]+")
_IDS_AT_ONCE = 2**18


def clean(text: str) -> str:
    """Drop a byte-order mark and final line breaks, turn CRLF into LF, and compose accents (NFC)."""
    if not isinstance(text, str):
        raise TypeError(f"Expected text as a string, got {type(text).__name__}. For token ids, use detect_ids.")
    if not text.isascii():
        if broken := _SURROGATE.search(text):
            raise ValueError(f"The text is not valid Unicode: character {broken.start()} is half of a surrogate pair.")
        text = unicodedata.normalize("NFC", text.removeprefix("\ufeff"))
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    final_break = text.find("\n", len(text.rstrip()))
    return text if final_break < 0 else text[:final_break]


def tokenize(tokenizer: Any, texts: Sequence[str], **options: bool) -> Any:
    return tokenizer(
        [clean(text) for text in texts],
        add_special_tokens=False,
        return_attention_mask=False,
        return_token_type_ids=False,
        verbose=False,
        **options,
    )


def tokenize_with_offsets(tokenizer: Any, text: str) -> tuple[list[int], Array]:
    """Return a text's ids, and where each token starts and ends `(tokens, 2)` in the text as it was given."""
    if not tokenizer.is_fast:
        raise ValueError("Character offsets need a fast tokenizer, one that is backed by the `tokenizers` library.")
    encoded = tokenize(tokenizer, [text], return_offsets_mapping=True)
    pairs = itertools.chain.from_iterable(encoded["offset_mapping"][0])
    offsets = np.fromiter(pairs, np.int64).reshape(-1, 2)

    # Each change moves all later offsets by the number of characters that it removed.
    ends, removed = [-1], [0]
    for match in _UNCLEAN.finditer(text) if "\r" in text or not text.isascii() else ():
        old = match.group()
        new = "\n" if old[0] == "\r" else unicodedata.normalize("NFC", old)
        kept = 0 if match.start() == 0 and old == "\ufeff" else len(new)
        if kept != len(old):
            removed.append(removed[-1] + len(old) - kept)
            ends.append(match.end() - removed[-1])
    return encoded["input_ids"][0], offsets + np.array(removed)[np.searchsorted(ends, offsets, side="right") - 1]


def padded_batches(rows: Sequence[Sequence[int]]) -> Iterator[tuple[list[int], Tensor, Tensor]]:
    """Yield (row numbers, ids, mask) for groups of similar length, so that one long text does not pad all others."""
    lengths = np.array([len(row) for row in rows], np.int64)
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        longest = max(int(lengths[order[0]]), 1)
        members, order = np.split(order, [max(_IDS_AT_ONCE // longest, 1)])
        mask = np.arange(longest) < lengths[members, None]
        ids = np.zeros(mask.shape, np.int64)
        ids[mask] = np.fromiter(itertools.chain.from_iterable(rows[row] for row in members), np.int64, mask.sum())
        yield members.tolist(), torch.from_numpy(ids), torch.from_numpy(mask)

"""Rows of ids of any lengths, as padded tensors."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hf_watermark.detection.text.splitters import Ids


def padded_batches(rows: Sequence[Ids], size: int = 2**18) -> Iterator[tuple[list[int], Tensor, Tensor]]:
    """Yield (row numbers, ids, mask) for groups of similar length, so that one long text does not pad all others."""
    lengths = np.array([len(row) for row in rows], np.int64)
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        longest = max(int(lengths[order[0]]), 1)
        members, order = np.split(order, [max(size // longest, 1)])
        mask = np.arange(longest) < lengths[members, None]
        ids = np.zeros(mask.shape, np.int64)
        ids[mask] = np.fromiter(itertools.chain.from_iterable(rows[row] for row in members), np.int64, mask.sum())
        yield members.tolist(), torch.from_numpy(ids), torch.from_numpy(mask)

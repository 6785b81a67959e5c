"""A shortcut for byte-level tokenizers: offsets from the tokens' lengths. Tracking them takes a third longer."""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np

from hf_watermark._util.tensors import Array


def byte_offsets(text: str, ids: Sequence[int], num_bytes: Callable[[int], int], places: Array) -> Array | None:
    """Return the characters where the tokens at `places` start and end `(n, 2)`, if all tokens add up to the text."""
    edges = [0, *accumulate(map(num_bytes, ids))]
    if edges[-1] != len(data := text.encode()):
        return None
    offsets = np.array([edges[place : place + 2] for place in places.tolist()], np.int64).reshape(-1, 2)
    if text.isascii():
        return offsets
    # A token that holds part of a character gets all of it.
    begun = (np.frombuffer(data, np.uint8) & 0xC0 != 0x80).cumsum()
    return np.asarray(begun[offsets - (0, 1)] - (1, 0))

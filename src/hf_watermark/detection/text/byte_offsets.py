"""A shortcut for byte-level tokenizers: offsets from the tokens' lengths. Tracking them takes a third longer."""

from collections.abc import Callable, Sequence

import numpy as np

from hf_watermark.stats.arrays import Array


def byte_offsets(text: str, ids: Sequence[int], num_bytes: Callable[[int], int]) -> Array | None:
    """Return the characters where each token starts and ends `(tokens, 2)`, if the tokens add up to the text."""
    edges = np.zeros(len(ids) + 1, np.int64)
    np.fromiter(map(num_bytes, ids), np.int64, len(ids)).cumsum(out=edges[1:])
    if edges[-1] != len(data := text.encode()):
        return None
    offsets = np.ndarray((len(ids), 2), np.int64, edges, strides=(8, 8))
    if text.isascii():
        return offsets
    # A token that holds part of a character gets all of it.
    begun = (np.frombuffer(data, np.uint8) & 0xC0 != 0x80).cumsum()
    return np.asarray(begun[offsets - (0, 1)] - (1, 0))

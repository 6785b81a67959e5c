"""Groups rows of any lengths into batches that need little padding."""

from collections.abc import Iterator

import numpy as np

from hf_watermark.stats.arrays import Array

# This much padding costs less than another batch would.
_FREE_PADDING = 2**12


def of_similar_length(lengths: Array, size: int) -> Iterator[Array]:
    """Yield row numbers, the longest row first, that fill at most `size` places when padded; or else one row."""
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        longest = max(int(lengths[order[0]]), 1)
        fitting = lengths[order[: max(size // longest, 1)]]
        count = max(np.count_nonzero(2 * fitting >= longest), min(len(fitting), _FREE_PADDING // longest))
        yield order[:count]
        order = order[count:]

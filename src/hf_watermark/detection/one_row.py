"""The CPU's shortcut for one short row in the native format, where calling torch costs more than the work.

It repeats `positions.py` and the schemes' pivots in NumPy, and the tests hold it to their results.
"""

import numpy as np

from hf_watermark.detection.positions import ODD_MULTIPLIER
from hf_watermark.formats.native import NativeFormat, cbc_macs
from hf_watermark.formats.splitmix import to_uniform_in_numpy, uniforms_in_numpy
from hf_watermark.samplers.mark import Mark
from hf_watermark.stats.arrays import Array

_LONGEST = 2048


def scored_pivots(mark: Mark, ids: Array, is_special: Array) -> Array | None:
    """Return the pivots of the scored positions, or None for a row that is not of this kind.

    The last entry of `is_special` stands for every larger id.
    """
    format, width, count = mark.format, mark.width, len(ids) - mark.width
    if not (isinstance(format, NativeFormat) and 0 < count <= _LONGEST) or is_special.take(ids, mode="clip").any():
        return None
    hashes = ids[:count] * ODD_MULTIPLIER
    for offset in range(1, width):
        hashes = (hashes + ids[offset : offset + count]) * ODD_MULTIPLIER
    order = hashes.argsort(kind="stable")
    hashes, is_new = hashes[order], np.ones(count, bool)
    is_new[order[1:][hashes[1:] == hashes[:-1]]] = False
    starts = is_new.nonzero()[0]

    seeds = cbc_macs([format], ids[starts[:, None] + np.arange(width)][None])[0]
    labels = uniforms_in_numpy(seeds[:, 0], ids[starts + width])
    return labels if mark.scheme.name == "gumbel" else np.abs(labels - to_uniform_in_numpy(seeds[:, 1]))

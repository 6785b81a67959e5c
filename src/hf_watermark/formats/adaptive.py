"""Adaptive contexts: the last four ids, cut to the shortest suffix that is rare and has not occurred in the answer.

This is part of the stored format, which `docs/format.md` specifies. The functions work alike on tensors and on NumPy
arrays, and never wait for a device.
"""

from collections.abc import Sequence
from typing import Any

from hf_watermark.settings import LONGEST_ADAPTIVE

# Stands for an id that a context leaves out. It differs from the fill, so that no short context equals a whole one
# that reaches past the start of its text. As a uint32 it is 0xFFFFFFFE.
LEFT_OUT = -2
# A suffix of width w is rare if the product of its ids, each plus 1, reaches RARE_SCALE × RARE_BASE^w, or if a shorter
# one is rare. In a vocabulary that is ordered by frequency, a token's probability is about inverse to its id.
RARE_SCALE, RARE_BASE = 16, 64
SHORTER_WIDTHS = range(1, LONGEST_ADAPTIVE)


def are_common(ids: Any) -> list[Any]:
    """For each of the `SHORTER_WIDTHS`, say `(...)` whether that suffix of the int64 `ids` `(..., 4)` is not yet rare.

    The fill makes the product 0, so a suffix that is still common at the start of its answer stays so.
    """
    product = ids[..., -1] + 1
    by_width = [product < RARE_SCALE * RARE_BASE]
    for width in SHORTER_WIDTHS[1:]:
        # The product may overflow, but only after it has made a shorter suffix rare.
        product *= ids[..., -width] + 1
        by_width.append(by_width[-1] & (product < RARE_SCALE * RARE_BASE**width))
    return by_width


def have_occurred(answers: Any) -> list[Any]:
    """For each of the `SHORTER_WIDTHS`, say `(rows,)` whether that suffix of `answers` `(rows, n)` occurs earlier.

    There are at least four columns, and the fill stands in front of a shorter answer.
    """
    is_same = answers[:, :-1] == answers[:, -1:]
    by_width = [is_same.any(-1)]
    for width in SHORTER_WIDTHS[1:]:
        is_same = is_same[:, 1:] & (answers[:, :-width] == answers[:, -width, None])
        by_width.append(is_same.any(-1))
    return by_width


def shorten(contexts: Any, common: Sequence[Any], occurred: Sequence[Any]) -> None:
    """Leave out, in place, each id of `contexts` `(..., 4)` whose shorter suffix is already rare and new."""
    for width, is_common, has_occurred in zip(SHORTER_WIDTHS, common, occurred, strict=True):
        ids = contexts[..., -width - 1]
        # This is arithmetic and not a masked write, which would wait for a device.
        ids -= LEFT_OUT
        ids *= is_common | has_occurred
        ids += LEFT_OUT

"""Checks of the logits that a step is given."""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


def check_shapes(logits: Tensor, ids: Tensor) -> None:
    if logits.ndim != 2 or not logits.is_floating_point() or ids.shape[:-1] != logits.shape[:1]:
        raise ValueError(
            "Expected floating-point logits (batch, vocabulary) and ids (batch, length), "
            f"got {logits.dtype} {tuple(logits.shape)} and ids {tuple(ids.shape)}. A single row is (1, ...)."
        )


def check_maxima(top: NDArray[np.float64]) -> None:
    """Refuse a row that gives no distribution, from the rows' largest logits."""
    if np.isfinite(top).all():
        return
    row = int(np.argmin(np.isfinite(top)))
    if top[row] == -math.inf:
        raise ValueError(
            f"Row {row} has no allowed token: all of its logits are -inf. "
            "Loosen bad_words_ids, prefix_allowed_tokens_fn or your other constraints."
        )
    raise ValueError(
        f"Row {row} of the logits holds NaN or +inf. The model may have overflowed: "
        "try bfloat16 or float32, or remove_invalid_values=True."
    )

"""Type names that the statistics share."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
# Maps float64 pivots to scores, element by element. Larger scores speak for a watermark.
Score = Callable[[Tensor], Tensor]

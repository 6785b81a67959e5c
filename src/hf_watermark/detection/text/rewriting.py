"""A text that remembers where each of its characters came from."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from io import StringIO

import numpy as np

from hf_watermark._util.tensors import Array

# Characters `start` to `end` give way to this text.
Change = tuple[int, int, str]


@dataclass(frozen=True, eq=False)
class Rewritten:
    """Each of the `steps` `(changes, 4)` holds the new start and end of its changes, and then the old ones."""

    text: str
    steps: tuple[Array, ...] = ()

    def after(self, changes: Iterable[Change]) -> "Rewritten":
        """Apply changes, which come in order and do not overlap. If none has an effect, return this very object."""
        text, output, moves = self.text, StringIO(), array("q", [-1] * 4)
        done = shift = 0
        for start, end, new in changes:
            output.write(text[done:start])
            output.write(new)
            done = end
            if len(new) != end - start:
                moves.extend((start + shift, start + shift + len(new), start, end))
                shift += len(new) - (end - start)
        rewritten = output.getvalue() + text[done:]
        if rewritten == text:
            return self
        return Rewritten(rewritten, (*self.steps, np.frombuffer(moves, np.int64).reshape(-1, 4)))

    def origins(self, offsets: Array) -> Array:
        """Return the stretches `(n, 2)` of the first text that became these. A change is taken whole or not at all."""
        if not self.steps:
            return offsets
        starts, ends = offsets.T
        for step in reversed(self.steps):
            _, new_end, old_start, old_end = step[np.searchsorted(step[:, 0], starts, side="right") - 1].T
            starts = np.where(starts < new_end, old_start, starts - new_end + old_end)
            _, new_end, _, old_end = step[np.searchsorted(step[:, 0], ends, side="left") - 1].T
            ends = np.maximum(old_end + np.maximum(ends - new_end, 0), starts)
        return np.stack([starts, ends], axis=1)

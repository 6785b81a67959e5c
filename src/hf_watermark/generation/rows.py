"""A watermark, or none, for each prompt of a batch."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hf_watermark.marking.mark import Mark, mark_of

# A mark, and the rows that it serves. None stands for all of them.
Part = tuple[Mark, NDArray[np.int64] | None]


@dataclass(frozen=True)
class RowMarks:
    marks: tuple[Mark | None, ...]
    _parts: dict[int, list[Part]] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of(cls, watermarks: Sequence[object]) -> "RowMarks":
        if not watermarks:
            raise ValueError("The list of watermarks is empty. Give one entry for each prompt: a Watermark, or None.")
        return cls(tuple(None if watermark is None else mark_of(watermark) for watermark in watermarks))

    def parts(self, rows: int, samples: int) -> list[Part]:
        """Return one part for each kind of mark, in a batch of `rows` with this many `samples` of each prompt."""
        if rows != len(self.marks) * samples:
            raise ValueError(
                f"WatermarkProcessor has {len(self.marks)} entries, and this batch has {rows // samples} prompts. "
                "Give one entry for each prompt: a Watermark, or None to leave it unmarked."
            )
        if samples not in self._parts:
            kinds: dict[Any, dict[int, Mark]] = defaultdict(dict)
            for row in range(rows):
                if (mark := self.marks[row // samples]) is not None:
                    kinds[mark.options][row] = mark
            self._parts[samples] = [_part(marks, rows) for marks in kinds.values()]
        return self._parts[samples]


def parts_of(marks: Mark | RowMarks, rows: int, samples: int = 1) -> list[Part]:
    return [(marks, None)] if isinstance(marks, Mark) else marks.parts(rows, samples)


def _part(marks: dict[int, Mark], rows: int) -> Part:
    first = next(iter(marks.values()))
    return first.with_keys([mark.format for mark in marks.values()]), None if len(marks) == rows else np.array(
        list(marks)
    )

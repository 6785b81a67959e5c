"""What the host knows of each request's text."""

import weakref
from array import array
from typing import Any

from hf_watermark.formats.base import FILL
from hf_watermark.marking.mark import Mark

_ID_BYTES = array("q").itemsize


class History:
    """A request's ids as bytes, so that a repeated context is found with no loop over its tokens."""

    def __init__(self, mark: Mark, state: Any) -> None:
        self._mark = mark
        # A request that was preempted has its earlier output among its initial tokens. This view tells them apart.
        prompt_length = len(state.to_generation_output().prompt_ids)
        self._earlier_steps = len(state.initial_tokens) - prompt_length
        start = 0 if mark.format.context_includes_prompt else prompt_length
        self._ids = bytearray(array("q", [FILL] * mark.width + state.initial_tokens[start:]))
        self._steps = 0

    def window(self, generated: list[int]) -> bytearray | None:
        """Return the next step's context as int64, or None where it must get fresh noise: in warm-up or a repeat."""
        self._ids += array("q", generated[self._steps :])
        self._steps = len(generated)
        if self._earlier_steps + self._steps < self._mark.warmup_tokens:
            return None
        window = self._ids[-self._mark.width * _ID_BYTES :]
        found = self._ids.find(window, 0, -_ID_BYTES)
        while found > 0 and found % _ID_BYTES:
            found = self._ids.find(window, found + 1, -_ID_BYTES)
        return window if found < 0 else None


class Histories:
    """Each lasts as long as its request's state. Ids would not do as names: users may give one twice."""

    def __init__(self) -> None:
        self._by_state: dict[int, History] = {}

    def window(self, mark: Mark, state: Any) -> bytearray | None:
        if id(state) not in self._by_state:
            self._by_state[id(state)] = History(mark, state)
            weakref.finalize(state, self._by_state.pop, id(state))
        return self._by_state[id(state)].window(state.generated_tokens)

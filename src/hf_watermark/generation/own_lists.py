"""Lets a processor act last in a user's own `LogitsProcessorList`, outside `generate()`.

The list outlives the text, so nothing may stay in it. An entry is added for one pass, and takes itself out again.
"""

import threading

from torch import Tensor
from transformers import LogitsProcessor, LogitsProcessorList

from hf_watermark.generation import callers
from hf_watermark.generation.chooser import Chooser

_lock = threading.Lock()


def choose_at_the_end(processors: LogitsProcessorList, chooser: Chooser) -> None:
    """Have the pass over `processors` that this thread is in end with `chooser`."""
    with _lock:
        # Threads share one entry: if each took out its own, another's place in the list would shift.
        ending = next((entry for entry in processors if isinstance(entry, _Ending) and entry.ends(processors)), None)
        if ending is None:
            ending = _Ending(processors)
            processors.append(ending)
        ending.expect(chooser)


class _Ending(LogitsProcessor):
    def __init__(self, processors: LogitsProcessorList) -> None:
        self._processors = processors
        self._choosers: dict[int, Chooser] = {}

    def ends(self, processors: LogitsProcessorList | None) -> bool:
        """A copy of the list holds this entry too, if it was made during a pass or after one that failed."""
        return processors is self._processors

    def expect(self, chooser: Chooser) -> None:
        self._choosers[threading.get_ident()] = chooser

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if not self.ends(callers.calling_list(self)[0]):
            return scores
        with _lock:
            chooser = self._choosers.pop(threading.get_ident(), None)
            if chooser is not None and not self._choosers:
                self._processors.remove(self)
        return scores if chooser is None else chooser(input_ids, scores)

"""A key for each slot of a `TableBatch`, so that requests of many customers share one step."""

import numpy as np
from torch import Tensor

from hf_watermark._util.tensors import to_device
from hf_watermark.marking import gpu
from hf_watermark.marking.batch import Seeds
from hf_watermark.marking.mark import Mark
from hf_watermark.marking.step import Contexts


class SlotKeys:
    """Holds one key a slot, and so no more however many customers come. All keys have the options of `mark`."""

    def __init__(self, mark: Mark, num_slots: int) -> None:
        self._mark = mark
        self._keys = np.full(num_slots, mark.format, object)
        # The kernels look a row's round keys up on the device, so the host need not know which row has which slot.
        self._schedules: Tensor | None = None
        self._changed: set[int] = set()

    def assign(self, slot: int, mark: Mark) -> None:
        self._keys[slot] = mark.format
        self._changed.add(slot)

    def hashed(self, contexts: Contexts, slots: Tensor) -> Seeds:
        """Hash each row's context under the key of its slot, which `slots` `(rows,)` gives."""
        keyed = None
        if gpu.supports(self._mark.format, contexts.ids.device):
            keyed = gpu.seeds_under(self._current_schedules(contexts.ids)[slots.long()], contexts.ids)
        if keyed is None:
            return contexts._replace(mark=self._mark.with_keys(self._keys[slots.cpu().numpy()])).hashed()
        return Seeds(keyed, contexts.fresh, contexts.variety)

    def _current_schedules(self, like: Tensor) -> Tensor:
        if self._schedules is None:
            self._schedules = gpu.schedules_of(list(self._keys), like.device)
        elif self._changed:
            slots = np.array(list(self._changed))
            self._schedules[to_device(slots, like.device)] = gpu.schedules_of(list(self._keys[slots]), like.device)
        self._changed.clear()
        return self._schedules

"""Logits that give no distribution, reported without making a step wait for its device."""

from typing import Any

import torch
from torch import Tensor
from transformers import StoppingCriteria

from hf_watermark.marking.checks import check_maxima


class LogitsCheck(StoppingCriteria):
    """Looks at the rows' largest logits once their token is taken, where `generate()` waits for the device anyway.

    Where it waits only for the step before, so does this, until the text has the length `deferred_until`.
    """

    def __init__(self, deferred_until: int | None = None) -> None:
        self._deferred_until = deferred_until or 0
        self._pending: list[tuple[Tensor, Any]] = []

    def watch(self, top: Tensor) -> None:
        arrived = None
        if top.is_cuda:
            on_host = torch.empty_like(top, device="cpu", pin_memory=True).copy_(top, non_blocking=True)
            top, arrived = on_host, torch.cuda.current_stream(top.device).record_event()
        self._pending.append((top, arrived))

    def check(self, *, but_last: bool = False) -> None:
        while len(self._pending) > but_last:
            top, arrived = self._pending.pop(0)
            if arrived is not None:
                arrived.synchronize()
            check_maxima(top.numpy())

    def __call__(self, input_ids: Tensor, scores: Any, **kwargs: Any) -> Any:
        self.check(but_last=input_ids.shape[1] < self._deferred_until)
        return torch.zeros(len(input_ids), dtype=torch.bool, device=input_ids.device)

"""The processes that `accelerate launch` or `torchrun` started, or just this one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Processes:
    rank: int = 0
    size: int = 1
    device: str | None = None

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def gather(self, value: T) -> list[T]:
        """Return every process's value, in order of rank. All processes must call this together."""
        if self.size == 1:
            return [value]

        from accelerate.utils import gather_object

        return list(gather_object([value]))

    def collect(self, values: list[T]) -> list[T]:
        """Return all processes' values to the leading one, and none to the others. All must call this together."""
        if self.size == 1:
            return values

        from torch import distributed

        parts: list[list[T]] = [[] for _ in range(self.size)]
        distributed.gather_object(values, parts if self.leads else None)
        return [value for part in parts for value in part]


@contextmanager
def join_processes() -> Iterator[Processes]:
    expected = int(os.environ.get("WORLD_SIZE", 1))
    if expected == 1 or "RANK" not in os.environ:
        yield Processes()
        return

    import torch
    from accelerate import PartialState

    # Without a GPU, and without `cpu=True`, every process is told that it is the only one.
    state = PartialState(cpu=not torch.cuda.is_available())
    if state.num_processes != expected:
        raise ValueError(f"{expected} processes were started, but accelerate joined {state.num_processes}.")
    yield Processes(state.process_index, state.num_processes, str(state.device))
    state.destroy_process_group()

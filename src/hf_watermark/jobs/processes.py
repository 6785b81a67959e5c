"""The processes that share a run, and the check that they were all given the same work."""

import os
import secrets
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from hf_watermark import __version__
from hf_watermark._util.escaping import one_line
from hf_watermark._util.storing import digest
from hf_watermark.keys import Secret

T = TypeVar("T")

_MOST_NAMED = 8


@dataclass(frozen=True)
class Processes:
    """The processes that `accelerate launch` or `torchrun` started, or just this one."""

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


def check_alike(processes: Processes, secret: Secret, settings: Mapping[str, Any], inputs: Mapping[str, str]) -> None:
    """Raise in every process if they differ in anything that results depend on. All must call this together.

    Args:
        secret: stands for the keys. Only its salted, slow fingerprint is sent to the others.
        inputs: a digest of each part of the input, under a description such as "the file a.txt".
    """
    greetings: list[Any] = processes.gather({"version": __version__, "salt": secrets.token_bytes(16)})
    # Releases that made no such check send something else first.
    versions = [greeting["version"] if isinstance(greeting, dict) else "an earlier one" for greeting in greetings]
    differences = _differences([{"the version of hf-watermark": version} for version in versions], shows_values=True)
    if not differences:
        described = {f"the setting {name}": repr(value) for name, value in settings.items()}
        differences = _differences(processes.gather(described), shows_values=True)
        # The scheme and the width are part of a secret, so it differs with them even under the same key.
        if not differences:
            differences = _differences(processes.gather({"the key": secret.fingerprint(greetings[0]["salt"])}))
        # A corpus may have millions of files, so their digests are sent only if there is a difference to name.
        if len(set(processes.gather(digest(list(inputs.items()))))) > 1:
            differences += _differences(processes.gather(dict(inputs))) or ["The order of the input files differs."]
    if differences:
        more = [f"There are {len(differences) - _MOST_NAMED:,} more differences."] * (len(differences) > _MOST_NAMED)
        lines = ["The processes were not given the same work, so nothing was done.", *differences[:_MOST_NAMED], *more]
        raise ValueError("\n".join(map(one_line, lines)))


def _differences(facts: Sequence[Mapping[str, str]], *, shows_values: bool = False) -> list[str]:
    """Return a sentence for each fact that not all processes share. `facts` holds those of each rank."""
    sentences = []
    for name in dict.fromkeys(name for of_rank in facts for name in of_rank):
        ranks_by_value: dict[str | None, list[int]] = defaultdict(list)
        for rank, of_rank in enumerate(facts):
            ranks_by_value[of_rank.get(name)].append(rank)
        if len(ranks_by_value) > 1:
            sides = [
                f"{'none' if value is None else value[:60] if shows_values else 'another' if number else 'one'} "
                f"in process {ranks[0]}{f' and {len(ranks) - 1} more' * (len(ranks) > 1)}"
                for number, (value, ranks) in enumerate(ranks_by_value.items())
            ]
            sentences.append(f"They differ in {name}: {'; '.join(sides[:_MOST_NAMED])}.")
    return sentences

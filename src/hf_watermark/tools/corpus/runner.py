"""Works through a corpus: every process reads and answers its own share, and the first writes the results in order."""

import heapq
import itertools
import logging
import math
import os
import secrets
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from hf_watermark import __version__
from hf_watermark._util.redaction import one_line
from hf_watermark._util.storing import digest
from hf_watermark.detection import CHARACTERS_AT_ONCE, in_batches
from hf_watermark.keys import Secret
from hf_watermark.tools.corpus.results_file import Result, ResultsFile
from hf_watermark.tools.readers.corpus import MAX_TURN
from hf_watermark.tools.readers.records import Record, Records

T = TypeVar("T")

_MOST_NAMED = 8
# One process may be busy with a large file while the others wait. One that is killed ends their wait at once.
_LONGEST_WAIT = timedelta(days=1)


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

        from torch import distributed

        values = [value] * self.size
        distributed.all_gather_object(values, value)
        return values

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

    # Imported later, by transformers, this module would hold the group in its default arguments. The group's threads
    # would then outlive it, and one that still frees a tensor while Python shuts down aborts the process.
    import torch.distributed.nn

    device = "cpu"
    if torch.cuda.is_available():
        device = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
        torch.cuda.set_device(device)
    # Only Python objects travel. NCCL would refuse two processes on one GPU.
    torch.distributed.init_process_group("gloo", timeout=_LONGEST_WAIT)
    yield Processes(torch.distributed.get_rank(), expected, device)
    torch.distributed.destroy_process_group()


def check_alike(processes: Processes, secret: Secret, settings: Mapping[str, Any], inputs: Mapping[str, str]) -> None:
    """Raise in every process if they differ in anything that results depend on. All must call this together.

    Args:
        secret: stands for the keys. Only its salted, slow fingerprint is sent to the others.
        inputs: a digest of each part of the input, under a description such as "the file a.txt".
    """
    described = {"the version of hf-watermark": __version__}
    described |= {f"the setting {name}": repr(value) for name, value in settings.items()}
    differences = _differences(processes.gather(described), shows_values=True)
    # The scheme and the width are part of a secret, so it differs with them even under the same key.
    if not differences:
        salt = processes.gather(secrets.token_bytes(16))[0]
        differences = _differences(processes.gather({"the key": secret.fingerprint(salt)}))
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


logger = logging.getLogger(__name__)

# A process waits while this many characters of its records cannot be written yet.
_CHARACTERS_AHEAD = 2 * MAX_TURN
_END = (math.inf, 0)
_Position = tuple[float, ...]
_CHECKED_FIRST, _LISTED = 2000, 10


@dataclass(frozen=True)
class RecordResult:
    """The `fields` of a record's result, and its `section` of a report, if one is being made."""

    fields: dict[str, Any]
    section: Any = None


@dataclass(frozen=True)
class Job:
    """What is done to records.

    Attributes:
        work: answers sound records, given a number that no other batch of the run has.
        settings: everything but the key that results depend on.
        threads: how many may work on the next batches meanwhile.
    """

    work: Callable[[list[Record], int], list[RecordResult]]
    columns: Sequence[str]
    settings: dict[str, Any]
    secret: Secret
    batch_size: int
    threads: int = 0


@dataclass(frozen=True)
class Done:
    """A finished record. One that `is_old` was done by an earlier run, and has no section."""

    result: Result
    record: Record
    section: Any = None
    is_old: bool = False


def run(
    job: Job, corpus: Records, processes: Processes, output: Path | None, overwrite: bool
) -> Generator[Done, None, None]:
    """Do the job, going on from an unfinished `output`. The leading process yields every record, once it is written."""
    if processes.size > 1:
        check_alike(processes, job.secret, job.settings, corpus.digests())
    file = ResultsFile(output, job.columns) if output and processes.leads else None
    done, finished = 0, False
    written: _Position = (0, 0)
    records = _worth_starting(corpus.share(0, 1), has_output=output is not None) if processes.leads else iter(())
    try:
        if file is not None:
            for result in file.begin(corpus, job.settings, job.secret, overwrite):
                record = _record_after(written, records)
                done, written = done + 1, _past(record)
                yield Done(result, record, is_old=True)
        if done:
            logger.info(f"Going on after {done:,} records.")
        done, written = processes.gather((done, written))[0]
        records = corpus.share(processes.rank, processes.size) if processes.size > 1 else records
        counts = Counter[str]()
        records = _counted((record for record in records if record.position > written), counts)
        batches = _answered(job, records, done + processes.rank, processes.size)
        for ready in batches if processes.size == 1 else _in_order(batches, processes, counts):
            if file is not None:
                file.write([entry.result for entry in ready])
            yield from ready
        if processes.size > 1:
            _check_complete(processes, counts, corpus)
        finished = True
    finally:
        if file is not None:
            file.close(finished=finished)


def _record_after(written: _Position, records: Iterator[Record]) -> Record:
    """Return the record of the next earlier result, if the corpus is done up to this position."""
    for record in records:
        if record.position > written:
            return record
    raise ValueError("The unfinished results do not fit the input's records. Pass --overwrite to start again.")


def _past(record: Record) -> _Position:
    """Return the position up to which a corpus is done with this record. Nothing follows a fault of a whole file."""
    return record.position if record.row else (*record.position[:-1], math.inf)


def _counted(records: Iterator[Record], counts: Counter[str]) -> Iterator[Record]:
    """Faults of whole files are not counted, since several processes may meet the same one."""
    for record in records:
        counts["read"] += record.row is not None
        yield record


def _check_complete(processes: Processes, counts: Counter[str], corpus: Records) -> None:
    """Raise in every process unless each record has one row. All must call this together."""
    reports = processes.gather((counts, corpus.grown()[:_LISTED]))
    total = sum((of_process for of_process, _ in reports), Counter[str]())
    # Each process stops at the end that it sees, so the later records of the others' turns would be missing.
    if grown := dict.fromkeys(name for _, names in reports for name in names):
        raise ValueError(
            one_line(f"{', '.join(grown)} grew during the run, so some of the last records may have no row. ")
            + "Run it again on a copy that does not change."
        )
    if (expected := total["read"] - total["after a fault"]) != total["written"]:
        raise ValueError(
            f"The processes read {expected:,} records, but {total['written']:,} rows were written, so the results "
            "cannot be trusted. Check that all nodes have the same packages, and run it again with --overwrite."
        )


def _in_order(batches: Iterator[list[Done]], processes: Processes, counts: Counter[str]) -> Iterator[list[Done]]:
    """Merge the processes' batches, for the leading one. A record is ready once every process has passed its place.

    It adds to the `counts` of records that are "written", and of those left out "after a fault" of their file.
    """
    waiting: list[tuple[_Position, int, Done]] = []
    ahead: deque[tuple[_Position, int]] = deque()
    num_own, arrivals = 0, itertools.count()
    reached: _Position = (0, 0)
    passed = written = reached
    while passed != _END:
        batch = next(batches, None) if sum(size for _, size in ahead) < _CHARACTERS_AHEAD else []
        if batch is None:
            reached = _END
        elif batch:
            num_own, reached = num_own + len(batch), batch[-1].record.position
            ahead.append((reached, sum(len(done.record.text) + 1000 for done in batch)))
        for done in processes.collect(batch or []):
            heapq.heappush(waiting, (done.record.position, next(arrivals), done))
        passed, ready = min(processes.gather(reached)), []
        while ahead and ahead[0][0] <= passed:
            ahead.popleft()
        while waiting and waiting[0][0] <= passed:
            if (done := heapq.heappop(waiting)[2]).record.position > written:
                written = _past(done.record)
                ready.append(done)
                counts["written"] += done.record.row is not None
            elif written[-1] == math.inf and done.record.position[: len(written) - 1] == written[:-1]:
                counts["after a fault"] += done.record.row is not None
        if ready:
            yield ready
    logger.info(f"Process {processes.rank} of {processes.size} did {num_own:,} records.")


def _worth_starting(records: Iterator[Record], *, has_output: bool) -> Iterator[Record]:
    """Stop before anything is written if a wrong option has spoilt every record, or all of the first ones."""
    bad: list[Record] = []
    for record in records:
        if record.error is None:
            return itertools.chain(bad, [record], records)
        bad.append(record)
        if len(bad) == _CHECKED_FIRST:
            break
    are_all_bad = len(bad) < _CHECKED_FIRST and (has_output or len(bad) > _LISTED)
    if not (bad and (are_all_bad or all(record.lacks_field for record in bad))):
        return itertools.chain(bad, records)
    causes = {record.error: record for record in reversed(bad)}
    shown = list(reversed(causes.values()))[:_LISTED]
    listed = [" ".join([f"{record.place}: {record.error}", *map(str, record.notes)]) for record in shown]
    which = (
        f"None of the {'first ' * (len(bad) == _CHECKED_FIRST)}{len(bad):,} records" if len(bad) > 1 else "No record"
    )
    raise ValueError("\n".join([*map(one_line, listed), f"{which} can be used, so nothing was done."]))


def _answered(job: Job, records: Iterator[Record], number: int, stride: int) -> Iterator[list[Done]]:
    waiting: deque[Future[list[Done]]] = deque()
    with ThreadPoolExecutor(job.threads or 1) as pool:
        for batch in in_batches(records, job.batch_size, lambda record: len(record.text)):
            work = partial(_answers, job, batch, number)
            number += stride * len(batch)
            # A text so long that it fills a batch would double the memory needed, and delay an interrupt.
            is_ahead = job.threads > 0 and len(batch[-1].text) < CHARACTERS_AT_ONCE
            if is_ahead:
                waiting.append(pool.submit(work))
            while len(waiting) > (job.threads if is_ahead else 0):
                yield waiting.popleft().result()
            if not is_ahead:
                yield work()
        yield from (answers.result() for answers in waiting)


def _answers(job: Job, records: list[Record], number: int) -> list[Done]:
    sound = [record for record in records if record.error is None]
    of_sound = iter(job.work(sound, number) if sound else ())
    answers = (
        (record, RecordResult({"error": record.error}) if record.error else next(of_sound)) for record in records
    )
    return [Done(record.result(**answer.fields), record, answer.section) for record, answer in answers]

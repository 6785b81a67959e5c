"""Works through a corpus: every process reads and answers its own share, and the first writes the results in order."""

import heapq
import itertools
import logging
import math
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hf_watermark._util.batching import CHARACTERS_AT_ONCE, in_batches
from hf_watermark._util.escaping import one_line
from hf_watermark.jobs.processes import Processes, check_alike
from hf_watermark.jobs.results_file import Result, ResultsFile
from hf_watermark.keys import Secret
from hf_watermark.readers.inputs.rows import MAX_TURN
from hf_watermark.readers.records import Record, Records

logger = logging.getLogger(__name__)

_THREADS = 2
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
        overlaps: whether threads may work on the next batches meanwhile. The tokenizer leaves Python free for them.
        editions: those of the detectors. All processes must have the same, but a `.resume` file does not hold them.
    """

    work: Callable[[list[Record], int], list[RecordResult]]
    columns: Sequence[str]
    settings: dict[str, Any]
    secret: Secret
    batch_size: int
    overlaps: bool = False
    editions: Sequence[int] = ()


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
        check_alike(processes, job.secret, job.settings | {"edition": list(job.editions)}, corpus.digests())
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
    with ThreadPoolExecutor(_THREADS) as pool:
        for batch in in_batches(records, job.batch_size, lambda record: len(record.text)):
            work = partial(_answers, job, batch, number)
            number += stride * len(batch)
            # A text so long that it fills a batch would double the memory needed, and delay an interrupt.
            is_ahead = job.overlaps and len(batch[-1].text) < CHARACTERS_AT_ONCE
            if is_ahead:
                waiting.append(pool.submit(work))
            while len(waiting) > _THREADS * is_ahead:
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

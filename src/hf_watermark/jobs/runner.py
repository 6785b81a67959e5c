"""Works through a corpus in rounds: every process does its share of a round, and the first writes it in order."""

import itertools
import logging
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hf_watermark._util.escaping import one_line
from hf_watermark.jobs.processes import Processes
from hf_watermark.jobs.results_file import Result, ResultsFile
from hf_watermark.keys import Secret
from hf_watermark.readers.records import Corpus, OneText, Record

logger = logging.getLogger(__name__)

_CHARACTERS_AT_ONCE = 2_000_000
_THREADS = 2
_GLANCE, _LISTED = 2000, 10


@dataclass(frozen=True)
class Answer:
    """The `fields` of a record's result, and its `section` of a report, if one is being made."""

    fields: dict[str, Any]
    section: Any = None


@dataclass(frozen=True)
class Job:
    """What is done to records.

    Attributes:
        work: answers sound records, given the first one's number in the corpus.
        settings: everything but the key that results depend on.
        overlaps: whether threads may work on the next rounds meanwhile. The tokenizer leaves Python free for them.
    """

    work: Callable[[list[Record], int], list[Answer]]
    columns: Sequence[str]
    settings: dict[str, Any]
    secret: Secret
    batch_size: int
    overlaps: bool = False


@dataclass(frozen=True)
class Done:
    """A finished record. One that `is_old` was done by an earlier run, and has no section."""

    result: Result
    record: Record
    section: Any = None
    is_old: bool = False


def run(
    job: Job, corpus: Corpus | OneText, processes: Processes, output: Path | None, overwrite: bool
) -> Generator[Done, None, None]:
    """Do the job, going on from an unfinished `output`. The leading process yields every record, once it is written."""
    file = ResultsFile(output, job.columns) if output and processes.leads else None
    done = own = 0
    finished = False
    records = _worth_starting(iter(corpus), has_output=output is not None)
    try:
        for result in () if file is None else file.begin(corpus, job.settings, job.secret, overwrite):
            done += 1
            yield Done(result, next(records), is_old=True)
        if done:
            logger.info(f"Going on after {done:,} records.")
        done, size = processes.gather(done)[0], processes.size
        rounds = _rounds(itertools.islice(records, 0 if processes.leads else done, None), job.batch_size * size)
        for batch, share in _answered(job, rounds, done, processes):
            shares = processes.gather(share)
            own += len(share)
            if processes.leads:
                answers = [shares[index % size][index // size] for index in range(len(batch))]
                pairs = zip(batch, answers, strict=True)
                ready = [Done(record.result(**answer.fields), record, answer.section) for record, answer in pairs]
                if file is not None:
                    file.write([entry.result for entry in ready])
                yield from ready
        finished = True
    finally:
        if file is not None:
            file.close(finished=finished)
    if size > 1:
        logger.info(f"Process {processes.rank} of {size} did {own:,} records.")


def _worth_starting(records: Iterator[Record], *, has_output: bool) -> Iterator[Record]:
    """Stop before anything is written if a wrong option has spoilt every record, as far as a glance can tell."""
    bad: list[Record] = []
    for record in records:
        if record.error is None:
            return itertools.chain(bad, [record], records)
        bad.append(record)
        if len(bad) == _GLANCE:
            break
    is_hopeless = len(bad) < _GLANCE and (has_output or len(bad) > _LISTED)
    if not (bad and (is_hopeless or all(record.lacks_field for record in bad))):
        return itertools.chain(bad, records)
    causes = {record.error: record for record in reversed(bad)}
    listed = [f"{record.place}: {record.error}" for record in reversed(causes.values())][:_LISTED]
    which = f"None of the {'first ' * (len(bad) == _GLANCE)}{len(bad):,} records" if len(bad) > 1 else "No record"
    raise ValueError("\n".join([*map(one_line, listed), f"{which} can be used, so nothing was done."]))


def _rounds(records: Iterable[Record], size: int) -> Iterator[list[Record]]:
    batch: list[Record] = []
    characters = 0
    for record in records:
        batch.append(record)
        characters += len(record.text)
        if len(batch) == size or characters > _CHARACTERS_AT_ONCE:
            yield batch
            batch, characters = [], 0
    if batch:
        yield batch


def _answered(
    job: Job, rounds: Iterator[list[Record]], number: int, processes: Processes
) -> Iterator[tuple[list[Record], list[Answer]]]:
    """Yield each round with the answers to this process's share of it."""
    waiting: deque[tuple[list[Record], Future[list[Answer]]]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for batch in rounds:
            work = partial(_answers, job, batch[processes.rank :: processes.size], number + processes.rank)
            number += len(batch)
            # A text so long that it fills a round would double the memory needed, and delay an interrupt.
            is_ahead = job.overlaps and len(batch[-1].text) < _CHARACTERS_AT_ONCE
            if is_ahead:
                waiting.append((batch, pool.submit(work)))
            while len(waiting) > _THREADS * is_ahead:
                earlier, answers = waiting.popleft()
                yield earlier, answers.result()
            if not is_ahead:
                yield batch, work()
        for earlier, answers in waiting:
            yield earlier, answers.result()


def _answers(job: Job, records: list[Record], number: int) -> list[Answer]:
    sound = [record for record in records if record.error is None]
    answers = iter(job.work(sound, number) if sound else ())
    return [Answer({"error": record.error}) if record.error else next(answers) for record in records]

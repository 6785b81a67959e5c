"""Works through a corpus in rounds: every process does its share of a round, and the first writes it in order."""

import itertools
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from hf_watermark.cli import terminal
from hf_watermark.cli.corpus.output import Result, ResultsFile
from hf_watermark.cli.corpus.records import STANDARD_INPUT, Corpus, OneText, Record
from hf_watermark.cli.corpus.team import Team
from hf_watermark.cli.options import Overwrite
from hf_watermark.keys import Secret

BAD_RECORDS = 1
_CHARACTERS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class OutputOptions:
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write JSON Lines, or CSV. A killed run goes on from here.")
    ] = None
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")] = False
    overwrite: Overwrite = False


@dataclass(frozen=True)
class Job:
    """What a command does to records.

    Attributes:
        work: maps sound records, and the first one's number in the corpus, to the fields of their results.
        describe: a result in words.
        note: sees every sound result, those of an earlier run included.
        settings: everything but the key that results depend on.
    """

    work: Callable[[list[Record], int], list[dict[str, Any]]]
    describe: Callable[[Result], str]
    columns: Sequence[str]
    settings: dict[str, Any]
    secret: Secret
    batch_size: int
    note: Callable[[Result], None] = lambda result: None


@dataclass
class Outcome:
    records: int = 0
    errors: int = 0

    def exit(self) -> None:
        if self.errors:
            terminal.tell(f"{self.errors:,} of {self.records:,} records could not be used.")
            raise typer.Exit(BAD_RECORDS)


def check_input(team: Team, names: Sequence[str]) -> None:
    if STANDARD_INPUT in names and team.size > 1:
        raise ValueError("Several processes cannot share standard input. Give a file.")
    if STANDARD_INPUT in names and sys.stdin.isatty():
        terminal.tell("Reading from standard input. End it with Ctrl-D, or give a file instead.")


def run(job: Job, corpus: Corpus | OneText, team: Team, options: OutputOptions) -> Outcome:
    """Do the job. Only the leading process gets the counts."""
    outcome = Outcome()

    def count(result: Result) -> None:
        outcome.records += 1
        if result.get("error"):
            outcome.errors += 1
        else:
            job.note(result)

    file = ResultsFile(options.output, job.columns) if options.output and team.leads else None
    finished = False
    try:
        if file is not None:
            for result in file.begin(corpus, job.settings, job.secret, options.overwrite):
                count(result)
            if outcome.records:
                terminal.tell(f"Going on after {outcome.records:,} records.")
        done, own = team.gather(outcome.records)[0], 0
        with terminal.progress("Working", None, "records", initial=done, hidden=not team.leads) as advance:
            for batch in _rounds(itertools.islice(corpus, done, None), job.batch_size * team.size):
                share = batch[team.rank :: team.size]
                shares = team.gather(_results(job, share, done + team.rank))
                done, own = done + len(batch), own + len(share)
                if team.leads:
                    results = [shares[index % team.size][index // team.size] for index in range(len(batch))]
                    if file is not None:
                        file.write(results)
                    for record, result in zip(batch, results, strict=True):
                        count(result)
                        _print(job, record, result, options)
                    advance(len(batch))
        finished = True
    finally:
        if file is not None:
            file.close(finished=finished)
    if team.size > 1:
        terminal.tell(f"Process {team.rank} of {team.size} did {own:,} records.")
    return outcome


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


def _results(job: Job, records: list[Record], number: int) -> list[Result]:
    sound = [record for record in records if record.error is None]
    fields = iter(job.work(sound, number) if sound else ())
    return [record.result(**({"error": record.error} if record.error else next(fields))) for record in records]


def _print(job: Job, record: Record, result: Result, options: OutputOptions) -> None:
    if "error" in result:
        terminal.tell(terminal.one_line(f"Error: {record.place}: {result['error']}"))
    if options.as_json:
        terminal.show(json.dumps(result))
    elif options.output is None and "error" not in result:
        terminal.show(job.describe(result))

"""Runs a job, and shows its results as they come."""

import json
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from hf_watermark._util.escaping import one_line
from hf_watermark.cli import terminal
from hf_watermark.cli.options import Overwrite
from hf_watermark.jobs.overwriting import Reads, check_name
from hf_watermark.jobs.processes import Processes
from hf_watermark.jobs.results_file import files_of
from hf_watermark.jobs.runner import Done, Job, run
from hf_watermark.readers.records import STANDARD_INPUT, Record, Records

BAD_RECORDS = 1
_REPEATS, _NOTES = 10, 100


@dataclass(frozen=True)
class Tally:
    records: int
    errors: int

    def exit(self) -> None:
        if self.errors:
            terminal.tell(f"{self.errors:,} of {self.records:,} records could not be used.")
            raise Exit(BAD_RECORDS)


@dataclass(frozen=True)
class OutputOptions:
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", help="Write the results to this .jsonl, .csv or .tsv file. An interrupted run can resume."
        ),
    ] = None
    as_json: Annotated[bool, Option("--json", help="Print one JSON object a line.")] = False
    overwrite: Overwrite = False

    @property
    def is_for_people(self) -> bool:
        return self.output is None and not self.as_json

    def check(self, reads: Reads) -> None:
        check_name(self.output, "Results", ".jsonl, .csv or .tsv", (".html", ".htm"))
        for path in files_of(self.output):
            reads.check(path)

    def run(
        self,
        job: Job,
        corpus: Records,
        processes: Processes,
        describe: Callable[[Done], str],
        count: Callable[[Done], None] = lambda done: None,
    ) -> Tally:
        """`count` sees every record, those of an earlier run included. Only the leading process gets the counts."""
        records = errors = 0
        repeats: Counter[str] = Counter()
        told: set[object] = set()
        with (
            closing(run(job, corpus, processes, self.output, self.overwrite)) as results,
            terminal.progress("Working", None, "records", hidden=not processes.leads) as advance,
        ):
            for done in results:
                error = done.result.get("error")
                records, errors = records + 1, errors + bool(error)
                count(done)
                advance(1)
                if done.is_old:
                    continue
                self._tell_notes(done.record, told)
                if error:
                    self._tell_error(done, repeats)
                if self.as_json:
                    terminal.show(json.dumps(done.result))
                elif self.is_for_people and not error:
                    terminal.show(describe(done))
        return Tally(records, errors)

    def _tell_notes(self, record: Record, told: set[object]) -> None:
        """Tell each note on a file once. Where the results hold them all, the first hundred are enough."""
        for note in record.notes:
            if (record.file, note) not in told and (self.is_for_people or len(told) < _NOTES):
                told.add((record.file, note))
                last = " (More notes are only in the results.)" * (len(told) == _NOTES and not self.is_for_people)
                terminal.tell(one_line(f"Note: {record.label}: {note}{last}"))

    def _tell_error(self, done: Done, repeats: Counter[str]) -> None:
        """The results hold every error, so the terminal need not repeat one for thousands of rows."""
        error = str(done.record.error or done.result["error"])
        if not self.is_for_people and (error in repeats or len(repeats) < 1000):
            repeats[error] += 1
        if repeats[error] <= _REPEATS:
            last = " (More of these are only in the results.)" * (repeats[error] == _REPEATS)
            terminal.tell(one_line(f"Error: {done.record.place}: {error}{last}"))


def check_standard_input(processes: Processes, names: Sequence[str]) -> None:
    if STANDARD_INPUT in names and processes.size > 1:
        raise ValueError("Several processes cannot share standard input. Give a file.")
    if STANDARD_INPUT in names and sys.stdin.isatty():
        terminal.tell("Reading from standard input. End it with Ctrl-D, or give a file instead.")

"""All that the commands print: messages, progress and a job's results. None of it can carry a control code."""

import json
import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TextIO

from tqdm import tqdm
from typer import Exit, Option

from hf_watermark._util.redaction import one_line, printable
from hf_watermark._util.storing import naming
from hf_watermark.tools.cli.options import Overwrite
from hf_watermark.tools.corpus.results_file import Reads, check_name, files_of
from hf_watermark.tools.corpus.runner import Done, Job, Processes, run
from hf_watermark.tools.readers.records import STANDARD_INPUT, Record, Records


def show(text: str) -> None:
    """Print a result."""
    with naming("standard output"):
        _write(text, sys.stdout)


def tell(text: str) -> None:
    """Print a message that is not a result."""
    _write(text, sys.stderr)


@contextmanager
def progress(description: str, total: int | None, unit: str, *, hidden: bool = False) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances a bar. Short jobs show none, and logs get a line now and then."""
    pause = 0.2 if sys.stderr.isatty() else 10
    options: dict[str, Any] = {"delay": max(pause, 1), "mininterval": pause, "leave": False, "disable": hidden}
    with tqdm(desc=description, total=total, unit=f" {unit}", **options) as bar:
        yield bar.update


@contextmanager
def telling_notes() -> Iterator[None]:
    """Print what the package logs."""
    logger, handler = logging.getLogger("hf_watermark"), _Teller()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


class _Teller(logging.Handler):
    """A file may be read twice, but its note is told once."""

    def __init__(self) -> None:
        super().__init__()
        self._told: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := one_line(record.getMessage())) not in self._told:
            self._told.add(message)
            tell(message)


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    text = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    if stream.isatty():
        tqdm.write(text, file=stream)
    else:
        print(text, file=stream)


BAD_RECORDS = 1
_REPEATS, _NOTES = 10, 100


@dataclass(frozen=True)
class Tally:
    records: int
    errors: int

    def exit(self) -> None:
        if self.errors:
            tell(f"{self.errors:,} of {self.records:,} records could not be used.")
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
            progress("Working", None, "records", hidden=not processes.leads) as advance,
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
                    show(json.dumps(done.result))
                elif self.is_for_people and not error:
                    show(describe(done))
        return Tally(records, errors)

    def _tell_notes(self, record: Record, told: set[object]) -> None:
        """Tell each note on a file once. Where the results hold them all, the first hundred are enough."""
        for note in record.notes:
            if (record.file, note) not in told and (self.is_for_people or len(told) < _NOTES):
                told.add((record.file, note))
                last = " (More notes are only in the results.)" * (len(told) == _NOTES and not self.is_for_people)
                tell(one_line(f"Note: {record.label}: {note}{last}"))

    def _tell_error(self, done: Done, repeats: Counter[str]) -> None:
        """The results hold every error, so the terminal need not repeat one for thousands of rows."""
        error = str(done.record.error or done.result["error"])
        if not self.is_for_people and (error in repeats or len(repeats) < 1000):
            repeats[error] += 1
        if repeats[error] <= _REPEATS:
            last = " (More of these are only in the results.)" * (repeats[error] == _REPEATS)
            tell(one_line(f"Error: {done.record.place}: {error}{last}"))


def check_standard_input(processes: Processes, names: Sequence[str]) -> None:
    if STANDARD_INPUT in names and processes.size > 1:
        raise ValueError("Several processes cannot share standard input. Give a file.")
    if STANDARD_INPUT in names and sys.stdin.isatty():
        tell("Reading from standard input. End it with Ctrl-D, or give a file instead.")

"""What `detect` and `locate` share: their inputs, their report, and running a detector over a corpus."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hf_watermark.cli import terminal
from hf_watermark.cli.corpus.output import Result, files_of
from hf_watermark.cli.corpus.records import STANDARD_INPUT, Corpus, Layout, Record, open_corpus
from hf_watermark.cli.corpus.run import Job, Outcome, OutputOptions, check_input, run
from hf_watermark.cli.corpus.team import Team, join_team
from hf_watermark.cli.files import check_writable
from hf_watermark.cli.options import DetectorOptions, Encoding, WatermarkOptions

if TYPE_CHECKING:
    from hf_watermark.detection.examiner import Examiner

_MAX_REPORTED = 100
_BATCH, _BATCH_WITH_MODEL = 512, 32


@dataclass(frozen=True)
class InputOptions:
    inputs: Annotated[
        list[str] | None,
        typer.Argument(metavar="FILE", help="Text, JSON Lines, CSV or Parquet files, or folders. Default: stdin."),
    ] = None
    field: Annotated[str | None, typer.Option(help="The field or column that holds the text. Default: text.")] = None
    input_format: Annotated[
        str | None, typer.Option(help="text, lines, jsonl, csv or parquet. Default: by the file's extension.")
    ] = None
    encoding: Encoding = None
    html: Annotated[Path | None, typer.Option(help="Also write a report that anyone can read.")] = None
    shade_tokens: Annotated[
        bool, typer.Option("--shade-tokens", help="Shade each token in the report. That helps a forger.")
    ] = False


@dataclass(frozen=True)
class Check:
    """A detector and a corpus, ready to run."""

    detector: "Examiner"
    corpus: Corpus
    team: Team
    reading: InputOptions
    writing: OutputOptions

    def run(
        self,
        work: Callable[[list[Record]], list[dict[str, Any]]],
        describe: Callable[[Result], str],
        columns: Sequence[str],
        note: Callable[[Result], None],
        *,
        by_spans: bool,
    ) -> Outcome:

        detector = self.detector
        job = Job(
            work=lambda records, _: work(records),
            describe=lambda result: f"{terminal.one_line(str(result['id']))}: {describe(result)}",
            columns=columns,
            settings={"command": "locate" if by_spans else "detect", **detector.identity()},
            secret=detector.mark.secret,
            batch_size=_BATCH if detector.scorer.assistant is None else _BATCH_WITH_MODEL,
            note=note,
        )
        outcome = run(job, self.corpus, self.team, self.writing)
        if self.reading.html and self.team.leads:
            from hf_watermark.cli.report import write_report

            sound = [record for record in self.corpus if record.error is None]
            write_report(self.reading.html, detector, sound, by_spans=by_spans, per_token=self.reading.shade_tokens)
            if self.reading.shade_tokens:
                terminal.tell("Warning: the report shades each token, which helps a forger. Keep it private.")
        return outcome


@contextmanager
def prepare(
    reading: InputOptions,
    writing: OutputOptions,
    mark: WatermarkOptions,
    settings: DetectorOptions,
    prompt_field: str | None = None,
) -> Iterator[Check]:
    mark.keys()
    names = reading.inputs or [STANDARD_INPUT]
    layout = Layout(
        reading.field or "text",
        prompt_field,
        reading.input_format,
        # Standard input has no extension, and a field makes sense only in a table.
        bare_kind="jsonl" if reading.field else None,
        encoding=reading.encoding,
    )
    outputs = files_of(writing.output) + ([reading.html] if reading.html else [])
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("--output and --html name the same file. Give each its own.")
    with join_team() as team:
        check_input(team, names)
        with open_corpus(names, layout, outputs) as corpus:
            if reading.html and team.leads:
                check_writable(reading.html, writing.overwrite, corpus.paths)
                if next(itertools.islice(corpus, _MAX_REPORTED, None), None):
                    raise ValueError(f"A report holds at most {_MAX_REPORTED} texts. Use --output for a corpus.")
            detector = settings.detector(mark, team.device)
            if prompt_field and detector.scorer.assistant is None:
                raise ValueError("Only a model reads the prompt. Pass --model too, or leave out --prompt-field.")
            yield Check(detector, corpus, team, reading, writing)

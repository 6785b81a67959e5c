"""The commands `detect` and `locate`, which run a detector over a corpus."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from hf_watermark._util.redaction import one_line
from hf_watermark.tools import wording
from hf_watermark.tools.cli import terminal
from hf_watermark.tools.cli.options import (
    DetectorFlags,
    Encoding,
    KeyringPath,
    WatermarkFlags,
    plan_keys,
    refuse_unused,
)
from hf_watermark.tools.cli.terminal import OutputOptions, Tally, check_standard_input
from hf_watermark.tools.corpus.results_file import VERDICTS, Reads, check_name, check_writable, files_of, is_earlier
from hf_watermark.tools.corpus.runner import Done, Processes, join_processes
from hf_watermark.tools.corpus.summary import Summary, is_flagged
from hf_watermark.tools.corpus.workers import in_workers, usable_cores, workers_for
from hf_watermark.tools.keyring_file import Entry
from hf_watermark.tools.readers.corpus import Corpus, GroupedCorpus, open_corpus
from hf_watermark.tools.readers.recognition import INPUT_FORMATS
from hf_watermark.tools.readers.records import STANDARD_INPUT, Layout, Records
from hf_watermark.tools.wording import NO_PROOF_OF_A_PERSON

if TYPE_CHECKING:
    from hf_watermark.detection.key_set import KeySet


@dataclass(frozen=True)
class InputOptions:
    inputs: Annotated[
        list[str] | None,
        typer.Argument(metavar="FILE", help="Texts, documents, tables or folders. Default: standard input."),
    ] = None
    field: Annotated[
        str | None, typer.Option(help="The text's field or column, such as response.text. Default: text.")
    ] = None
    input_format: Annotated[
        str | None, typer.Option(help=f"One of {', '.join(INPUT_FORMATS)}. Default: by name and content.")
    ] = None
    encoding: Encoding = None
    chat: Annotated[
        bool, typer.Option("--chat", help="Let --model read each turn of a chat after the turns before it.")
    ] = False
    html: Annotated[Path | None, typer.Option(help="Also write an HTML report to this file.")] = None
    shade_tokens: Annotated[
        bool, typer.Option("--shade-tokens", help="Show each token's evidence in the report. This helps a forger.")
    ] = False
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Use this many processes. Default: one for each core, on a large input.")
    ] = None


@dataclass(frozen=True)
class DetectionRun:
    """A detector and a corpus, ready for a job."""

    keys: "KeySet"
    entries: list[Entry]
    corpus: Corpus
    processes: Processes
    source: InputOptions
    target: OutputOptions

    def do(self, command: str, describe: Callable[[Done], str], summary: Summary, *, combined: bool = False) -> Tally:
        from hf_watermark.tools.corpus.detecting import (
            ReportWriter,
            TextSample,
            detection_job,
            fitting_settings,
            group_job,
        )
        from hf_watermark.tools.corpus.page import Report

        records: Records = self.corpus
        page = Report(self.keys, per_token=self.source.shade_tokens) if self.source.html else None
        if self.corpus.layout.group_field is None:
            job = detection_job(self.keys, command, page, combined=combined, chat=self.source.chat)
        else:
            job, records = group_job(self.keys, chat=self.source.chat), GroupedCorpus(self.corpus)
        report, sample = None, TextSample()
        if self.source.html and page and self.processes.leads:
            report = ReportWriter(self.source.html, job, page)

        def count(done: Done) -> None:
            if not done.result.get("error"):
                summary.add(done.result, done.record.text)
                if not is_flagged(done.result):
                    sample.add(done.record.text)
            if report is not None:
                report.add(done)

        with in_workers(job, self._num_workers()) as spread:
            tally = self.target.run(
                spread,
                records,
                self.processes,
                lambda done: f"{one_line(str(done.record.id))}: {describe(done)}",
                count,
            )
        misfit = fitting_settings(self.keys, self.entries, sample) if summary.has_found_nothing else None
        if report is not None:
            remarks = summary.on_chance() if tally.records > 1 else []
            report.write(remarks if misfit is None else [misfit])
            if self.source.shade_tokens:
                terminal.tell("Warning: the report shades each token, which helps a forger. Keep it private.")
        if misfit is not None:
            raise ValueError(misfit)
        if self.processes.leads and (tally.records != 1 or self.target.output):
            terminal.tell(str(summary))
        if summary.has_unflagged and not self.target.as_json:
            terminal.tell(NO_PROOF_OF_A_PERSON)
        return tally

    def _num_workers(self) -> int:
        is_on_cpu = all(group.settings.is_on_cpu for group in self.keys.groups)
        if is_on_cpu and not self.keys.has_model and self.processes.size == 1:
            return self.source.jobs or workers_for(self.corpus.num_bytes)
        if self.source.jobs not in (None, 1):
            raise ValueError(
                "--jobs is for one command on the CPU, without --model. A model or a GPU uses all that it can, and a "
                "launcher starts the processes itself. Leave out --jobs."
            )
        return 1


@contextmanager
def _prepare(
    source: InputOptions,
    target: OutputOptions,
    mark: WatermarkFlags,
    settings: DetectorFlags,
    keyring: Path | None,
    prompt_field: str | None = None,
    group_by: str | None = None,
) -> Iterator[DetectionRun]:
    names = source.inputs or [STANDARD_INPUT]
    layout = Layout(
        source.field, prompt_field, source.input_format, source.encoding, chat=source.chat, group_field=group_by
    )
    check_name(source.html, "A report", ".html", (".csv", ".json", ".jsonl"))
    if source.html is None:
        refuse_unused("--html", shade_tokens=source.shade_tokens)
    outputs = files_of(target.output) + ([source.html] if source.html else [])
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("--output and --html name the same file. Give each its own.")
    with join_processes() as processes:
        planned = plan_keys(mark, settings, keyring, processes.device)
        check_standard_input(processes, names)
        with open_corpus(names, layout, [path for path in outputs if is_earlier(path, VERDICTS)]) as corpus:
            reads = Reads([*corpus.paths, *planned.sources], VERDICTS)
            target.check(reads)
            if source.html and processes.leads:
                reads.check(source.html)
                check_writable(source.html, target.overwrite)
            keys = planned.build()

            from hf_watermark.detection.text.splitters import decoder_of

            if prompt_field and not keys.has_model:
                raise ValueError("Only a model reads the prompt. Pass --model too, or leave out --prompt-field.")
            if not keys.has_model:
                refuse_unused("--model", chat=source.chat)
            decode = decoder_of(group.settings.tokenizer for group in keys.groups)
            at_once = source.jobs or (usable_cores() if processes.size == 1 else 1)
            corpus = replace(corpus, layout=replace(layout, decode=decode), documents_at_once=at_once)
            yield DetectionRun(keys, planned.entries, corpus, processes, source, target)


def detect(
    source: InputOptions,
    target: OutputOptions,
    mark: WatermarkFlags,
    settings: DetectorFlags,
    keyring: KeyringPath = None,
    prompt_field: Annotated[str | None, Option(help="The field with each text's prompt, which --model reads.")] = None,
    fdr: Annotated[
        float, Option(help="The false-discovery rate for the summary's advice on which flags to act on.")
    ] = 0.05,
    combined: Annotated[
        bool | None,
        Option(
            help="Give one verdict on each text and its passages, as the service does, or test only the whole text. "
            "Default: combined."
        ),
    ] = None,
    group_by: Annotated[
        str | None, Option(metavar="FIELD", help="Give one verdict on all the texts that share this field's value.")
    ] = None,
) -> None:
    """Say whether each text carries the watermark, and list its marked passages."""
    if group_by is not None and (combined or source.html or not group_by):
        raise ValueError(
            "--group-by takes a field's name. Groups have no passages, so leave out --combined and --html."
        )
    with _prepare(source, target, mark, settings, keyring, prompt_field, group_by) as run:
        tally = run.do(
            "detect",
            lambda done: wording.detection(
                done.result, done.record.text, run.keys.alpha, is_extracted=done.record.is_extracted
            ),
            Summary("a watermark", run.keys.alpha, fdr, run.keys.ignore, unit="groups" if group_by else "texts"),
            combined=combined is not False,
        )
    tally.exit()


def locate(
    source: InputOptions,
    target: OutputOptions,
    mark: WatermarkFlags,
    settings: DetectorFlags,
    keyring: KeyringPath = None,
) -> None:
    """Find the marked passages in each text, as character offsets."""
    with _prepare(source, target, mark, settings, keyring) as run:
        summary = Summary("a marked passage", run.keys.alpha, ignored=run.keys.ignore)
        tally = run.do("locate", lambda done: wording.passages(done.result, run.keys.alpha), summary)
    tally.exit()

"""The command `audit`, which measures the watermark on a deployed endpoint or in its logs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from hf_watermark._util.storing import write_whole
from hf_watermark._util.validation import fraction, needing_extra
from hf_watermark.tools.audit import edits
from hf_watermark.tools.audit.answers import CHAT_REQUESTS, KIND_OF_REQUEST, NO_TEXT, Sample, read_sample
from hf_watermark.tools.audit.requests import Journal, Reply, Request, Secrets, Send, now
from hf_watermark.tools.audit.sources import BYPASSES, EndpointSource, LogSource, Survey
from hf_watermark.tools.cli import terminal
from hf_watermark.tools.cli.evaluate import can_plot, show_summary
from hf_watermark.tools.cli.options import (
    AuditedDetectorFlags,
    Encoding,
    KeyringPath,
    Overwrite,
    WatermarkFlags,
    plan_keys,
    refuse_unused,
)
from hf_watermark.tools.cli.serve import REPORT_FILES
from hf_watermark.tools.cli.terminal import BAD_RECORDS
from hf_watermark.tools.corpus.results_file import Reads, check_folder
from hf_watermark.tools.keyring_file import Entry, read_prompt_records
from hf_watermark.tools.readers.corpus import open_corpus
from hf_watermark.tools.readers.records import Layout

if TYPE_CHECKING:
    from hf_watermark.detection.key_set import KeySet
    from hf_watermark.tools.audit.endpoint import Endpoint
    from hf_watermark.tools.service.receipts import SigningKeys

REQUIREMENT_FAILED = 3
API_KEY_VARIABLE, REWRITER_KEY_VARIABLE = "OPENAI_API_KEY", "HF_WATERMARK_REWRITER_API_KEY"
_JOURNAL = "audit.resume"
_TEMPERATURES, _TEXTS, _MAX_TOKENS = (0.7, 1.0), 60, 400


def _asking(help: str, **settings: Any) -> Any:
    return Option(help=help, rich_help_panel="Requests", **settings)


def _reading(help: str) -> Any:
    return Option(help=help, rich_help_panel="Files")


@dataclass(frozen=True)
class RequestOptions:
    base_url: Annotated[
        str | None, _asking(f"The endpoint, such as http://localhost:8000/v1. Its API key is in {API_KEY_VARIABLE}.")
    ] = None
    model: Annotated[str | None, _asking("The model's name at the endpoint.")] = None
    prompts: Annotated[
        str | None, _asking("A file with one prompt a line, or a table or chat log. Default: built-in prompts.")
    ] = None
    texts: Annotated[
        int | None,
        _asking(f"How many prompts to send at each temperature. Default: {_TEXTS}, or all of --prompts.", min=1),
    ] = None
    temperature: Annotated[
        list[float] | None, _asking("The temperature to ask for. Repeatable. Default: 0.7 and 1.", min=0)
    ] = None
    max_new_tokens: Annotated[
        int | None,
        _asking(f"The longest answer. Default: {_MAX_TOKENS}, or twice a larger --min-tokens.", min=1),
    ] = None
    bypasses: Annotated[bool, _asking("Also send requests that might switch the mark off.")] = True
    concurrency: Annotated[int, _asking("How many requests to send at once.", min=1, max=256)] = 8
    rewriter_url: Annotated[
        str | None,
        _asking(f"An unmarked endpoint to paraphrase and translate with. Its API key is in {REWRITER_KEY_VARIABLE}."),
    ] = None
    rewriter_model: Annotated[str | None, _asking("The rewriter's model. Default: its only one, or --model.")] = None

    def survey(self, files: "FileOptions", min_tokens: int) -> Survey:
        temperatures = list(dict.fromkeys(self.temperature or _TEMPERATURES))
        if not all(map(math.isfinite, temperatures)):
            raise ValueError("--temperature must be a number, such as 0.7.")
        prompts: list[tuple[Any, str | None]]
        if self.prompts is None:
            refuse_unused("--prompts", field=files.field, kind_field=files.kind_field)
            prompts = [(request, KIND_OF_REQUEST[request]) for request in CHAT_REQUESTS[: self.texts or _TEXTS]]
        else:
            layout = Layout(
                files.field, encoding=files.encoding, of_prompts=True, chat=True, group_field=files.kind_field
            )
            records = read_prompt_records(self.prompts, layout, self.texts)
            prompts = [(record.request, None if record.group is None else str(record.group)) for record in records]
        if len(prompts) < (self.texts or 0):
            terminal.tell(f"Warning: there are only {len(prompts)} prompts, and each is sent once at each temperature.")
        max_tokens = self.max_new_tokens or max(_MAX_TOKENS, 2 * min_tokens)
        return Survey(prompts, temperatures, max_tokens, self.prompts is not None)


@dataclass(frozen=True)
class FileOptions:
    answers: Annotated[
        list[str] | None, _reading("Audit these logged answers, in any format that detect reads. Repeatable.")
    ] = None
    unmarked: Annotated[
        list[str] | None, _reading("Texts that were written without the key, to count false alarms. Repeatable.")
    ] = None
    field: Annotated[str | None, _reading("The field that holds each of the --prompts, or of the --answers.")] = None
    kind_field: Annotated[str | None, _reading("The field that names each one's kind of request.")] = None
    prompt_field: Annotated[str | None, _reading("The field of --answers that holds the prompt.")] = None
    unmarked_field: Annotated[str | None, _reading("The field that holds each --unmarked text.")] = None
    input_format: Annotated[str | None, _reading("The format of --answers. Default: by name and content.")] = None
    encoding: Encoding = None

    def logged(self, outputs: Sequence[Path], secrets: Secrets) -> LogSource:
        layout = Layout(
            self.field, self.prompt_field, self.input_format, self.encoding, chat=True, group_field=self.kind_field
        )
        with open_corpus(self.answers or (), layout, outputs) as corpus:
            return LogSource(secrets.hidden_in(_with_texts(read_sample(corpus), "--answers")), corpus.digest())

    def unmarked_texts(self, outputs: Sequence[Path]) -> Sample | None:
        if not self.unmarked:
            refuse_unused("--unmarked", unmarked_field=self.unmarked_field)
            return None
        with open_corpus(self.unmarked, Layout(self.unmarked_field, encoding=self.encoding), outputs) as corpus:
            return _with_texts(read_sample(corpus), "--unmarked")


def audit(
    asking: RequestOptions,
    files: FileOptions,
    mark: WatermarkFlags,
    settings: AuditedDetectorFlags,
    keyring: KeyringPath = None,
    output: Annotated[Path, Option("--output", "-o", help="The folder for audit.html and audit.json.")] = Path("audit"),
    require: Annotated[
        float | None,
        Option(help="Exit with 3 unless this share of the long answers, such as 0.9, is found at every temperature."),
    ] = None,
    min_tokens: Annotated[int, Option(min=1, help="--require counts the answers of at least this many tokens.")] = 200,
    signing_key: Annotated[
        Path | None, Option(help="Sign the report with this key file, which is made if it is missing.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure the watermark on an OpenAI-compatible endpoint, or in its logs, and write a report.

    The watermark's key never leaves this machine. After an interruption, the same command goes on where it stopped.
    """
    _check_source(asking, files)
    if require is not None:
        fraction(require, "--require", one=True)
        if asking.base_url and min_tokens > (asking.max_new_tokens or math.inf):
            raise ValueError("No answer can meet --require, since --min-tokens is more than --max-new-tokens.")
    journal, outputs = Journal(output / _JOURNAL), [output / name for name in REPORT_FILES]
    sends = bool(asking.base_url or asking.rewriter_url)
    check_folder(output, overwrite or (sends and journal.path.exists()))
    planned = plan_keys(mark, settings, keyring, hides_paths=True)
    reads = Reads([asking.prompts, *(files.answers or ()), *(files.unmarked or ()), *planned.sources])
    for path in outputs:
        reads.check(path)
    secrets, endpoint, rewriter = _connect(asking, journal)
    source: EndpointSource | LogSource
    if endpoint is None:
        source = files.logged([*outputs, journal.path], secrets)
    else:
        source = EndpointSource(endpoint, asking.survey(files, min_tokens), BYPASSES if asking.bypasses else ())
    unmarked = files.unmarked_texts([*outputs, journal.path])
    signer = None if signing_key is None else _signing_keys(signing_key, output)

    # The endpoints are checked before torch is imported, and the detector is built before any answer is paid for.
    source.check()
    if rewriter is not None:
        rewriter.check()
    keys, with_plots = planned.build(), can_plot()
    _announce(source, rewriter)
    if rewriter is not None:
        edits.check_rewriter(rewriter.ask_now, keys)
    if sends:
        journal.create()

    from hf_watermark.tools.audit.report import report_of
    from hf_watermark.tools.audit.study import FOUND, Study

    sample, tried, record = source.collect(partial(_sender, description="Asking"))
    study, rewrites = Study([keys], sample, min_tokens, require, unmarked, tried), []
    if rewriter is not None:
        chosen = [(tested.answer, tested.length) for tested in study.to_edit(edits.MAX_REWRITTEN)]
        rewrites = edits.rewrite(_sender(rewriter, "Rewriting"), chosen)
        record["rewriter"] = {"endpoint": rewriter.address.public, "model": rewriter.model}
    with terminal.progress("Scoring", Study.NUM_STEPS, "steps") as advance:
        results = study.results(rewrites, advance)
    if results["result"] != FOUND:
        _refuse_misfit(keys, planned.entries, sample)
    record |= {"model": asking.model, "date": now(), "first_answer": journal.first_time}
    report = report_of(study, results, detector_digest=keys.digest(), **record)
    _write(report, outputs, signer, with_plots=with_plots)
    if sends:
        # A later audit must ask again, or it would vouch for a deployment with the answers of an earlier one.
        journal.path.unlink(missing_ok=True)

    show_summary(report)
    terminal.tell(f"Open {outputs[1]} for the rest.")
    if signing_key is not None:
        terminal.tell(f"Anyone can check it with: hf-watermark verify {output} --jwks {signing_key}.jwks.json")
    if report["requirement"] and not report["requirement"]["is_met"]:
        raise typer.Exit(REQUIREMENT_FAILED)
    from_files = [*(() if endpoint else sample.failures), *(unmarked.failures if unmarked else ())]
    if any(failure.reason != NO_TEXT for failure in from_files):
        raise typer.Exit(BAD_RECORDS)


def _refuse_misfit(keys: "KeySet", entries: Sequence[Entry], sample: Sample) -> None:
    """No report may call an endpoint unmarked that marks with other settings. Its answers stay in the journal."""
    from hf_watermark.tools.corpus.detecting import TextSample, fitting_settings

    texts = TextSample()
    for answer in sample.answers:
        texts.add(answer.text)
    if misfit := fitting_settings(keys, entries, texts):
        raise ValueError(misfit)


def _write(report: dict[str, Any], paths: Sequence[Path], signer: "SigningKeys | None", *, with_plots: bool) -> None:
    from hf_watermark.tools.audit.report import as_json, page_of

    contents = as_json(report), page_of(report, with_plots=with_plots, signer=signer.key_id if signer else None)
    if signer is not None:
        from hf_watermark.tools.service.receipts import signed_report

        words = report["summary"]
        result = " ".join(filter(None, [words["headline"], words["requirement"], *words["warnings"]]))
        contents = signed_report(*contents, signer, result)
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    write_whole(dict(zip(paths, contents, strict=True)))


def _check_source(asking: RequestOptions, files: FileOptions) -> None:
    if bool(asking.base_url) == bool(files.answers):
        raise ValueError("Give either --base-url and --model to audit an endpoint, or --answers to audit its logs.")
    if asking.base_url:
        if not asking.model:
            raise ValueError("Give --model with the model's name at the endpoint.")
        refuse_unused("--answers", prompt_field=files.prompt_field, input_format=files.input_format)
    else:
        unused = {name: getattr(asking, name) for name in ("prompts", "texts", "temperature", "max_new_tokens")}
        refuse_unused("--base-url", **unused)
    if asking.rewriter_url is None:
        refuse_unused("--rewriter-url", rewriter_model=asking.rewriter_model)


def _with_texts(sample: Sample, option: str) -> Sample:
    if not sample.answers:
        raise ValueError(f"{option} holds no text that could be read.")
    return sample


def _signing_keys(path: Path, output: Path) -> "SigningKeys":
    if path.resolve().is_relative_to(output.resolve()) and output.resolve() != Path.cwd():
        raise ValueError("The signing key is a secret, and the report's folder is handed to others. Keep it elsewhere.")
    with needing_extra("audit", "Signing a report"):
        from hf_watermark.tools.service.receipts import SigningKeys

    return SigningKeys.open(path)


def _connect(asking: RequestOptions, journal: Journal) -> tuple[Secrets, "Endpoint | None", "Endpoint | None"]:
    """Return the secrets to hide, the audited endpoint and the rewriter."""
    if not (asking.base_url or asking.rewriter_url):
        return Secrets(), None, None
    with needing_extra("audit", "Talking to an endpoint"):
        from hf_watermark.tools.audit.endpoint import Endpoint, EndpointAddress

    audited = EndpointAddress.of(asking.base_url, "--base-url", API_KEY_VARIABLE) if asking.base_url else None
    other = (
        EndpointAddress.of(asking.rewriter_url, "--rewriter-url", REWRITER_KEY_VARIABLE)
        if asking.rewriter_url
        else None
    )
    secrets = Secrets([secret for address in (audited, other) if address for secret in address.secrets])
    connect = partial(Endpoint, secrets=secrets, journal=journal, concurrency=asking.concurrency)
    endpoint = connect(audited, asking.model) if audited else None
    return secrets, endpoint, connect(other, asking.rewriter_model, fallback_model=asking.model) if other else None


def _announce(source: EndpointSource | LogSource, rewriter: "Endpoint | None") -> None:
    if isinstance(source, EndpointSource):
        survey, total, endpoint = source.survey, len(source.requests), source.endpoint
        unanswered = endpoint.num_unanswered(source.requests)
        temperatures = " and ".join(f"{temperature:g}" for temperature in survey.temperatures)
        parts = f"{len(survey.prompts)} prompt{'s' * (len(survey.prompts) > 1)} at temperature {temperatures}"
        parts += f", and {len(source.bypasses)} ways round the mark" * bool(source.bypasses)
        terminal.tell(
            f"Sending {unanswered} requests to {endpoint.address.public}, for up to {survey.max_tokens} tokens "
            f"an answer: {parts}."
        )
        if unanswered < total:
            terminal.tell(f"An interrupted audit has the other {total - unanswered} answers, in {_JOURNAL}.")
    if rewriter is not None:
        terminal.tell(f"Sending up to {edits.MAX_REQUESTS} requests to the rewriter at {rewriter.address.public}.")


def _sender(endpoint: "Endpoint", description: str) -> Send:
    def send(requests: Sequence[Request]) -> list[Reply]:
        with terminal.progress(description, endpoint.num_unanswered(requests), "requests") as advance:
            return endpoint.send(requests, advance)

    return send

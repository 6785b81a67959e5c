from typing import Annotated

from typer import Option

from hf_watermark.cli.detection_run import InputOptions, prepare
from hf_watermark.cli.options import DetectorOptions, WatermarkOptions
from hf_watermark.cli.output import OutputOptions
from hf_watermark.cli.planning import KeyringPath
from hf_watermark.jobs.summary import Summary
from hf_watermark.report import wording


def detect(
    source: InputOptions,
    target: OutputOptions,
    mark: WatermarkOptions,
    settings: DetectorOptions,
    keyring: KeyringPath = None,
    prompt_field: Annotated[str | None, Option(help="The field that holds each text's prompt; for --model.")] = None,
    fdr: Annotated[float, Option(help="The share of false alarms to accept among the flags to act on.")] = 0.05,
    combined: Annotated[
        bool, Option("--combined", help="Give one verdict on each text and its passages, as the service does.")
    ] = False,
    group_by: Annotated[
        str | None, Option(metavar="FIELD", help="Give one verdict on all the texts that share this field's value.")
    ] = None,
) -> None:
    """Say whether each text carries the watermark, and list its marked passages."""
    if group_by is not None and (combined or source.html or not group_by):
        raise ValueError(
            "--group-by takes a field's name. Groups have no passages, so leave out --combined and --html."
        )
    with prepare(source, target, mark, settings, keyring, prompt_field, group_by) as run:
        tally = run.do(
            "detect",
            lambda done: wording.detection(done.result, done.record.text, is_extracted=done.record.is_extracted),
            Summary("a watermark", run.keys.alpha, fdr, run.keys.ignore, unit="groups" if group_by else "texts"),
            combined=combined,
        )
    tally.exit()

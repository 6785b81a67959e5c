from dataclasses import fields
from typing import Annotated, Any

from typer import Option

from hf_watermark.cli import terminal, wording
from hf_watermark.cli.checking import InputOptions, prepare
from hf_watermark.cli.corpus.output import Result
from hf_watermark.cli.corpus.records import Record
from hf_watermark.cli.corpus.run import OutputOptions
from hf_watermark.cli.corpus.summary import Summary
from hf_watermark.cli.options import DetectorOptions, WatermarkOptions


def detect(
    reading: InputOptions,
    writing: OutputOptions,
    mark: WatermarkOptions,
    settings: DetectorOptions,
    prompt_field: Annotated[str | None, Option(help="The field that holds each text's prompt; for --model.")] = None,
    fdr: Annotated[float, Option(help="The false-discovery rate of the summary.")] = 0.05,
) -> None:
    """Say whether each text carries the watermark."""
    with prepare(reading, writing, mark, settings, prompt_field) as check:
        from hf_watermark.detection.results import Detection

        def work(records: list[Record]) -> list[dict[str, Any]]:
            texts, prompts = [record.text for record in records], [record.prompt for record in records]
            return [vars(detection) for detection in check.detector.detect(texts, prompts)]

        summary = Summary(check.detector.alpha, fdr)
        outcome = check.run(work, _describe, [field.name for field in fields(Detection)], summary.add, by_spans=False)
        if check.team.leads and (outcome.records != 1 or writing.output):
            terminal.tell(str(summary))
    outcome.exit()


def _describe(result: Result) -> str:
    count = result["num_scored_tokens"]
    verdict = wording.headline(result["is_watermarked"], count)
    return f"{verdict} (p = {wording.p_value(result['log_p_value'])}, {count:,} tokens scored)"

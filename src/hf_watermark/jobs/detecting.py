"""The jobs that test each record, or search it for passages."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any

from hf_watermark._util.storing import write_whole
from hf_watermark.detection import pipeline
from hf_watermark.detection.conclude import Verdict
from hf_watermark.detection.key_set import KeySet
from hf_watermark.jobs.runner import Answer, Done, Job
from hf_watermark.readers.records import Record
from hf_watermark.report.page import Section, Shading, report_page, section

_BATCH, _BATCH_WITH_MODEL = 512, 32

# From a record and its verdict to the fields of its result, and the log p-value that heads its report.
Describe = Callable[[Record, Verdict], tuple[dict[str, Any], float]]


@dataclass(frozen=True)
class Detail:
    """What people are shown of a record beside its result: the passages in it, and its section of a report."""

    spans: list[dict[str, Any]]
    section: Section | None


def detect_job(keys: KeySet, shading: Shading | None) -> Job:
    def describe(record: Record, verdict: Verdict) -> tuple[dict[str, Any], float]:
        return vars(verdict.whole), verdict.whole.log_p_value

    columns = ["is_watermarked", "p_value", "log_p_value", "score", "num_scored_tokens", "error", "repairs"]
    return _job(keys, "detect", describe, columns, shading)


def locate_job(keys: KeySet, shading: Shading | None) -> Job:
    def describe(record: Record, verdict: Verdict) -> tuple[dict[str, Any], float]:
        spans = [vars(span) for span in verdict.spans]
        best: Any = min(spans, key=itemgetter("log_p_value"), default={"name": None, "log_p_value": 0.0})
        fields = {"is_watermarked": bool(spans), "num_scored_tokens": verdict.num_scored_tokens, "spans": spans}
        fields |= {"repairs": verdict.repairs} | ({"extracted_text": record.text} if record.is_extracted else {})
        return fields | ({"name": best["name"]} if keys.has_names else {}), best["log_p_value"]

    columns = ["is_watermarked", "num_scored_tokens", "spans", "error", "repairs", "extracted_text"]
    return _job(keys, "locate", describe, columns, shading)


def write_report(path: Path, job: Job, done: list[Done], shading: Shading) -> None:
    """Records that an earlier run did have no detail, and are scored now."""
    details = [one.detail or job.work([one.record], 0)[0].detail for one in done if one.record.error is None]
    write_whole({path: report_page([detail.section for detail in details], shading).encode()})


def _job(keys: KeySet, command: str, describe: Describe, columns: list[str], shading: Shading | None) -> Job:
    def answer(record: Record, verdict: Verdict) -> Answer:
        fields, log_p = describe(record, verdict)
        part = shading and section(str(record.id), record.text, verdict, log_p, keys, shading)
        return Answer(
            fields, Detail([vars(span) for span in verdict.spans], part and part | {"extracted": record.is_extracted})
        )

    def work(records: list[Record], number: int) -> list[Answer]:
        texts, prompts = [record.text for record in records], [record.prompt for record in records]
        found = pipeline.verdicts(keys, texts, prompts, pipeline.SEPARATE, with_evidence=shading is not None)
        return list(map(answer, records, found))

    settings, size = {"command": command, **keys.identity()}, _BATCH_WITH_MODEL if keys.has_model else _BATCH
    return Job(work, [*columns, *["name"] * keys.has_names], settings, keys.secret, size, overlaps=not keys.has_model)

"""The jobs that test each record, or search it for passages."""

from collections.abc import Callable
from operator import itemgetter
from pathlib import Path
from typing import Any

from hf_watermark._util.escaping import printable
from hf_watermark._util.storing import write_whole
from hf_watermark.detection import pipeline
from hf_watermark.detection.conclude import Verdict
from hf_watermark.detection.key_set import KeySet
from hf_watermark.detection.pipeline import Shares
from hf_watermark.jobs.runner import Answer, Done, Job
from hf_watermark.readers.records import Record
from hf_watermark.report.page import Shading, report_page, section

_BATCH, _BATCH_WITH_MODEL = 512, 32

# From a record and its verdict to the fields of its result, and the log p-value that heads its report.
Describe = Callable[[Record, Verdict], tuple[dict[str, Any], float]]


def detect_job(keys: KeySet, shading: Shading | None, *, combined: bool) -> Job:
    """Test each text as a whole, and search it. The two tests give one verdict if they are `combined`."""
    shares = pipeline.COMBINED if combined else pipeline.SEPARATE

    def describe(record: Record, verdict: Verdict) -> tuple[dict[str, Any], float]:
        fields: dict[str, Any] = vars(verdict.whole) | {
            "passages": [vars(span) for span in verdict.spans],
            "notes": _notes(record),
        }
        if combined:
            analysis = vars(verdict.analysis(shares.whole, len(record.text)))
            fields |= {name: analysis[name] for name in (*fields, "marked_share") if name in analysis}
        return fields, fields["log_p_value"]

    columns = ["is_watermarked", "p_value", "log_p_value", "score", "num_scored_tokens", "error", "repairs"]
    columns += [*["name"] * keys.has_names, "passages", "notes", *["marked_share"] * combined]
    return _job(
        keys, {"command": "detect"} | ({"combined": True} if combined else {}), shares, describe, columns, shading
    )


def locate_job(keys: KeySet, shading: Shading | None) -> Job:
    def describe(record: Record, verdict: Verdict) -> tuple[dict[str, Any], float]:
        spans = [vars(span) for span in verdict.spans]
        best: Any = min(spans, key=itemgetter("log_p_value"), default={"name": None, "log_p_value": 0.0})
        fields = {"is_watermarked": bool(spans), "num_scored_tokens": verdict.num_scored_tokens, "spans": spans}
        fields |= {"repairs": verdict.repairs} | ({"extracted_text": record.text} if record.is_extracted else {})
        return fields | ({"name": best["name"]} if keys.has_names else {}) | {"notes": _notes(record)}, best[
            "log_p_value"
        ]

    columns = ["is_watermarked", "num_scored_tokens", "spans", "error", "repairs", "extracted_text"]
    columns += [*["name"] * keys.has_names, "notes"]
    return _job(keys, {"command": "locate"}, pipeline.SEPARATE, describe, columns, shading)


def write_report(path: Path, job: Job, done: list[Done], shading: Shading) -> None:
    """Records that an earlier run did have no section, and are scored now."""
    sections = [one.section or job.work([one.record], 0)[0].section for one in done if one.record.error is None]
    write_whole({path: report_page(sections, shading).encode()})


def _notes(record: Record) -> list[str]:
    return list(map(str, record.notes))


def _job(
    keys: KeySet,
    command: dict[str, Any],
    shares: Shares,
    describe: Describe,
    columns: list[str],
    shading: Shading | None,
) -> Job:
    def answer(record: Record, verdict: Verdict) -> Answer:
        fields, log_p = describe(record, verdict)
        if shading is None:
            return Answer(fields)
        part = section(str(record.id), record.text, verdict, log_p, keys, shading)
        return Answer(
            fields, part | {"extracted": record.is_extracted, "notes": [printable(one.text) for one in record.notes]}
        )

    def work(records: list[Record], number: int) -> list[Answer]:
        texts, prompts = [record.text for record in records], [record.prompt for record in records]
        return list(map(answer, records, pipeline.verdicts(keys, texts, prompts, shares, with_evidence=bool(shading))))

    size = _BATCH_WITH_MODEL if keys.has_model else _BATCH
    return Job(work, columns, command | keys.identity(), keys.secret, size, overlaps=not keys.has_model)

"""The jobs that test each record, or search it for passages."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any

from hf_watermark._util.storing import write_whole
from hf_watermark.detection.ring import Judge, Ring
from hf_watermark.detection.verdicts import Examination
from hf_watermark.jobs.runner import Answer, Done, Job
from hf_watermark.readers.records import Record
from hf_watermark.report.page import Section, Shading, report_page, section

_BATCH, _BATCH_WITH_MODEL = 512, 32
# In a shorter text, a passage that stands out lifts the whole with it.
_ROOM_FOR_A_PASSAGE = 1500


@dataclass(frozen=True)
class Detail:
    """What people are shown of a record beside its result: the passages in it, and its section of a report."""

    spans: list[dict[str, Any]]
    section: Section | None


def detect_job(judge: Judge, shading: Shading | None, *, with_passages: bool) -> Job:
    """With a `shading` or `with_passages`, answers may have a `Detail`, from the same scores."""

    def is_examined(record: Record) -> bool:
        return shading is not None or (with_passages and len(record.text) > _ROOM_FOR_A_PASSAGE)

    def examined(record: Record) -> Answer:
        examination = judge.examine(record.text, record.prompt, capped=True)
        log_p = examination.whole.log_p_value
        part = shading and _section(record, examination, log_p, judge.alpha, shading)
        return Answer(vars(examination.whole), Detail([vars(span) for span in examination.spans], part))

    def work(records: list[Record]) -> list[Answer]:
        rest = [record for record in records if not is_examined(record)]
        verdicts = iter(judge.detect([record.text for record in rest], [record.prompt for record in rest]))
        return [examined(record) if is_examined(record) else Answer(vars(next(verdicts))) for record in records]

    return _job(
        judge,
        "detect",
        work,
        ["is_watermarked", "p_value", "log_p_value", "score", "num_scored_tokens", "error", "repairs"],
    )


def locate_job(judge: Judge, shading: Shading | None) -> Job:
    def search(record: Record) -> Answer:
        examination = judge.examine(record.text, capped=False)
        spans = [vars(span) for span in examination.spans]
        found: dict[str, Any] = {
            "is_watermarked": bool(spans),
            "num_scored_tokens": len(examination.evidence.places),
            "spans": spans,
            "repairs": examination.repairs,
        } | ({"extracted_text": record.text} if record.is_extracted else {})
        if isinstance(judge, Ring):
            found["name"] = min(spans, key=itemgetter("log_p_value"))["name"] if spans else None
        log_p = min((span.log_p_value for span in examination.spans), default=0.0)
        part = shading and _section(record, examination, log_p, judge.alpha, shading)
        return Answer(found, Detail(spans, part))

    columns = ["is_watermarked", "num_scored_tokens", "spans", "error", "repairs", "extracted_text"]
    return _job(judge, "locate", lambda records: list(map(search, records)), columns)


def write_report(path: Path, job: Job, done: list[Done], shading: Shading) -> None:
    """Records that an earlier run did have no detail, and are scored now."""
    details = [one.detail or job.work([one.record], 0)[0].detail for one in done if one.record.error is None]
    write_whole({path: report_page([detail.section for detail in details], shading).encode()})


def _section(record: Record, examination: Examination, log_p: float, alpha: float, shading: Shading) -> Section:
    return section(str(record.id), record.text, examination, log_p, alpha, shading) | {"extracted": record.is_extracted}


def _job(judge: Judge, command: str, work: Callable[[list[Record]], list[Answer]], columns: list[str]) -> Job:
    return Job(
        work=lambda records, _: work(records),
        columns=[*columns, *["name"] * isinstance(judge, Ring)],
        settings={"command": command, **judge.identity()},
        secret=judge.secret,
        batch_size=_BATCH_WITH_MODEL if judge.has_model else _BATCH,
        overlaps=not judge.has_model,
    )

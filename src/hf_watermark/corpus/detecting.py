"""The jobs that test each record, or search it for passages."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from hf_watermark.corpus.engine import Answer, Job
from hf_watermark.corpus.records import Corpus, Record
from hf_watermark.detection.examiner import Examiner
from hf_watermark.detection.results import Detection
from hf_watermark.report.page import Section, Shading, report_page, section

_BATCH, _BATCH_WITH_MODEL = 512, 32


def detect_job(examiner: Examiner, shading: Shading | None) -> Job:
    """With a `shading`, each answer's detail is its section of a report, from the same scores."""

    def in_batch(records: list[Record]) -> list[Answer]:
        texts, prompts = [record.text for record in records], [record.prompt for record in records]
        return [Answer(vars(detection)) for detection in examiner.detect(texts, prompts)]

    def with_section(record: Record, shading: Shading) -> Answer:
        examination = examiner.examine(record.text, record.prompt, capped=True)
        verdict = examiner.verdict(examination.evidence)
        detail = section(str(record.id), record.text, examination, verdict.log_p_value, examiner.alpha, shading)
        return Answer(vars(verdict), detail)

    work = in_batch if shading is None else _each(partial(with_section, shading=shading))
    return _job(examiner, "detect", work, [field.name for field in fields(Detection)])


def locate_job(examiner: Examiner, shading: Shading | None) -> Job:
    def search(record: Record) -> Answer:
        examination = examiner.examine(record.text, capped=False)
        spans = examination.spans
        found: dict[str, Any] = {
            "is_watermarked": bool(spans),
            "num_scored_tokens": len(examination.evidence.places),
            "spans": [vars(span) for span in spans],
        }
        log_p = min((span.log_p_value for span in spans), default=0.0)
        return Answer(
            found, shading and section(str(record.id), record.text, examination, log_p, examiner.alpha, shading)
        )

    return _job(examiner, "locate", _each(search), ["is_watermarked", "num_scored_tokens", "spans"])


def write_report(path: Path, job: Job, corpus: Corpus, sections: list[Section | None], shading: Shading) -> None:
    """`sections` holds each record's detail. Those that an earlier run did have none, and are scored now."""
    whole = [
        known or job.work([record], number)[0].detail
        for number, (record, known) in enumerate(zip(corpus, sections, strict=True))
        if record.error is None
    ]
    path.write_text(report_page(whole, shading), encoding="utf-8")


def _each(answer: Callable[[Record], Answer]) -> Callable[[list[Record]], list[Answer]]:
    return lambda records: list(map(answer, records))


def _job(examiner: Examiner, command: str, work: Callable[[list[Record]], list[Answer]], columns: list[str]) -> Job:
    return Job(
        work=lambda records, _: work(records),
        columns=columns,
        settings={"command": command, **examiner.identity()},
        secret=examiner.mark.secret,
        batch_size=_BATCH if examiner.model is None else _BATCH_WITH_MODEL,
    )

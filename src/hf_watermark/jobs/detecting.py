"""The jobs that test each record, or search it for passages."""

from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

from hf_watermark._util.batching import TEXTS_AT_ONCE
from hf_watermark._util.redaction import redacted
from hf_watermark._util.storing import write_whole
from hf_watermark.detection import pipeline
from hf_watermark.detection.conclude import Verdict
from hf_watermark.detection.key_set import KeySet
from hf_watermark.detection.results import Detection, key_name_in
from hf_watermark.detection.together import together
from hf_watermark.jobs.runner import Done, Job, RecordResult
from hf_watermark.readers.records import Record
from hf_watermark.report.page import Report

_BATCH_WITH_MODEL = 32
_COLUMNS = {
    "detect": ["is_watermarked", "p_value", "log_p_value", "score", "num_scored_tokens", "error", "repairs"],
    "locate": ["is_watermarked", "num_scored_tokens", "spans", "error", "repairs", "extracted_text"],
}


def detection_job(keys: KeySet, command: str, report: Report | None, *, combined: bool, chat: bool) -> Job:
    """`detect` gives one verdict on a text and its passages if it is `combined`, and else tests only the whole."""
    shares: pipeline.Shares = pipeline.PASSAGES
    if command == "detect":
        shares = pipeline.COMBINED if combined else pipeline.WHOLE

    def answer(record: Record, verdict: Verdict) -> RecordResult:
        if command == "detect":
            fields = verdict.row(shares[0], len(record.text))
        else:
            fields = _located(record, verdict, has_names=keys.has_names)
        fields["notes"] = list(map(str, record.notes))
        if report is None:
            return RecordResult(fields)
        log_p = fields.get("log_p_value", min((span.log_p_value for span in verdict.spans), default=0.0))
        return RecordResult(fields, report.section(record, verdict, log_p, shares[0]))

    def work(records: list[Record], number: int) -> list[RecordResult]:
        texts, prompts = [record.text for record in records], [record.prompt for record in records]
        return list(map(answer, records, pipeline.verdicts(keys, texts, prompts, shares, with_evidence=bool(report))))

    later = {
        "name": keys.has_names,
        "passages": command == "detect",
        "notes": True,
        "entry": keys.has_names,
        "revoked": keys.has_names,
        "too_short": True,
        "marked_share": command == "detect",
    }
    columns = _COLUMNS[command] + [name for name, is_there in later.items() if is_there]
    settings = {"command": command, "combined": combined, "chat": chat} | keys.identity()
    size = _BATCH_WITH_MODEL if keys.has_model else TEXTS_AT_ONCE
    return Job(work, columns, settings, keys.secret, size, overlaps=not keys.has_model, editions=keys.editions)


def group_job(keys: KeySet, *, chat: bool) -> Job:
    """Gives one verdict on the members of each record."""

    def answer(group: Record) -> RecordResult:
        texts, prompts = zip(*group.members, strict=True)
        detection = together(keys, texts, prompts)
        later = {"notes": list(map(str, group.notes)), "num_texts": len(texts), "too_short": detection.too_short}
        return RecordResult(_fields(detection) | later)

    def work(groups: list[Record], number: int) -> list[RecordResult]:
        return list(map(answer, groups))

    columns = [
        *_COLUMNS["detect"],
        *["name"] * keys.has_names,
        "notes",
        "num_texts",
        *["entry", "revoked"] * keys.has_names,
        "too_short",
    ]
    settings = {"command": "detect", "chat": chat} | keys.identity()
    return Job(work, columns, settings, keys.secret, _BATCH_WITH_MODEL, editions=keys.editions)


class ReportWriter:
    """Takes a run's records in their order. Those that an earlier run did have no section, and are scored again."""

    def __init__(self, path: Path, job: Job, report: Report) -> None:
        self._path, self._job, self._report = path, job, report
        self._old: list[Record] = []

    def add(self, done: Done) -> None:
        if done.record.error is not None:
            self._report.add_unread(done.record)
        elif done.is_old:
            self._old.append(done.record)
            if len(self._old) == _BATCH_WITH_MODEL:
                self._score_old()
        else:
            self._score_old()
            self._report.add(done.section)

    def write(self, remarks: Sequence[str]) -> None:
        self._score_old()
        write_whole({self._path: redacted(self._report.page(remarks)).encode()})

    def _score_old(self) -> None:
        for answer in self._job.work(self._old, 0) if self._old else ():
            self._report.add(answer.section)
        self._old = []


def _fields(detection: Detection) -> dict[str, Any]:
    return {name: value for name, value in vars(detection).items() if name != "can_be_flagged"}


def _located(record: Record, verdict: Verdict, *, has_names: bool) -> dict[str, Any]:
    spans = [vars(span) for span in verdict.spans]
    fields = {"is_watermarked": bool(spans), "num_scored_tokens": verdict.num_scored_tokens, "spans": spans}
    fields |= {"repairs": verdict.repairs} | ({"extracted_text": record.text} if record.is_extracted else {})
    if has_names:
        fields |= key_name_in(min(verdict.spans, key=attrgetter("log_p_value"), default=None))
    return fields | {"too_short": verdict.too_short}

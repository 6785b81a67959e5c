"""The jobs that test each record or search it for passages, and the try of other settings where they find nothing."""

import itertools
import json
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

from hf_watermark._util.redaction import redacted
from hf_watermark._util.storing import write_whole
from hf_watermark.detection import TEXTS_AT_ONCE, pipeline
from hf_watermark.detection.conclude import Verdict
from hf_watermark.detection.key_set import KeyGroup, KeySet
from hf_watermark.detection.pipeline import together
from hf_watermark.detection.results import KeyName, columns_of
from hf_watermark.formats import FORMATS
from hf_watermark.generation.mark import Mark, derived_mark
from hf_watermark.schemes import SCHEMES
from hf_watermark.settings import ADAPTIVE, Width
from hf_watermark.tools.corpus.page import Report
from hf_watermark.tools.corpus.runner import Done, Job, RecordResult
from hf_watermark.tools.keyring_file import Entry
from hf_watermark.tools.readers.records import Record

_BATCH_WITH_MODEL = 32
# Under another width or scheme, marked text reads as unmarked. So a command that finds nothing tries these too.
_WIDTHS: tuple[Width, ...] = (4, ADAPTIVE, 2, 1)
# A fit stops the command, so chance must give one far more rarely than it gives a flag.
_LARGEST_ALPHA, _SHARE_OF_ALPHA = 0.001, 0.1
# These bound the work: the texts, their characters, the keys, and characters times keys.
_MOST_TEXTS, _MOST_CHARACTERS, _MOST_KEYS, _MOST_WORK = 100, 200_000, 10_000, 10**8


def detection_job(keys: KeySet, command: str, report: Report | None, *, combined: bool, chat: bool) -> Job:
    """`detect` gives one verdict on a text and its passages if it is `combined`, and else tests only the whole."""
    shares: pipeline.Shares = pipeline.PASSAGES
    if command == "detect":
        shares = pipeline.COMBINED if combined else pipeline.WHOLE

    def answer(record: Record, verdict: Verdict) -> RecordResult:
        fields = verdict.row(command, shares[0], len(record.text), has_names=keys.has_names)
        if command == "locate" and record.is_extracted:
            fields["extracted_text"] = record.text
        fields["notes"] = list(map(str, record.notes))
        if report is None:
            return RecordResult(fields)
        log_p = fields.get("log_p_value", min((span.log_p_value for span in verdict.spans), default=0.0))
        return RecordResult(fields, report.section(record, verdict, log_p, shares[0]))

    def work(records: list[Record], number: int) -> list[RecordResult]:
        texts, prompts = [record.text for record in records], [record.prompt for record in records]
        return list(map(answer, records, pipeline.verdicts(keys, texts, prompts, shares, with_evidence=bool(report))))

    columns = list(columns_of(command, has_names=keys.has_names))
    settings = {"command": command, "combined": combined, "chat": chat} | keys.identity()
    size = _BATCH_WITH_MODEL if keys.has_model else TEXTS_AT_ONCE
    # The tokenizer leaves Python free for a second thread.
    return Job(work, columns, settings, keys.secret, size, threads=0 if keys.has_model else 2)


def group_job(keys: KeySet, *, chat: bool) -> Job:
    """Gives one verdict on the members of each record."""

    def answer(group: Record) -> RecordResult:
        texts, prompts = zip(*group.members, strict=True)
        fields = together(keys, texts, prompts).row("group", 1, len(group.text), has_names=keys.has_names)
        return RecordResult(fields | {"notes": list(map(str, group.notes)), "num_texts": len(texts)})

    def work(groups: list[Record], number: int) -> list[RecordResult]:
        return list(map(answer, groups))

    columns = list(columns_of("group", has_names=keys.has_names))
    settings = {"command": "detect", "chat": chat} | keys.identity()
    return Job(work, columns, settings, keys.secret, _BATCH_WITH_MODEL)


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


class TextSample:
    """An even sample of any number of texts. It is seeded, so that a run can be repeated."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self._count, self._generator = 0, random.Random(0)

    def add(self, text: str) -> None:
        self._count += 1
        if self._count <= _MOST_TEXTS:
            self.texts.append(text[:_MOST_CHARACTERS])
        elif (place := self._generator.randrange(self._count)) < _MOST_TEXTS:
            self.texts[place] = text[:_MOST_CHARACTERS]


def fitting_settings(keys: KeySet, entries: Sequence[Entry], sample: TextSample) -> str | None:
    """Say in words under which other settings the sample carries the mark of one of the `entries`, if any.

    Only what the user has left unsaid is varied. α is divided among the settings, the keys and the texts.
    """
    if keys.size > _MOST_KEYS or not sample.texts:
        return None
    if not (groups := [group for entry in entries for group in _other_groups(keys, entry)]):
        return None
    others, count = KeySet(groups, min(keys.alpha, _LARGEST_ALPHA) * _SHARE_OF_ALPHA), len(sample.texts)
    length = math.ceil(min(_MOST_CHARACTERS, _MOST_WORK / others.size) / count)
    analyses = pipeline.analyses(others, [text[:length] for text in sample.texts], [None] * count, 1 / count)
    strongest = min(analyses, key=attrgetter("log_p_value"))
    if not strongest.is_watermarked:
        return None
    return (
        "These texts were marked with other settings, so the verdicts that found nothing in them do not hold. "
        f"The key's mark is there (p = {max(strongest.p_value, 1e-300):.1g}) with {strongest.name}. Run it again so."
    )


def _other_groups(keys: KeySet, entry: Entry) -> Iterator[KeyGroup]:
    """Yield the entry's keys under each of the other settings. Each key's name says how to ask for those."""
    if entry.config.detector is not None:
        return
    of_entry = (group for group in keys.groups if any(name.entry == entry.name for name in group.key_names))
    settings = next(of_entry, keys.groups[0]).settings
    used, stated = settings.watermark, entry.config.stated
    if (format := FORMATS.get(used.format)) is None:
        return
    schemes = [used.scheme] if "scheme" in stated or format.only_scheme else list(SCHEMES)
    widths = [used.context_width] if "context_width" in stated else _WIDTHS
    for scheme, width in itertools.product(schemes, widths):
        options = replace(used, scheme=scheme, context_width=width)
        if options == used or (options.is_adaptive and not format.has_adaptive_contexts):
            continue
        if entry.names is None:
            mark = Mark.of(format.completed_key(entry.key, used), options)
        else:
            mark = derived_mark(bytes(entry.key), entry.names, options)
        if entry.name:
            advice = f'scheme = "{scheme}" and context_width = {json.dumps(width)} in [keys.{entry.name}]'
        else:
            advice = f"--scheme {scheme} --context-width {width}"
        group = KeyGroup.of(mark, tokenizer=settings.tokenizer, repair=settings.repair, ignore=settings.ignore)
        yield replace(group, key_names=[KeyName(advice)] * len(mark.keys))

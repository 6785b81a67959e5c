"""Reads the small files that options name: keys, keyrings, prompts and known wording."""

import itertools
import logging
from collections.abc import Iterable
from pathlib import Path

from hf_watermark._util.decoding import decode
from hf_watermark._util.notes import Note
from hf_watermark.chat.conversation import Conversation
from hf_watermark.readers.corpus import open_corpus
from hf_watermark.readers.records import Layout, Record

logger = logging.getLogger(__name__)


def read_text(path: Path) -> str:
    text, notes = decode(path.read_bytes())
    _log(path, notes)
    return text


def read_prompts(
    name: str, field: str | None, encoding: str | None, limit: int, *, chat: bool
) -> list[str | Conversation]:
    """Return the first prompts of a file."""
    layout = Layout(field, encoding=encoding, of_prompts=True, chat=chat)
    return [record.request for record in read_prompt_records(name, layout, limit)]


def read_prompt_records(name: str, layout: Layout, limit: int | None) -> list[Record]:
    return _sound_records(name, layout, limit, "prompts")


def read_wording(path: Path) -> list[str]:
    """Return the texts of a file of known wording."""
    return [record.text for record in _sound_records(str(path), Layout(), None, "wording to ignore")]


def _sound_records(name: str, layout: Layout, limit: int | None, what: str) -> list[Record]:
    with open_corpus([name], layout) as corpus:
        records = list(itertools.islice(corpus, limit))
    for record in records:
        _log(record.file, record.notes)
        if record.error:
            raise ValueError(f"{record.place}: {record.error}")
    if not any(record.text.strip() for record in records):
        raise ValueError(f"{name} holds no {what}.")
    return records


def _log(file: object, notes: Iterable[Note]) -> None:
    for note in notes:
        logger.info("Note: %s: %s", file, note)

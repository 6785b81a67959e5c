"""A corpus whose records are gathered by the value of a field, wherever they stand."""

import hashlib
import itertools
import pickle
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from operator import itemgetter

from hf_watermark._util.notes import Note
from hf_watermark._util.storing import no_temporary_file
from hf_watermark.readers.corpus import Corpus
from hf_watermark.readers.inputs.rows import MAX_RECORD_CHARACTERS
from hf_watermark.readers.records import Record

MAX_MEMBERS = 100_000
_TOO_LARGE = f"its group has more than {MAX_MEMBERS:,} texts or {MAX_RECORD_CHARACTERS:,} characters. Split it."


@dataclass(frozen=True)
class GroupedCorpus:
    """Records wait in a temporary database on disk, so that memory holds only the groups at hand."""

    corpus: Corpus

    def digest(self) -> str:
        return hashlib.sha256(ascii((self.corpus.digest(), self.corpus.layout.group_field)).encode()).hexdigest()

    def digests(self) -> dict[str, str]:
        return self.corpus.digests()

    def grown(self) -> list[str]:
        return self.corpus.grown()

    def share(self, rank: int, size: int) -> Iterator[Record]:
        """Yield each group at the place of its first record, and each record with an error at its own."""
        try:
            with closing(sqlite3.connect("")) as database:
                database.execute("CREATE TABLE records (name TEXT, is_sound, record)")
                database.executemany("INSERT INTO records VALUES (?, ?, ?)", map(_stored, self.corpus))
                database.execute("CREATE INDEX by_name ON records (name, is_sound)")
                for _, rows in itertools.islice(
                    itertools.groupby(database.execute(_IN_ORDER), itemgetter(0)), rank, None, size
                ):
                    yield _gathered(rows)
        except sqlite3.Error as error:
            raise OSError(f"The records {no_temporary_file(error)}") from None


_IN_ORDER = """
    SELECT CASE WHEN is_sound THEN first ELSE records.rowid END AS place, record, unread FROM records LEFT JOIN (
        SELECT name, min(CASE WHEN is_sound THEN rowid END) AS first, sum(NOT is_sound) AS unread
        FROM records GROUP BY name
    ) USING (name) ORDER BY place, records.rowid
"""


def _stored(record: Record) -> tuple[str | None, bool, bytes]:
    return None if record.group is None else str(record.group), record.error is None, pickle.dumps(record)


def _gathered(rows: Iterator[tuple[int, bytes, int]]) -> Record:
    _, stored, unread = next(rows)
    first: Record = pickle.loads(stored)
    if first.group is None or first.error is not None:
        return first
    members, characters, of_members = [(first.text, first.prompt)], len(first.text), dict.fromkeys(first.notes)
    for _, stored, _ in rows:
        member: Record = pickle.loads(stored)
        members.append((member.text, member.prompt))
        characters += len(member.text)
        of_members |= dict.fromkeys(member.notes)
        if len(members) > MAX_MEMBERS or characters > MAX_RECORD_CHARACTERS:
            return replace(first, id=first.group, text="", error=_TOO_LARGE)
    notes = [*of_members, *[Note(f"{unread:,} more of the group's records could not be read.")] * bool(unread)]
    text = "\n\n".join(text for text, _ in members)
    return replace(first, id=first.group, text=text, notes=tuple(notes), members=tuple(members))

"""Turns files, folders and standard input into one stream of records, or of groups of them."""

import hashlib
import itertools
import os
import pickle
import shutil
import sqlite3
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import BinaryIO

from hf_watermark._util.decoding import Note
from hf_watermark._util.storing import no_temporary_file
from hf_watermark.tools.readers import rows
from hf_watermark.tools.readers.isolation import abandon_all
from hf_watermark.tools.readers.reading import FileState, files_below, records_of
from hf_watermark.tools.readers.recognition import INPUT_FORMATS
from hf_watermark.tools.readers.records import STANDARD_INPUT, Layout, Record, label_of
from hf_watermark.tools.readers.rows import MAX_RECORD_CHARACTERS

# The most bytes that one process reads in a row. Results are written in order, so the others must hold as much.
MAX_TURN = 32 * rows.MIB
_OF_DOCUMENTS = {name for kind in INPUT_FORMATS.values() if kind.holds == "document" for name in kind.extensions}


@dataclass(frozen=True)
class Corpus:
    """Files, each as (its name as the user gave it, where to read it)."""

    files: list[tuple[str, Path]]
    layout: Layout
    # The state of each file when it was listed.
    listed: Sequence[FileState] = ()
    documents_at_once: int = 1

    @cached_property
    def _states(self) -> Sequence[FileState]:
        return self.listed or [FileState.of(path) for _, path in self.files]

    def __iter__(self) -> Iterator[Record]:
        return self.share(0, 1)

    def share(self, rank: int, size: int) -> Iterator[Record]:
        """Yield, in order, the records of one of `size` processes. Several may meet the same fault of a file.

        Documents are extracted by other processes, so threads can wait for the next few meanwhile.
        """
        waiting = deque[Future[Iterator[Record]]]()
        pool = ThreadPoolExecutor(self.documents_at_once)
        try:
            for path, records in self._files_of(rank, size):
                is_ahead = self.documents_at_once > 1 and path.suffix.lower() in _OF_DOCUMENTS
                if is_ahead:
                    waiting.append(pool.submit(_begun, records))
                yield from _taken(waiting, self.documents_at_once if is_ahead else 0)
                if not is_ahead:
                    yield from records
            yield from _taken(waiting, 0)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            while any(begun.running() for begun in waiting):
                abandon_all()
                time.sleep(0.01)

    def _files_of(self, rank: int, size: int) -> Iterator[tuple[Path, Iterator[Record]]]:
        """Small files are dealt out whole. At the rows of the others, the processes take turns."""
        sizes = [state.size * (size > 1) for state in self._states]
        loads, largest = [0] * size, min(1.25 * sum(sizes) / size, MAX_TURN)
        for index, length in enumerate(sizes):
            owner = loads.index(min(loads))
            loads[owner] += length + 1
            if length > largest or owner == rank:
                turns = [(owner + turn) % size == rank for turn in range(size if length > largest else 1)]
                name, path = self.files[index]
                yield path, records_of(name, path, index, self.layout, tuple(turns), self._states[index])

    @property
    def num_bytes(self) -> int:
        return sum(state.size for state in self._states)

    @property
    def paths(self) -> list[Path]:
        """Those that can be read."""
        return [path for (_, path), state in zip(self.files, self._states, strict=True) if not state.problem]

    def digest(self) -> str:
        """Identify the input by its names and contents."""
        digest = hashlib.sha256(self.layout.identity().encode())
        for (name, path), state in zip(self.files, self._states, strict=True):
            digest.update(ascii(name).encode())
            _add_file(digest, path, state)
        return digest.hexdigest()

    def digests(self) -> dict[str, str]:
        digests = {"the fields, the format or the encoding to read": self.layout.identity()}
        for (name, path), state in zip(self.files, self._states, strict=True):
            _add_file(digest := hashlib.sha256(), path, state)
            # A file may be named twice.
            digests[f"the file {name}"] = digests.get(f"the file {name}", "") + digest.hexdigest()
        return digests

    def grown(self) -> list[str]:
        files = zip(self.files, self._states, strict=True)
        return [name for (name, path), state in files if FileState.of(path).size > state.size]


def _begun(records: Iterator[Record]) -> Iterator[Record]:
    """Read the first record now. A document's attachments follow it, and may be of any size."""
    return itertools.chain(list(itertools.islice(records, 1)), records)


def _taken(waiting: deque[Future[Iterator[Record]]], num_left: int) -> Iterator[Record]:
    while len(waiting) > num_left:
        yield from waiting[0].result()
        waiting.popleft()


def _add_file(digest: "hashlib._Hash", path: Path, state: FileState) -> None:
    try:
        if state.problem:  # To open a pipe would wait for ever.
            raise OSError
        with path.open("rb") as file:
            while chunk := file.read(2**20):
                digest.update(chunk)
    except OSError:
        digest.update(b"unreadable")


@dataclass(frozen=True)
class OneText:
    """A corpus of one text from the command line."""

    text: str
    paths: Sequence[Path] = ()

    def share(self, rank: int, size: int) -> Iterator[Record]:
        return iter([Record("argument", 1, "argument", self.text)] if rank == 0 else [])

    def digest(self) -> str:
        return hashlib.sha256(ascii(self.text).encode()).hexdigest()

    def digests(self) -> dict[str, str]:
        return {"the prompt": self.digest()}

    def grown(self) -> list[str]:
        return []


@contextmanager
def open_corpus(names: Sequence[str], layout: Layout, left_out: Sequence[Path] = ()) -> Iterator[Corpus]:
    """List the files. Of a folder, these are all but the hidden ones and those `left_out`, in order of name."""
    skipped = {os.path.realpath(path) for path in left_out}
    files: list[tuple[str, Path]] = []
    with ExitStack() as stack:
        for name in names:
            path = Path(name)
            if name != STANDARD_INPUT and not os.path.lexists(path):
                raise ValueError(f"There is no file or folder {name!r}.")
            if name != STANDARD_INPUT and path.is_dir():
                inside = [(str(file), file) for file in files_below(path) if os.path.realpath(file) not in skipped]
                if not inside:
                    raise ValueError(f"The folder {name!r} holds no files.")
                files += inside
            elif name != STANDARD_INPUT and (path.is_file() or not path.exists()):
                files.append((name, path))
            else:
                stream = sys.stdin.buffer if name == STANDARD_INPUT else stack.enter_context(path.open("rb"))
                files.append((name, _copy_of(stream, label_of(name), stack)))
        yield Corpus(files, layout, [FileState.of(path) for _, path in files])


def _copy_of(pipe: BinaryIO, label: str, stack: ExitStack) -> Path:
    """Finding an encoding takes two passes, which a pipe does not allow."""
    try:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "copy")
        with path.open("wb") as copy:
            shutil.copyfileobj(pipe, copy)
    except OSError as error:
        raise OSError(f"The text from {label} {no_temporary_file(error)}") from None
    return path


MAX_MEMBERS = 100_000
_TOO_LARGE = f"its group has more than {MAX_MEMBERS:,} texts or {MAX_RECORD_CHARACTERS:,} characters. Split it."


@dataclass(frozen=True)
class GroupedCorpus:
    """Records wait in a temporary database on disk, so that memory holds only the groups at hand."""

    corpus: Corpus

    def digest(self) -> str:
        return self.corpus.digest()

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
                for _, of_group in itertools.islice(
                    itertools.groupby(database.execute(_IN_ORDER), itemgetter(0)), rank, None, size
                ):
                    yield _gathered(of_group)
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

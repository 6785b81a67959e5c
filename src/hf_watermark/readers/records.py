"""Turns files, folders and standard input into one stream of records."""

import hashlib
import itertools
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hf_watermark._util.storing import naming
from hf_watermark._util.validation import look_up
from hf_watermark.readers.fields import name_in, text_in
from hf_watermark.readers.inputs import INPUT_FORMATS, InputFormat, rows
from hf_watermark.readers.inputs.arrow import dataset_files
from hf_watermark.readers.notes import Note
from hf_watermark.readers.recognition import format_of

STANDARD_INPUT = "-"


@dataclass(frozen=True)
class Record:
    """A text and its place, or else the `error` at that place. `row` is None where the whole file is at fault.

    A text that `is_extracted` does not stand in its file as it is, so offsets into it mean nothing there.
    """

    file: str
    row: int | None
    id: str | int | float
    text: str = ""
    prompt: str | None = None
    error: str | None = None
    lacks_field: bool = False
    is_extracted: bool = False
    # The name whose derived key is to mark it.
    key_name: str | None = None
    notes: tuple[Note, ...] = ()
    # Orders the records of a corpus: the number of the file, and the row. A fault of the file lies between two rows.
    position: tuple[int, float] = (0, 1)

    @property
    def label(self) -> str:
        return _label(self.file)

    @property
    def place(self) -> str:
        return self.label if self.row is None else f"{self.label}, row {self.row}"

    def result(self, **fields: Any) -> dict[str, Any]:
        return {"id": self.id, "file": self.file, "row": self.row, **fields}


@dataclass(frozen=True)
class Layout:
    """How to read records. `field` and `kind` are the user's, if stated. Prompts have other defaults than texts."""

    field: str | None = None
    prompt_field: str | None = None
    kind: str | None = None
    encoding: str | None = None
    of_prompts: bool = False
    name_field: str | None = None

    def __post_init__(self) -> None:
        if self.kind is not None:
            look_up(INPUT_FORMATS, self.kind, "input format")
        try:
            " ".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"Unknown encoding {self.encoding!r}. Give a name such as cp1251 or shift_jis.") from None

    @property
    def text_field(self) -> str:
        return self.field or ("prompt" if self.of_prompts else "text")

    @property
    def default_kind(self) -> str:
        return "lines" if self.of_prompts else "text"

    def identity(self) -> str:
        """Unfinished runs hold a digest of this, so its wording is fixed."""
        bare = "jsonl" if self.field and not self.of_prompts else None
        return (
            f"Layout(field={self.text_field!r}, prompt_field={self.prompt_field!r}, kind={self.kind!r}, "
            f"default_kind={self.default_kind!r}, bare_kind={bare!r}, encoding={self.encoding!r})"
            f"{self.name_field or ''}"
        )

    def format_of(self, source: rows.Source) -> tuple[InputFormat, list[Note]]:
        has_field = bool(self.field or self.name_field)
        name, notes = (self.kind, []) if self.kind else format_of(source, self.default_kind, has_field=has_field)
        kind = INPUT_FORMATS[name]
        if self.field and kind.holds != "rows":
            notes.append(Note(f"The file is read as {name}, which has no fields.", "So --field is not used for it."))
        if self.encoding and kind.signature:
            notes.append(Note(f"The file is read as {name}.", "So --encoding is not used for it."))
        return kind, notes


@dataclass(frozen=True)
class Corpus:
    """Files, each as (its name as the user gave it, where to read it)."""

    files: list[tuple[str, Path]]
    layout: Layout

    def __iter__(self) -> Iterator[Record]:
        return self.share(0, 1)

    def share(self, rank: int, size: int) -> Iterator[Record]:
        """Yield, in order, the records of one of `size` processes. Several may meet the same fault of a file.

        Small files are dealt out whole. At the rows of the others, the processes take turns.
        """
        sizes = [path.stat().st_size if size > 1 and path.is_file() else 0 for path in self.paths]
        loads, largest = [0] * size, min(1.25 * sum(sizes) / size, rows.MAX_TURN)
        for index, length in enumerate(sizes):
            owner = loads.index(min(loads))
            loads[owner] += length + 1
            if length > largest or owner == rank:
                turns = [(owner + turn) % size == rank for turn in range(size if length > largest else 1)]
                yield from self._of_file(index, tuple(turns))

    def _of_file(self, index: int, turns: tuple[bool, ...]) -> Iterator[Record]:
        layout, (name, path) = self.layout, self.files[index]
        others = tuple(filter(None, ("id", layout.prompt_field, layout.name_field)))
        source = rows.Source(_label(name), lambda: path.open("rb"), layout.text_field, others, layout.encoding, turns)
        notes: dict[Note, None] = {}
        number = 0
        try:
            kind, of_format = layout.format_of(source)
            if kind.holds in ("text", "document") and not turns[0]:
                return
            is_own = itertools.cycle([True] if kind.skips else turns)
            for row in itertools.chain(of_format, kind.read(source)):
                if isinstance(row, Note):
                    notes[row] = None
                    continue
                number, fields = row
                if next(is_own) and fields is not None:
                    found = self._parsed(name, kind, number, fields)
                    yield Record(name, number, **found, notes=tuple(notes), position=(index, number))
        except (ValueError, OSError) as error:
            yield Record(name, None, source.name, **_fault(error), notes=tuple(notes), position=(index, number + 0.5))

    @property
    def paths(self) -> list[Path]:
        return [path for _, path in self.files]

    def digest(self) -> str:
        """Identify the input by its names and contents."""
        digest = hashlib.sha256(self.layout.identity().encode())
        for name, path in self.files:
            digest.update(ascii(name).encode())
            try:
                with path.open("rb") as file:
                    while chunk := file.read(2**20):
                        digest.update(chunk)
            except OSError:
                digest.update(b"unreadable")
        return digest.hexdigest()

    def _parsed(self, name: str, kind: InputFormat, number: int, fields: dict[str, Any] | ValueError) -> dict[str, Any]:
        layout = self.layout
        identity: str | int | float = _label(name) if kind.holds in ("text", "document") else f"{_label(name)}:{number}"
        try:
            if isinstance(fields, ValueError):
                raise fields
            given = fields["id"] if "id" in fields else fields.get(rows.column_named(list(fields), "id") or "id")
            if given not in (None, "") and layout.text_field != "id":
                is_number = isinstance(given, int) or (isinstance(given, float) and math.isfinite(given))
                identity = given if is_number else str(given)
            text, is_chat = text_in(fields, layout.text_field, "user" if layout.of_prompts else "assistant")
            prompt = layout.prompt_field and text_in(fields, layout.prompt_field, "user")[0]
            key_name = layout.name_field and name_in(fields, layout.name_field)
            is_extracted = is_chat or kind.holds == "document"
            return {"id": identity, "text": text, "prompt": prompt, "is_extracted": is_extracted, "key_name": key_name}
        except ValueError as error:
            return {"id": identity, **_fault(error)}


@dataclass(frozen=True)
class OneText:
    """A corpus of one text from the command line."""

    text: str
    paths: Sequence[Path] = ()

    def share(self, rank: int, size: int) -> Iterator[Record]:
        return iter([Record("argument", 1, "argument", self.text)] if rank == 0 else [])

    def digest(self) -> str:
        return hashlib.sha256(ascii(self.text).encode()).hexdigest()


@contextmanager
def open_corpus(names: Sequence[str], layout: Layout, left_out: Sequence[Path] = ()) -> Iterator[Corpus]:
    """List the files. Of a folder, these are all but the hidden ones and those `left_out`, in order of name."""
    skipped = {path.resolve() for path in left_out}
    files: list[tuple[str, Path]] = []
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            path = Path(name)
            if name != STANDARD_INPUT and not path.exists():
                raise ValueError(f"There is no file or folder {name!r}.")
            if name != STANDARD_INPUT and path.is_dir():
                found = [(str(file), file) for file in _files_below(path) if file.resolve() not in skipped]
                if not found:
                    raise ValueError(f"The folder {name!r} holds no files.")
                files += found
            elif name != STANDARD_INPUT and path.is_file():
                files.append((name, path))
            else:
                # Finding an encoding takes two passes, which a pipe does not allow.
                files.append((name, Path(scratch, str(len(files)))))
                with naming(files[-1][1]), files[-1][1].open("wb") as copy:
                    shutil.copyfileobj(sys.stdin.buffer if name == STANDARD_INPUT else path.open("rb"), copy)
        yield Corpus(files, layout)


def _files_below(folder: Path) -> list[Path]:
    files: list[Path] = []
    for place, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        # Word keeps a lock file, whose name begins with ~$, beside each open document.
        shown = [Path(place, name) for name in names if not name.startswith((".", "~$"))]
        of_dataset = dataset_files(Path(place))
        files += [path for path in shown if path.is_file()] if of_dataset is None else of_dataset
    return sorted(files)


def _label(name: str) -> str:
    return "standard input" if name == STANDARD_INPUT else name


def _fault(error: Exception) -> dict[str, Any]:
    return {"error": getattr(error, "strerror", None) or str(error), "lacks_field": isinstance(error, rows.FieldError)}

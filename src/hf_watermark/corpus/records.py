"""Turns files, folders and standard input into one stream of records."""

import hashlib
import itertools
import math
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hf_watermark.corpus.inputs import INPUT_FORMATS, rows
from hf_watermark.validation import look_up

STANDARD_INPUT = "-"

_KINDS = {extension: name for name, kind in INPUT_FORMATS.items() for extension in kind.extensions}


@dataclass(frozen=True)
class Record:
    """A text and its place, or else the `error` at that place. `row` is None where the whole file is at fault."""

    file: str
    row: int | None
    id: str | int | float
    text: str = ""
    prompt: str | None = None
    error: str | None = None

    @property
    def place(self) -> str:
        return self.file if self.row is None else f"{self.file}, row {self.row}"

    def result(self, **fields: Any) -> dict[str, Any]:
        return {"id": self.id, "file": self.file, "row": self.row, **fields}


@dataclass(frozen=True)
class Layout:
    """How to read records. `kind` overrides extensions; `default_kind` serves unknown ones, and `bare_kind` none."""

    field: str
    prompt_field: str | None = None
    kind: str | None = None
    default_kind: str = "text"
    bare_kind: str | None = None
    encoding: str | None = None

    def kind_of(self, name: str) -> str:
        extension = Path(name).suffix.lower()
        return self.kind or (_KINDS.get(extension) if extension else self.bare_kind) or self.default_kind

    def __post_init__(self) -> None:
        if self.kind is not None:
            look_up(INPUT_FORMATS, self.kind, "input format")
        try:
            " ".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"Unknown encoding {self.encoding!r}. Give a name such as cp1251 or shift_jis.") from None


@dataclass(frozen=True)
class Corpus:
    """Files, each as (its name as the user gave it, where to read it)."""

    files: list[tuple[str, Path]]
    layout: Layout

    def __iter__(self) -> Iterator[Record]:
        layout = self.layout
        other_fields = ("id", layout.prompt_field) if layout.prompt_field else ("id",)
        for name, path in self.files:
            kind = INPUT_FORMATS[layout.kind_of(name)]
            try:
                for number, fields in kind.read(rows.Source(name, path, layout.field, other_fields, layout.encoding)):
                    yield self._record(name, number, name if kind.is_one_record else f"{name}:{number}", fields)
            except (ValueError, OSError) as error:
                yield Record(name, None, name, error=getattr(error, "strerror", None) or str(error))

    @property
    def paths(self) -> list[Path]:
        return [path for _, path in self.files]

    def digest(self) -> str:
        """Identify the input by its names and contents."""
        digest = hashlib.sha256(repr(self.layout).encode())
        for name, path in self.files:
            digest.update(ascii(name).encode())
            try:
                with path.open("rb") as file:
                    while chunk := file.read(2**20):
                        digest.update(chunk)
            except OSError:
                digest.update(b"unreadable")
        return digest.hexdigest()

    def _record(self, name: str, number: int, place: str, fields: dict[str, Any] | ValueError) -> Record:
        identity: str | int | float = place
        try:
            if isinstance(fields, ValueError):
                raise fields
            given = fields.get(rows.column_named(list(fields), "id") or "id")
            if given not in (None, ""):
                is_number = isinstance(given, int) or (isinstance(given, float) and math.isfinite(given))
                identity = given if is_number else str(given)
            prompt = self.layout.prompt_field and _text_in(fields, self.layout.prompt_field)
            return Record(name, number, identity, _text_in(fields, self.layout.field), prompt)
        except ValueError as error:
            return Record(name, number, identity, error=str(error))


@dataclass(frozen=True)
class OneText:
    """A corpus of one text from the command line."""

    text: str
    paths: Sequence[Path] = ()

    def __iter__(self) -> Iterator[Record]:
        yield Record("argument", 1, "argument", self.text)

    def digest(self) -> str:
        return hashlib.sha256(ascii(self.text).encode()).hexdigest()


@contextmanager
def open_corpus(names: Sequence[str], layout: Layout, outputs: Sequence[Path] = ()) -> Iterator[Corpus]:
    """List the files, with folders in order of name and without hidden files or the command's own `outputs`."""
    own = {path.resolve() for path in outputs}
    files: list[tuple[str, Path]] = []
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            path = Path(name)
            if name != STANDARD_INPUT and not path.exists():
                raise ValueError(f"There is no file or folder {name!r}.")
            if path.is_dir():
                found = [
                    (str(file), file)
                    for file in sorted(path.rglob("*"))
                    if file.is_file()
                    and file.resolve() not in own
                    and not any(part.startswith(".") for part in file.relative_to(path).parts)
                ]
                if not found:
                    raise ValueError(f"The folder {name!r} holds no files.")
                files += found
            elif path.is_file():
                files.append((name, path))
            else:
                # Finding an encoding takes two passes, which a pipe does not allow.
                files.append((name, Path(scratch, str(len(files)))))
                with files[-1][1].open("wb") as copy:
                    shutil.copyfileobj(sys.stdin.buffer if name == STANDARD_INPUT else path.open("rb"), copy)
        yield Corpus(files, layout)


def read_prompts(name: str, field: str, encoding: str | None, limit: int) -> list[str]:
    """Return the first prompts of a file."""
    return _sound_texts(name, Layout(field, default_kind="lines", encoding=encoding), limit, "prompts")


def read_wording(path: Path, encoding: str | None = None) -> list[str]:
    """Return the texts of a file of known wording."""
    return _sound_texts(str(path), Layout("text", encoding=encoding), None, "wording to ignore")


def _sound_texts(name: str, layout: Layout, limit: int | None, what: str) -> list[str]:
    with open_corpus([name], layout) as corpus:
        records = list(itertools.islice(corpus, limit))
    for record in records:
        if record.error:
            raise ValueError(f"{record.place}: {record.error}")
    if not any(record.text.strip() for record in records):
        raise ValueError(f"{name} holds no {what}.")
    return [record.text for record in records]


def _text_in(fields: dict[str, Any], wanted: str) -> str:
    column = rows.column_named(list(fields), wanted)
    if column is None:
        raise rows.no_such_column(list(fields), wanted)
    value = fields[column]
    if not isinstance(value, str):
        raise ValueError(f"its field {column!r} holds {'null' if value is None else type(value).__name__}, not text.")
    if len(value) > rows.MAX_RECORD_CHARACTERS:
        raise ValueError(rows.TOO_LARGE)
    try:
        value.encode()
    except UnicodeEncodeError:
        raise ValueError(f"its field {column!r} is not valid Unicode: it holds half of a surrogate pair.") from None
    return value

"""What the readers share: a file that may be compressed, its limits, and its plain text or lines.

A reader yields (row number, its fields or what is wrong with it), and notes on later rows.
"""

import bz2
import dataclasses
import gzip
import importlib
import io
import lzma
import math
import re
import sys
import textwrap
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any, BinaryIO, NamedTuple, TextIO

from hf_watermark._util.decoding import AdvisedError, Note, checked, open_text
from hf_watermark._util.validation import needing_extra
from hf_watermark.detection.conversation import SHORTEST_TEXT

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MIB = 2**20
# Prose shrinks to about a third, and only a bomb to a hundredth.
_FREE, _RATIO = 256 * MIB, 100
MAX_MEMBERS = 200_000
# `zipfile` holds an archive's whole list of members, which takes ten times its bytes.
_MAX_DIRECTORY = 32 * MIB
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zstd.ZstdError)
EXTENSIONS = (".gz", ".bz2", ".xz", ".zst", ".zstd")
_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": zstd.open,
}


def check_growth(unpacked: int, packed: float, *, free: int = _FREE, ratio: int = _RATIO) -> None:
    if unpacked > free + ratio * packed:
        raise ValueError(
            f"it unpacks to more than the limit of {free // MIB} MiB plus {ratio} times its size. If you trust it, "
            "unpack or export it yourself."
        )


class Allowance:
    """What a file of `size` bytes may unpack to, with all the archives inside it. That is never over `most` bytes."""

    def __init__(self, size: float = math.inf, most: float = math.inf) -> None:
        self._packed, self._most, self._unpacked, self._members = size, most, 0, 0

    def take(self, *, size: int = 0, members: int = 0) -> None:
        self._unpacked += size
        self._members += members
        if members and self._members > MAX_MEMBERS:
            raise ValueError(f"it holds more than the limit of {MAX_MEMBERS:,} files. Split it.")
        if self._unpacked > self._most:
            raise ValueError(f"it unpacks to more than the limit of {self._most:,} bytes. Unpack it, or split it.")
        check_growth(self._unpacked, self._packed)


class _ShortReads:
    """Acts as a file, but refuses a long read."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def read(self, size: int = -1) -> bytes:
        if size > _MAX_DIRECTORY:
            raise AdvisedError(f"its list of files is longer than the limit of {_MAX_DIRECTORY // MIB} MiB. Split it.")
        return self._file.read(size)


def open_zip(file: BinaryIO) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(_ShortReads(file))
    except AdvisedError:
        raise
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError, OSError):
        raise ValueError("it is a damaged zip file, or is cut short.") from None


def check_zip(file: BinaryIO, *, free: int, ratio: int) -> None:
    """`zipfile` never yields more than the sizes that an archive declares."""
    with open_zip(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_growth(unpacked, file.seek(0, io.SEEK_END), free=free, ratio=ratio)
    file.seek(0)


def opener_for(head: bytes) -> Callable[[Any], Any] | None:
    return next((opener for signature, opener in _OPENERS.items() if re.match(signature, head)), None)


class Unpacked(io.RawIOBase):
    """Ends where the file is damaged, so that the rows before are not lost, and keeps the cause in `damage`."""

    def __init__(self, file: BinaryIO, opener: Callable[[Any], Any]) -> None:
        self.damage: str | None = None
        self._file, self._opener = file, opener
        self.seek(0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (offset, whence) == (0, io.SEEK_SET):
            self._file.seek(0)
            self._stream, self._position, self._has_ended = self._opener(self._file), 0, False
        elif (offset, whence) != (0, io.SEEK_CUR):
            raise io.UnsupportedOperation("A compressed file can only be read again from its start.")
        return self._position

    def readinto(self, buffer: Any) -> int:
        try:
            chunk = b"" if self._has_ended else self._stream.read1(len(buffer))
        except DAMAGE as error:
            self.damage, self._has_ended, chunk = str(error), True, b""
        buffer[: len(chunk)] = chunk
        self._position += len(chunk)
        check_growth(self._position, self._file.tell())
        return len(chunk)


# Five times the length of the longest novels.
MAX_RECORD_CHARACTERS = 16_000_000
TOO_LARGE = f"it is larger than the limit of {MAX_RECORD_CHARACTERS:,} characters for one record. Split it."

ROWS_BEFORE_HEADER = 30


class Member(NamedTuple):
    """A file inside another. It can be opened only until the next row is asked for. Its format may be known."""

    name: str
    open: Callable[[], IO[bytes]] | ValueError
    input_format: str | None = None


class LongLine(NamedTuple):
    """Stands for a line that was too long to hold."""

    num_quotes: int


class NotedFields(NamedTuple):
    """A row's fields, with notes on that row alone."""

    fields: dict[str, Any]
    notes: list[Note]


Row = tuple[int, dict[str, Any] | NotedFields | Member | ValueError] | Note


class FieldError(AdvisedError):
    """The record is sound, but has no text in the field that was asked for."""


@dataclass(frozen=True)
class Source:
    """A file to read. The text is in `field`, and a reader may leave out all but that and the `other_fields`."""

    name: str
    open: Callable[[], BinaryIO]
    field: str
    other_fields: tuple[str, ...]
    encoding: str | None
    # The time that a document may take.
    seconds: float = 60
    # Shared by an archive and all that is in it.
    allowance: Allowance = dataclasses.field(default_factory=Allowance)
    # Columns that will do if there is none for `field`. There are some only where the user has named no field.
    fallback_fields: tuple[str, ...] = ()

    def head(self) -> bytes:
        """Return its first bytes, unpacked."""
        with self.open() as file:
            return _unpacked(file).read(MIB)

    @contextmanager
    def as_bytes(self) -> Iterator[BinaryIO]:
        with self.open() as file:
            stream = _unpacked(file)
            packed = getattr(stream, "raw", None)
            if isinstance(packed, Unpacked):
                while chunk := stream.read(MIB):  # Meets the limit on growth early, before any row is parsed.
                    self.allowance.take(size=len(chunk))
                stream.seek(0)
            yield stream
            if isinstance(packed, Unpacked) and packed.damage:
                raise ValueError(f"it is cut short or damaged, so its end is missing ({packed.damage}).")

    def text_rows(self, read: Callable[[TextIO], Iterator[Row]]) -> Iterator[Row]:
        """Yield any notes on its encoding, and then what `read` makes of its text."""
        with self.as_bytes() as file:
            stream, notes = open_text(file, self.encoding)
            with stream:
                yield from notes
                yield from read(stream)


def _unpacked(file: BinaryIO) -> BinaryIO:
    opener = opener_for(file.read(10))
    file.seek(0)
    return file if opener is None else io.BufferedReader(Unpacked(file, opener), 2**16)


def library(name: str, extra: str, format: str) -> Any:
    """Import a library that an extra brings."""
    with needing_extra(extra, f"reading {format}"):
        return importlib.import_module(name)


def column_named(names: list[str], wanted: str) -> str | None:
    """Return the column that is `wanted`, or else the only one that differs from it in letter case or spacing."""
    alike = [name for name in names if name.strip().casefold() == wanted.casefold()]
    exact = [name for name in alike if name == wanted]
    if len(exact or alike) > 1:
        raise ValueError(f"it is ambiguous: {len(alike)} columns are called {wanted!r}. Rename all but one.")
    return next(iter(exact or alike), None)


def column_of(names: list[str], field: str) -> str | None:
    """Return the column that is a field, or that holds a nested one such as `response.text`."""
    return column_named(names, field) or column_named(names, field.partition(".")[0])


def no_such_column(names: list[str], wanted: str, option: str = "--field") -> FieldError:
    # No word is cut in two: the file may be a key's, and a part of a key is harder to recognise than the whole.
    listed = ", ".join(repr(name if len(name) <= 40 else textwrap.shorten(name[:200], 40)) for name in names[:12])
    return FieldError(f"it has no field {wanted!r} (found: {listed or 'none'}).", f"Name the right one with {option}.")


def bounded_lines(stream: TextIO, spelling: int = 1) -> Iterator[str | LongLine]:
    """Yield each line. A format may take up to `spelling` characters to write one of the text's."""
    limit = spelling * MAX_RECORD_CHARACTERS + MIB
    while line := stream.readline(limit + 1):
        if len(line) <= limit:
            yield line
            continue
        quotes = line.count('"')
        while line and line[-1] not in "\r\n":
            line = stream.readline(MIB)
            quotes += line.count('"')
        yield LongLine(quotes)


def parsed_lines(source: Source, parse: Callable[[str], dict[str, Any]], spelling: int = 1) -> Iterator[Row]:
    """Yield a row for each line that is not blank."""

    def rows(stream: TextIO) -> Iterator[Row]:
        for number, line in enumerate(bounded_lines(stream, spelling), 1):
            try:
                if isinstance(line, LongLine):
                    raise ValueError(TOO_LARGE)
                if not line.isspace():
                    yield number, parse(checked(line))
            except ValueError as error:
                yield number, error

    return source.text_rows(rows)


def above_header(cells: Iterable[str]) -> list[Note]:
    """Return a note if more than a title stands above a table."""
    is_long = sum(len(cell.strip(" ,;\t|\r\n")) for cell in cells) >= SHORTEST_TEXT
    return [Note("The text above the table's header is not read.")] * is_long


def width(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def is_header(rows: Sequence[list[str]], number: int, field: str) -> bool:
    """Say whether row `number` names the field, and is not a row of data with a cell that happens to."""
    row, above = rows[number], [cells for cells in rows[:number] if width(cells)]
    if not column_of(row, field):
        return False
    if not above:
        return True
    if any(cell.strip().isdigit() for cell in row):
        return False
    is_set_off = not width(rows[number - 1])
    return all(_is_title(cells, row) or (is_set_off and len(above) < 6 and width(row) > 1) for cells in above)


def _is_title(cells: list[str], header: list[str]) -> bool:
    """A title is narrower than its table, or is a phrase, where a column's name is a word."""
    filled = [cell for cell in cells if cell.strip()]
    is_phrase = all(cell.startswith(" ") for cell in cells[1:]) and " " in "".join(filled).strip()
    is_typed_so = any(cell.startswith(" ") for cell in header)
    return len(filled) < width(header) or (is_phrase and not is_typed_so)


def read_whole(source: Source) -> Iterator[Row]:
    def whole(stream: TextIO) -> Iterator[Row]:
        text = stream.read(MAX_RECORD_CHARACTERS + 1)
        yield 1, ValueError(TOO_LARGE) if len(text) > MAX_RECORD_CHARACTERS else {source.field: checked(text)}

    # A text whose compressed file turns out to be cut short must give no row.
    yield from list(source.text_rows(whole))


def read_each_line(source: Source) -> Iterator[Row]:
    return parsed_lines(source, lambda line: {source.field: line.rstrip("\r\n")})

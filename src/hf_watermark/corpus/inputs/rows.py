"""What the readers share. Each yields (row number, the row's fields or what is wrong with it)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from hf_watermark.corpus.decoding import checked, open_text

# Five times the length of the longest novels.
MAX_RECORD_CHARACTERS = 16_000_000
TOO_LARGE = f"it is larger than the limit of {MAX_RECORD_CHARACTERS:,} characters for one record. Split it."

Row = tuple[int, dict[str, Any] | ValueError]


@dataclass(frozen=True)
class Source:
    """A file to read. The text is in `field`, and a reader may leave out all but that and the `other_fields`."""

    name: str
    path: Path
    field: str
    other_fields: tuple[str, ...]
    encoding: str | None

    @contextmanager
    def as_text(self) -> Iterator[TextIO]:
        with self.path.open("rb") as file, open_text(file, self.name, self.encoding) as stream:
            yield stream


def column_named(names: list[str], wanted: str) -> str | None:
    """Return the column that is `wanted`, or else the only one that differs from it in letter case or spacing."""
    alike = [name for name in names if name.strip().casefold() == wanted.casefold()]
    exact = [name for name in alike if name == wanted]
    if len(exact or alike) > 1:
        raise ValueError(f"it is ambiguous: {len(alike)} columns are called {wanted!r}. Rename all but one.")
    return next(iter(exact or alike), None)


def no_such_column(names: list[str], wanted: str) -> ValueError:
    found = ", ".join(repr(name[:40]) for name in names[:12]) or "none"
    return ValueError(f"it has no field {wanted!r} (found: {found}). Name the right one with --field.")


def bounded_lines(stream: TextIO) -> Iterator[str | None]:
    """Yield each line, or None for one that is too long, which is skipped without being held."""
    while line := stream.readline(MAX_RECORD_CHARACTERS + 1):
        if len(line) <= MAX_RECORD_CHARACTERS:
            yield line
            continue
        while line and line[-1] not in "\r\n":
            line = stream.readline(2**20)
        yield None


def parsed_lines(stream: TextIO, parse: Callable[[str], dict[str, Any]]) -> Iterator[Row]:
    """Yield a row for each line that is not blank."""
    for number, line in enumerate(bounded_lines(stream), 1):
        try:
            if line is None:
                raise ValueError(TOO_LARGE)
            if line.strip():
                yield number, parse(checked(line))
        except ValueError as error:
            yield number, error

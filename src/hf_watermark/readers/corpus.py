"""Turns files, folders and standard input into one stream of records."""

import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from hf_watermark._util.storing import naming
from hf_watermark.readers.inputs import rows
from hf_watermark.readers.inputs.archives import is_hidden
from hf_watermark.readers.inputs.arrow import dataset_files
from hf_watermark.readers.reading import records_of
from hf_watermark.readers.records import STANDARD_INPUT, Layout, Record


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
                yield from records_of(*self.files[index], index, self.layout, tuple(turns))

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
                inside = [(str(file), file) for file in _files_below(path) if file.resolve() not in skipped]
                if not inside:
                    raise ValueError(f"The folder {name!r} holds no files.")
                files += inside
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
        folders[:] = [name for name in folders if not is_hidden(name)]
        shown = [Path(place, name) for name in names if not is_hidden(name)]
        of_dataset = dataset_files(Path(place))
        files += [path for path in shown if path.is_file()] if of_dataset is None else of_dataset
    return sorted(files)

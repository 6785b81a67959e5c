"""Lists the files below a folder, and tells whether one can be read and has stayed whole."""

import itertools
import os
import stat
from collections import deque
from pathlib import Path
from typing import NamedTuple

from hf_watermark.readers.inputs.archives import is_hidden
from hf_watermark.readers.inputs.arrow import dataset_files, is_of_dataset


class FileState(NamedTuple):
    """A file's size, or else the `problem` that keeps it from being read."""

    size: int = 0
    problem: str | None = None

    @classmethod
    def of(cls, path: Path) -> "FileState":
        try:
            status = path.stat()
            if stat.S_ISDIR(status.st_mode):
                os.scandir(path).close()
        except OSError as error:
            is_link = os.path.islink(path)  # noqa: PTH114  Unlike Path.is_symlink, this never raises.
            return cls(problem=f"it {'is a link to something that ' * is_link}cannot be opened ({error.strerror}).")
        if stat.S_ISDIR(status.st_mode):
            return cls(problem="it is a folder whose files could not be listed.")
        return cls(status.st_size) if stat.S_ISREG(status.st_mode) else cls(problem="it is a pipe, socket or device.")

    def was_cut(self, path: Path) -> bool:
        """Say whether the file is now shorter. A log that has grown or was renamed has lost nothing."""
        now = FileState.of(path)
        return now.problem is None and now.size < self.size


def files_below(folder: Path) -> list[Path]:
    """Return all files but the hidden ones, in order of name. A folder that cannot be listed is returned as one.

    Links are followed, but each folder is entered once, and by its own name if it has one here.
    """
    files: list[Path] = []
    pending, entered = deque([folder]), set()
    while pending:
        place = pending.popleft()
        try:
            # Some file systems give every folder the same number, so paths tell them apart.
            if (real := os.path.realpath(place)) in entered:
                continue
            entered.add(real)
            shown = sorted(path for path in place.iterdir() if not is_hidden(path.name))
            of_dataset = dataset_files(place)
        except OSError:
            files.append(place)
            continue
        folders = set(filter(os.path.isdir, shown))
        others = (path for path in shown if path not in folders)
        files += others if of_dataset is None else [*of_dataset, *itertools.filterfalse(is_of_dataset, others)]
        pending.extendleft(path for path in shown if path in folders and not path.is_symlink())
        pending.extend(path for path in shown if path in folders and path.is_symlink())
    return sorted(files)

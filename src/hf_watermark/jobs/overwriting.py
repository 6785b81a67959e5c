"""Guards around the files that commands write."""

import os
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

# A file with one of these names would be taken for what it is not.
_OTHER_FORMATS = re.compile(r"\.(xls[xmb]?|od[st]|docx?|pdf|parquet|arrows?|feather|gz|zstd?|bz2|xz|zip|xml|ya?ml)")
# How the outputs of each command begin.
VERDICTS = re.compile(
    rb'\{"id".*"is_watermarked"|\xef\xbb\xbfid.file.row.is_watermarked|<!doc.*<title>Watermark report', re.S
)
COMPLETIONS = re.compile(rb'\{"id".*"row": \d+, "prompt"|\xef\xbb\xbfid.file.row.prompt', re.S)


class Reads:
    """Everything that a command reads, known by identity, so that no other path or link to it can be written.

    Args:
        sources: files, and the folders of models, tokenizers or detectors. Hub names and None are passed over.
        outputs: a file in such a folder that begins like this is an earlier output, which nothing reads.
    """

    def __init__(self, sources: Iterable[Path | str | None], outputs: re.Pattern[bytes] | None = None) -> None:
        self._identities = set()
        for source in filter(None, sources):
            inside = sorted(Path(source).iterdir()) if Path(source).is_dir() else []
            for path in [Path(source), *(path for path in inside if not (outputs and is_earlier(path, outputs)))]:
                with suppress(OSError):
                    self._identities.add(_identity(path.stat()))
        with suppress(OSError, ValueError, AttributeError):
            self._identities.add(_identity(os.fstat(sys.stdin.fileno())))

    def check(self, path: Path) -> None:
        if path.is_file() and _identity(path.stat()) in self._identities:
            raise ValueError(f"{path} is also an input: this command reads it. Write to another file.")


def is_earlier(path: Path, outputs: re.Pattern[bytes]) -> bool:
    """Say whether a file is an output of this kind, or belongs to an unfinished run."""
    if Path(f"{path}.resume").exists() or re.search(r"\.(resume|resume\.tmp|lock)$", path.name):
        return True
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return bool(outputs.match(file.read(2**16)))
    return False


def check_name(path: Path | None, what: str, endings: str, others: Sequence[str] = ()) -> None:
    if path is not None and (_OTHER_FORMATS.fullmatch(path.suffix.lower()) or path.suffix.lower() in others):
        raise ValueError(f"{what} cannot be written as {path.suffix}. Name the file {endings}.")


def check_writable(path: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, to replace a file unasked."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists already. Choose another name, or pass --overwrite.")


def check_folder(folder: Path | None, overwrite: bool) -> None:
    """Refuse to write into a folder that holds anything, unless asked to."""
    if folder is not None and folder.exists():
        if not folder.is_dir():
            raise ValueError(f"{folder} is a file. Give the name of a folder to write.")
        if any(folder.iterdir()) and not overwrite:
            raise ValueError(f"{folder} exists already and is not empty. Choose another name, or pass --overwrite.")


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino

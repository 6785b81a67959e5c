"""The files that commands write: results that a killed run can go on with, and guards against overwriting."""

import csv
import io
import json
import os
import re
import sys
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hf_watermark import __version__
from hf_watermark._util.redaction import printable, redacted
from hf_watermark._util.storing import naming
from hf_watermark.detection import DETECTION_VERSION
from hf_watermark.keys import Secret
from hf_watermark.tools.readers.records import Records
from hf_watermark.tools.readers.rows import MAX_RECORD_CHARACTERS

Result = dict[str, Any]

_RELEASE: dict[str, Any] = {"version": __version__, "detection_version": DETECTION_VERSION}
_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def files_of(output: Path | None) -> list[Path]:
    """Return the output, and the state, its draft and the lock that lie beside it while a run is unfinished."""
    return [Path(f"{output}{ending}") for ending in ("", ".resume", ".resume.tmp", ".lock")] if output else []


class ResultsFile:
    """Appends results, and after each batch notes how far the file is whole. Anything past that note is redone."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._path, self._state_path, self._draft_path, self._lock_path = files_of(path)
        self._columns = ["id", "file", "row", *columns]
        self._delimiter = _DELIMITERS.get(path.suffix.lower())
        self._lock = FileLock(self._lock_path, timeout=0)
        self._state: dict[str, Any] = {}

    def begin(self, corpus: Records, settings: dict[str, Any], secret: Secret, overwrite: bool) -> Iterator[Result]:
        """Start or resume the run, and return the results that are there already."""
        resumes = self._state_path.exists() and self._path.exists() and not overwrite
        check_writable(self._path, overwrite or resumes)
        try:
            self._lock.acquire()
        except Timeout:
            raise ValueError(f"Another run is writing {self._path}. Wait for it, or choose another name.") from None

        run = _RELEASE | {"settings": json.loads(json.dumps(settings)), "input": corpus.digest()}
        if resumes:
            self._resume(run, secret)
        else:
            self._state = run | {"key": secret.fingerprint(), "bytes": 0, "crc": 0}
            self._save_state()
            self._path.write_bytes(b"")
        if self._delimiter and not self._state["bytes"]:
            # The byte-order mark tells Excel that this is UTF-8.
            self._append("\ufeff" + self._delimiter.join(self._columns) + "\r\n")
        return self._earlier_results()

    def write(self, results: list[Result]) -> None:
        if not self._delimiter:
            self._append("".join(json.dumps(result) + "\n" for result in results))
            return
        lines = io.StringIO()
        cells = ([_cell(result.get(column)) for column in self._columns] for result in results)
        # Quoted, so that a spreadsheet which splits at another delimiter finds no formula inside a cell.
        csv.writer(lines, delimiter=self._delimiter, quoting=csv.QUOTE_NONNUMERIC).writerows(cells)
        self._append(lines.getvalue())

    def close(self, *, finished: bool) -> None:
        if self._lock.is_locked:
            if finished:
                self._state_path.unlink()
            self._lock.release()
            self._lock_path.unlink(missing_ok=True)

    def _resume(self, run: dict[str, Any], secret: Secret) -> None:
        try:
            self._state = state = json.loads(self._state_path.read_bytes())
            began, is_of_another_release = state["settings"], not _RELEASE.items() <= state.items()
            changed = [name for name in began | run["settings"] if began.get(name) != run["settings"].get(name)]
            problems = {
                f"it was started with other settings ({', '.join(changed)})": changed,
                "it was started on another input": state["input"] != run["input"],
                "it was started with another key": not changed and not secret.matches(state["key"]),
                "the file has changed since": self._crc_of_first(state["bytes"]) != state["crc"],
            }
        except (ValueError, LookupError, TypeError, AttributeError):
            problems, is_of_another_release = {f"{self._state_path} is damaged": True}, False
        if is_of_another_release:
            raise ValueError(
                f"Cannot go on with the unfinished {self._path}: another release began it, whose rows may differ. They "
                "are left as they are. Finish it with that release, choose another name, or pass --overwrite."
            )
        for problem in filter(problems.get, problems):
            raise ValueError(
                f"Cannot go on with the unfinished {self._path}: {problem}. "
                "Repeat the first command, choose another name, or pass --overwrite to start again."
            )
        os.truncate(self._path, self._state["bytes"])

    def _crc_of_first(self, size: int) -> int | None:
        crc = 0
        with self._path.open("rb") as file:
            while size and (chunk := file.read(min(size, 2**20))):
                crc, size = zlib.crc32(chunk, crc), size - len(chunk)
        return None if size else crc

    def _earlier_results(self) -> Iterator[Result]:
        csv.field_size_limit(20 * MAX_RECORD_CHARACTERS)
        with self._path.open(encoding="utf-8-sig", newline="") as file:
            yield from csv.DictReader(file, delimiter=self._delimiter) if self._delimiter else map(json.loads, file)

    def _append(self, text: str) -> None:
        content = redacted(text).encode()
        with naming(self._path), self._path.open("ab") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        self._state["bytes"] += len(content)
        self._state["crc"] = zlib.crc32(content, self._state["crc"])
        self._save_state()

    def _save_state(self) -> None:
        try:
            with naming(self._state_path):
                self._draft_path.write_text(json.dumps(self._state), encoding="utf-8")
                self._draft_path.replace(self._state_path)
        finally:
            self._draft_path.unlink(missing_ok=True)


def _cell(value: object) -> object:
    """Return a value that no spreadsheet takes for a formula, and no terminal for a command."""
    value = json.dumps(value) if isinstance(value, list | tuple | dict) else value
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@＝＋－＠")) or text.startswith("\t") else text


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

"""Writes files whole or not at all, with errors that name the file, and makes digests of what is stored."""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """A full disk is reported by `write`, which knows no name."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def no_temporary_file(error: Exception) -> str:
    """Return the end of a sentence on something that had to wait on the disk."""
    cause = getattr(error, "strerror", None) or error
    return f"cannot be kept in a temporary file ({cause}). Set TMPDIR to a folder with more room."


def write_whole(contents: Mapping[Path, bytes], *, mode: int = 0o666) -> None:
    """Replace none of the files until all are on the disk. `mode` is that of new ones."""
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            with naming(path):
                if path.exists() and not path.is_file():  # A pipe or a device.
                    path.write_bytes(content)
                    continue
                target = path.resolve()
                drafts[target] = target.with_name(f".{secrets.token_hex(8)}.tmp")
                write_new(drafts[target], content, mode=mode)
                if target.exists():
                    shutil.copymode(target, drafts[target])
        for target, draft in drafts.items():
            with naming(target):
                draft.replace(target)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def write_if_missing(path: Path, content: bytes, *, mode: int) -> None:
    """Of processes that race, one writes the file, and no reader meets it before it is whole."""
    if os.path.lexists(path):
        return
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    write_new(draft, content, mode=mode)
    try:
        os.link(draft, path)  # Unlike a rename, this never replaces a file.
    except OSError:
        # Mounted cloud drives have no hard links. There, a racer may meet the file while it is still empty.
        with suppress(FileExistsError):
            write_new(path, content, mode=mode)
    finally:
        draft.unlink()


def write_new(path: Path, content: bytes, *, mode: int) -> None:
    """Raise `FileExistsError` if anything has that name, and leave no file after any other failure."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), mode)
    try:
        with naming(path), os.fdopen(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(descriptor)
    except BaseException:
        path.unlink()
        raise


def digest(value: object) -> str:
    """Return the SHA-256 of a value's JSON, which tells whether stored settings have changed."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()

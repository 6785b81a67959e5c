"""Guards around the files that commands write."""

from collections.abc import Iterable
from pathlib import Path


def check_writable(path: Path | None, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work is done, to replace a file unasked or to replace an input at all."""
    if path is None:
        return
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.exists() and any(path.samefile(source) for source in inputs):
        raise ValueError(f"{path} is also an input. Write to another file.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists already. Choose another name, or pass --overwrite.")


def check_folder(folder: Path | None, overwrite: bool) -> None:
    """Refuse to write into a folder that holds anything, unless asked to."""
    if folder is not None and folder.exists():
        if not folder.is_dir():
            raise ValueError(f"{folder} is a file. Give the name of a folder to write.")
        if any(folder.iterdir()) and not overwrite:
            raise ValueError(f"{folder} exists already and is not empty. Choose another name, or pass --overwrite.")

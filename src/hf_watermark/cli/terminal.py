"""Messages and progress. Nothing printed through here can carry a control code."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from tqdm import tqdm

from hf_watermark._util.escaping import one_line, printable
from hf_watermark._util.storing import naming


def show(text: str) -> None:
    """Print a result."""
    with naming("standard output"):
        _write(text, sys.stdout)


def tell(text: str) -> None:
    """Print a message that is not a result."""
    _write(text, sys.stderr)


def refuse_unused(needs: str, **options: object) -> None:
    """Raise if one of these options was given, since they do nothing without what `needs` names."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} has no effect without {needs}. Add that, or leave it out.")


@contextmanager
def progress(description: str, total: int | None, unit: str, *, hidden: bool = False) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances a bar. Short jobs show none, and logs get a line now and then."""
    pause = 0.2 if sys.stderr.isatty() else 10
    options: dict[str, Any] = {"delay": max(pause, 1), "mininterval": pause, "leave": False, "disable": hidden}
    with tqdm(desc=description, total=total, unit=f" {unit}", **options) as bar:
        yield bar.update


@contextmanager
def telling_notes() -> Iterator[None]:
    """Print what the package logs."""
    logger, handler = logging.getLogger("hf_watermark"), _Teller()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


class _Teller(logging.Handler):
    """A file may be read twice, but its note is told once."""

    def __init__(self) -> None:
        super().__init__()
        self._told: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := one_line(record.getMessage())) not in self._told:
            self._told.add(message)
            tell(message)


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    text = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    if stream.isatty():
        tqdm.write(text, file=stream)
    else:
        print(text, file=stream)

"""Messages and progress. Nothing printed through here can carry a control code."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from tqdm import tqdm

# Control codes but for tab and line feed, overrides of the writing direction, and halves of surrogate pairs.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    return _UNSAFE.sub(lambda match: match.group().encode("unicode_escape").decode(), text)


def one_line(text: str) -> str:
    """Keep a name from posing as further lines of output."""
    return text.replace("\n", "\\n")


def show(text: str) -> None:
    """Print a result."""
    _write(text, sys.stdout)


def tell(text: str) -> None:
    """Print a message that is not a result."""
    _write(text, sys.stderr)


@contextmanager
def progress(
    description: str, total: int | None, unit: str, *, initial: int = 0, hidden: bool = False
) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances a bar. Short jobs show none, and logs get a line now and then."""
    pause = 0.2 if sys.stderr.isatty() else 10
    options: dict[str, Any] = {"delay": max(pause, 1), "mininterval": pause, "leave": False, "disable": hidden}
    with tqdm(desc=description, total=total, unit=f" {unit}", initial=initial, **options) as bar:
        yield bar.update


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    text = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    if stream.isatty():
        tqdm.write(text, file=stream)
    else:
        print(text, file=stream)

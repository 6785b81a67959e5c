"""Makes output safe to show: it takes out the keys, and keeps users' text from acting on a terminal or a page."""

import json
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

import markupsafe

# A shorter key may be an ordinary word or number of a text.
_SHORTEST_KEY = 10
# A key may be cut short or wrapped, so any piece of this length is hidden. Each holds a whole block of half as much.
_PIECE, _BLOCK = 16, 8
# What `keygen` writes, unless it is part of a file's name.
_ANY_KEY = re.compile(r"(?<![\w/\\])[0-9a-f]{64}(?![\w/\\]|\.\w)")

# The forms of each key that the running command has read, with their blocks. None outside a command.
_keys: dict[str, list[str]] | None = None


@contextmanager
def redacting_output() -> Iterator[None]:
    """Note the keys that are read meanwhile, and keep them out of standard output and standard error."""
    global _keys
    _keys = {}
    results, messages = _RedactingStream(sys.stdout, any_key=False), _RedactingStream(sys.stderr, any_key=True)
    try:
        with redirect_stdout(cast("TextIO", results)), redirect_stderr(cast("TextIO", messages)):
            yield
    finally:
        _keys = None


def note_key(key: str) -> None:
    global _keys
    if _keys is not None and len(key) >= _SHORTEST_KEY:
        # A passphrase is escaped in its own way by JSON, Python, CSV and HTML.
        escaped = json.dumps(key)[1:-1], repr(key)[1:-1], key.replace('"', '""'), str(markupsafe.escape(key))
        forms = (form.lower() for form in (key, *escaped))
        # A new dictionary, since other threads may be writing output.
        _keys = _keys | {form: re.findall(f"(?s).{{{_BLOCK}}}", form) for form in forms}


def is_noted_key(text: str) -> bool:
    return text.lower() in (_keys or ())


def redacted(text: str, *, any_key: bool = False) -> str:
    """Return the text without the keys. Its length stays the same, so offsets into it still hold.

    With `any_key`, all that looks like a generated key goes too. That is only for text that people read, since in
    results it may be a record's id.
    """
    lowered = text.lower()
    if forms := [form for form, blocks in (_keys or {}).items() if any(block in lowered for block in blocks)]:
        characters = list(text)
        for start, end in (span for form in forms for span in _runs_of_pieces(form, text)):
            characters[start:end] = _mask(end - start)
        text = "".join(characters)
    return _ANY_KEY.sub(lambda found: _mask(len(found[0])), text) if any_key else text


def _runs_of_pieces(key: str, text: str) -> list[tuple[int, int]]:
    size = min(_PIECE, len(key))
    pieces = "|".join(re.escape(key[start : start + size]) for start in range(len(key) - size + 1))
    # A piece starts at each character of the run, and the last of them reaches beyond it.
    return [found.span() for found in re.finditer(f"(?is)(?:(?={pieces}).)+.{{{size - 1}}}", text)]


def _mask(length: int) -> str:
    return "<secret>".ljust(length, "*")


class _RedactingStream:
    """Acts as the stream that it wraps. Other libraries' messages, such as usage errors, pass through it too."""

    def __init__(self, stream: TextIO, *, any_key: bool) -> None:
        self._stream, self._any_key = stream, any_key

    def write(self, text: str) -> int:
        return self._stream.write(redacted(text, any_key=self._any_key))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


# Control codes but for tab and line feed, overrides of the writing direction, and halves of surrogate pairs.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_LINE_BREAK = re.compile("[\n\u2028\u2029]")


def printable(text: str) -> str:
    return _UNSAFE.sub(_escaped, text)


def one_line(text: str) -> str:
    """Keep a name from posing as further lines of output."""
    return _LINE_BREAK.sub(_escaped, text)


def _escaped(match: re.Match[str]) -> str:
    return match.group().encode("unicode_escape").decode()

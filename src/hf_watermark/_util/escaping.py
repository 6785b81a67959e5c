"""Keeps users' text from acting on whatever shows it."""

import re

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

"""Keeps users' text from acting on whatever shows it."""

import re

# Control codes but for tab and line feed, overrides of the writing direction, and halves of surrogate pairs.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    return _UNSAFE.sub(lambda match: match.group().encode("unicode_escape").decode(), text)


def one_line(text: str) -> str:
    """Keep a name from posing as further lines of output."""
    return text.replace("\n", "\\n")

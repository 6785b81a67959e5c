"""Keeps users' text from acting on whatever shows it: a terminal, or a page made from a template."""

import re
from typing import Any

import jinja2

# Control codes but for tab and line feed, overrides of the writing direction, and halves of surrogate pairs.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_LINE_BREAK = re.compile("[\n\u2028\u2029]")

_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("hf_watermark"),
    autoescape=jinja2.select_autoescape(["html"]),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)


def printable(text: str) -> str:
    return _UNSAFE.sub(_escaped, text)


def one_line(text: str) -> str:
    """Keep a name from posing as further lines of output."""
    return _LINE_BREAK.sub(_escaped, text)


def _escaped(match: re.Match[str]) -> str:
    return match.group().encode("unicode_escape").decode()


def render(template: str, **values: Any) -> str:
    """Fill in one of the package's templates. Those in HTML escape every value."""
    return _ENVIRONMENT.get_template(template).render(**values)

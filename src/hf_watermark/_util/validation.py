"""Checks of users' arguments and installed packages, with errors and warnings that name the cause."""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, TypeVar

T = TypeVar("T")


def look_up(table: Mapping[str, T], name: object, what: str) -> T:
    """Return `table[name]`, or raise an error that lists the choices."""
    if not isinstance(name, str) or name not in table:
        # A long value may be a key in the wrong place.
        shown = f" {name!r}" if len(str(name)) < 16 else ""
        raise ValueError(f"Unknown {what}{shown}. Choose one of: {', '.join(table)}.")
    return table[name]


def warn_caller(message: str) -> None:
    """Warn at the line of the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] == "hf_watermark":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def refuse_table(values: object, what: str) -> None:
    if any(hasattr(type(values), name) for name in ("columns", "column_names")):
        raise TypeError(
            f"Expected {what}, got a table ({type(values).__name__}), which would give its column names or its rows. "
            'Pass one column, such as table["text"]; from an Arrow table, table["text"].to_pylist(). '
            "detect_table takes a whole table."
        )


def items_of(values: Iterable[T], what: str) -> list[T]:
    """Return the items of a user's collection of `what`. A table or a mapping would yield its names instead."""
    refuse_table(values, what)
    if isinstance(values, Mapping):
        raise TypeError(
            f"Expected {what}, got a mapping ({type(values).__name__}), which would give its keys. Pass one entry, "
            'such as data["text"], or its .values(). If you mean the keys, pass its .keys().'
        )
    return list(values)


def is_missing(item: object) -> bool:
    """Besides None and NaN, pandas has its own NA."""
    return item is None or (isinstance(item, float) and item != item) or type(item).__name__ == "NAType"


def python_scalar(value: Any) -> Any:
    """Return a scalar of NumPy or torch as Python's own, and anything else as it is."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def fraction(value: object, name: str, *, zero: bool = False, one: bool = False) -> float:
    """Return `value` if it lies between 0 and 1; `zero` and `one` admit the ends."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < 1 or (zero and number == 0) or (one and number == 1):
            return number
    interval = f"{'[' if zero else '('}0, 1{']' if one else ')'}"
    raise ValueError(f"{name} must be a number in {interval}, got {value!r}.")


def flag(value: object, name: str) -> bool:
    """Return `value` if it is a bool. The text "false" would count as true."""
    if not isinstance(answer := python_scalar(value), bool):
        raise ValueError(f"{name} must be True or False, got a value of the type {type(value).__name__}.")
    return answer


def whole_number(value: object, name: str, minimum: int, maximum: int | None = None) -> int:
    """Return `value` if it is an integer within the bounds."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= minimum and (maximum is None or number <= maximum):
            return number
    bounds = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
    raise ValueError(f"{name} must be a whole number {bounds}, got {value!r}.")


@contextmanager
def needing_extra(extra: str, what: str) -> Iterator[None]:
    """Turn a failed import into the advice to install an extra."""
    try:
        yield
    except ImportError:
        raise ValueError(
            f'{what} needs the `{extra}` extra: run `pip install ".[{extra}]"` in the project\'s folder.'
        ) from None


def unwrap(public: object, inner: type[T], expected: str) -> T:
    """Return the `inner` object that `public` wraps, or raise an error that says what was `expected`.

    A public class shows users little, and keeps an object with ordinary names in `__wrapped__`.
    """
    wrapped = getattr(public, "__wrapped__", None)
    if not isinstance(wrapped, inner):
        raise TypeError(f"Expected {expected}, got {type(public).__name__}.")
    return wrapped

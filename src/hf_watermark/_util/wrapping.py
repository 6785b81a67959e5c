"""A public class shows users little, and keeps an inner object with ordinary names in `__wrapped__`.

Code in this package takes that object out once, where a user's argument arrives, and from then on holds it instead.
"""

from typing import TypeVar

T = TypeVar("T")


def unwrap(public: object, inner: type[T], expected: str) -> T:
    """Return the `inner` object that `public` wraps, or raise an error that says what was `expected`."""
    wrapped = getattr(public, "__wrapped__", None)
    if not isinstance(wrapped, inner):
        raise TypeError(f"Expected {expected}, got {type(public).__name__}.")
    return wrapped

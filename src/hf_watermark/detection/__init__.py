"""From a text to a verdict, in the four steps of `pipeline.py`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

# Goes up whenever a change moves p-values, as a new repair or newly fitted distributions do. Receipts and unfinished
# runs hold it.
DETECTION_VERSION = 5

T = TypeVar("T")

TEXTS_AT_ONCE, CHARACTERS_AT_ONCE = 512, 2_000_000


def in_batches(items: Iterable[T], size: int, length: Callable[[T], int]) -> Iterator[list[T]]:
    """Yield `size` items at a time, or fewer as soon as their lengths add up to more than `CHARACTERS_AT_ONCE`."""
    batch: list[T] = []
    characters = 0
    for item in items:
        batch.append(item)
        characters += length(item)
        if len(batch) == size or characters > CHARACTERS_AT_ONCE:
            yield batch
            batch, characters = [], 0
    if batch:
        yield batch


def slices_of(texts: Sequence[str]) -> Iterator[slice]:
    for numbers in in_batches(range(len(texts)), TEXTS_AT_ONCE, lambda number: len(texts[number])):
        yield slice(numbers[0], numbers[-1] + 1)

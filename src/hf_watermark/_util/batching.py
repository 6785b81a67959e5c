"""Texts in batches of bounded size, and work on the next batches while the tokenizer leaves Python free."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

CHARACTERS_AT_ONCE = 2_000_000
_THREADS = 2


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


def overlapped(calls: Iterable[tuple[Callable[[], T], bool]]) -> Iterator[T]:
    """Yield the result of each call in order. Each comes with whether it may run on a thread, beside others."""
    waiting: deque[Future[T]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for call, may_overlap in calls:
            if may_overlap:
                waiting.append(pool.submit(call))
            while len(waiting) > _THREADS * may_overlap:
                yield waiting.popleft().result()
            if not may_overlap:
                yield call()
        yield from (future.result() for future in waiting)

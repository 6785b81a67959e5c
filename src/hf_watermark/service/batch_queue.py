"""Scores waiting requests together, in threads, so that the event loop never waits for a detector."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


class BatchQueue(Generic[Job, Outcome]):
    """One thread, which takes up to `batch_size` of the jobs that came while it was busy. A lone job never waits."""

    def __init__(self, work: Callable[[Sequence[Job]], list[Outcome]], batch_size: int) -> None:
        self._work, self._batch_size = work, batch_size
        self._thread = ThreadPoolExecutor(1)
        self._waiting: deque[tuple[Job, asyncio.Future[Outcome]]] = deque()
        self._running: asyncio.Task[None] | None = None

    async def do(self, job: Job) -> Outcome:
        future: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        self._waiting.append((job, future))
        if self._running is None or self._running.done():
            self._running = asyncio.create_task(self._run())
        return await future

    async def _run(self) -> None:
        while self._waiting:
            await self._settle([self._waiting.popleft() for _ in range(min(len(self._waiting), self._batch_size))])

    async def _settle(self, batch: list[tuple[Job, "asyncio.Future[Outcome]"]]) -> None:
        try:
            outcomes = await asyncio.wrap_future(self._thread.submit(self._work, [job for job, _ in batch]))
        except Exception as error:
            if len(batch) > 1:  # A job that fails must not take the others with it.
                for one in batch:
                    await self._settle([one])
            elif not batch[0][1].done():
                batch[0][1].set_exception(error)
            return
        for (_, future), outcome in zip(batch, outcomes, strict=True):
            if not future.done():
                future.set_result(outcome)

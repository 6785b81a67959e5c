"""Handles a request to detect: admits or refuses it, receives and reads its body, scores it and signs the reply."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Generic, TypeVar

import anyio
from starlette.requests import ClientDisconnect, Request

from hf_watermark.detection import pipeline
from hf_watermark.detection.key_set import KeySet
from hf_watermark.tools.service import submissions
from hf_watermark.tools.service.access import Audience, Caller, Limits, Refusal, refusal_for
from hf_watermark.tools.service.receipts import ReceiptSigner
from hf_watermark.tools.service.replies import analysed, receipt_result, reply
from hf_watermark.tools.service.schemas import FailedText
from hf_watermark.tools.service.server import Metrics
from hf_watermark.tools.service.submissions import FORM, JSON, Submission

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_SMALL_BODY = 2**16
_READERS = 4
# A reply and the client's next request take a few turns of the event loop, of microseconds each if it is idle.
_QUIET_TURNS = 8
# The longest text of each queue, and its batch size. A text never waits for one that is far longer.
_BATCH_SIZES = {4_000: 64, 64_000: 4, float("inf"): 1}
_WARM_UP = "The first text builds tables and loads code, which no user’s text should wait for.  " * 3


class BatchQueue(Generic[Job, Outcome]):
    """One thread, which takes up to `batch_size` of the jobs that came while it was busy. No job waits for a timer."""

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
            await self._let_arrive()
            await self._settle([self._waiting.popleft() for _ in range(min(len(self._waiting), self._batch_size))])

    async def _let_arrive(self) -> None:
        """Let the requests that are being read join this batch. A larger one costs less for each text."""
        quiet_turns = 0
        while quiet_turns < _QUIET_TURNS and (count := len(self._waiting)) < self._batch_size:
            await asyncio.sleep(0)
            quiet_turns = quiet_turns + 1 if len(self._waiting) == count else 0

    async def _settle(self, batch: list[tuple[Job, "asyncio.Future[Outcome]"]]) -> None:
        try:
            outcomes = await asyncio.wrap_future(self._thread.submit(self._work, [job for job, _ in batch]))
        except Exception as error:
            if len(batch) > 1:  # A job that fails must not take the others with it.
                for entry in batch:
                    await self._settle([entry])
            elif not batch[0][1].done():
                batch[0][1].set_exception(error)
            return
        for (_, future), outcome in zip(batch, outcomes, strict=True):
            if not future.done():
                future.set_result(outcome)


class DetectHandler:
    def __init__(self, keys: KeySet, signer: ReceiptSigner, limits: Limits, metrics: Metrics) -> None:
        self._keys, self._signer, self._limits, self._metrics = keys, signer, limits, metrics
        self._queues = {longest: BatchQueue(self._answers, size) for longest, size in _BATCH_SIZES.items()}
        self._readers = ThreadPoolExecutor(_READERS)
        self._queued, self._queued_large = Counter[Audience](), Counter[Audience]()
        metrics.queued.set_function(self._queued.total)
        pipeline.analyses(keys, [_WARM_UP], [None])

    async def answer(self, request: Request, caller: Caller, *, many: bool = False) -> bytes:
        """Return the reply's JSON, or raise a `Refusal`."""
        start, content_type = time.perf_counter(), request.headers.get("content-type", "")
        media_type = content_type.partition(";")[0].strip().lower()
        declared = _declared_size(request, self._limits.max_bytes)
        if media_type not in ((JSON,) if many else (JSON, FORM)):
            raise Refusal(415, f"Send texts as {JSON}." if many else f"Send a text as {JSON}, or a file as {FORM}.")
        is_large = many or media_type == FORM or declared is None or declared > _SMALL_BODY
        with self._place(caller.audience, is_large=is_large):
            body = await self._body(request, self._limits.max_bytes)
            if many:
                sent = await asyncio.to_thread(submissions.from_batch, body, self._limits)
                results = await asyncio.gather(*(self._result_or_error(item, caller) for item in sent))
                answer = b'{"results":[%s]}' % b",".join(results)
            else:
                answer = await self._result(await self._submission(body, media_type, content_type), caller)
        self._metrics.seconds.observe(time.perf_counter() - start)
        return answer

    async def check_receipt(self, request: Request, caller: Caller) -> bytes:
        _declared_size(request, self._limits.max_bytes_to_verify)
        with self._place(caller.audience, is_large=True):
            body = await self._body(request, self._limits.max_bytes_to_verify)
            # Only with a revoked key is the content read again. Otherwise the check need not wait for slow uploads.
            threads, loop = self._readers if self._keys.has_revoked else None, asyncio.get_running_loop()
            result = await loop.run_in_executor(threads, receipt_result, body, self._keys, self._signer, self._limits)
        return result.model_dump_json().encode()

    async def _result(self, submission: Submission, caller: Caller) -> bytes:
        result = await self._queue_for(submission).do((submission, caller.audience))
        if caller.token_name is not None:
            self._metrics.by_token.labels(caller.token_name).inc()
        return result

    async def _result_or_error(self, item: Submission | Refusal, caller: Caller) -> bytes:
        if isinstance(item, Submission):
            try:
                return await self._result(item, caller)
            except Exception as error:
                item = refusal_for(error)
        return FailedText(error=str(item), status=item.status).model_dump_json().encode()

    def _queue_for(self, submission: Submission) -> BatchQueue[tuple[Submission, Audience], bytes]:
        length = sum(len(part.text) for part in submission.parts)
        # A helper model reads the prompt too, however long.
        length = max(length, _SMALL_BODY // 2 * bool(submission.prompt and self._keys.has_model))
        return next(queue for longest, queue in self._queues.items() if length <= longest)

    @contextmanager
    def _place(self, audience: Audience, *, is_large: bool) -> Iterator[None]:
        limits = self._limits
        is_full = self._queued.total() >= limits.queue or self._queued[audience] >= (
            limits.public_queue if audience == "public" else limits.queue
        )
        if is_full or (is_large and self._queued_large[audience] >= limits.large_queue):
            raise Refusal(503, "The service is busy. Try again in a moment.", {"Retry-After": "1"})
        self._queued[audience] += 1
        self._queued_large[audience] += is_large
        try:
            yield
        finally:
            self._queued[audience] -= 1
            self._queued_large[audience] -= is_large

    async def _body(self, request: Request, limit: int) -> bytes:
        chunks, size = [], 0
        try:
            with anyio.fail_after(self._limits.seconds):
                async for chunk in request.stream():
                    size = _allowed(size + len(chunk), limit)
                    chunks.append(chunk)
        except (TimeoutError, ClientDisconnect):
            message = f"The request did not arrive whole within {self._limits.seconds:g} seconds."
            raise Refusal(408, message, {"Connection": "close"}) from None
        return b"".join(chunks)

    async def _submission(self, body: bytes, media_type: str, content_type: str) -> Submission:
        if media_type == FORM:
            submitted = self._readers.submit(submissions.from_form, body, content_type, self._limits)
            return await asyncio.wrap_future(submitted)
        if len(body) <= _SMALL_BODY:
            return submissions.from_json(body, self._limits)
        return await asyncio.to_thread(submissions.from_json, body, self._limits)

    def _answers(self, jobs: Sequence[tuple[Submission, Audience]]) -> list[bytes]:
        of_jobs = analysed([submission for submission, _ in jobs], self._keys)
        self._metrics.batches.observe(len(jobs))
        answers = []
        for analyses, (submission, audience) in zip(of_jobs, jobs, strict=True):
            result = reply(analyses, submission, audience, self._signer)
            answers.append(result.model_dump_json().encode())
            self._metrics.verdicts.labels(audience, str(result.is_watermarked).lower()).inc()
        return answers


def _declared_size(request: Request, limit: int) -> int | None:
    declared = request.headers.get("content-length")
    if declared is None or "transfer-encoding" in request.headers:
        return None
    return _allowed(int(declared), limit)


def _allowed(size: int, limit: int) -> int:
    if size > limit:
        raise Refusal(413, f"The request is larger than the limit of {limit:,} bytes.")
    return size

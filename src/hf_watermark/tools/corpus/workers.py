"""Spreads a job's batches over the cores of one machine. This process still reads and writes, so the rows are the same.

The workers are forks. So they start at once, share this process's memory, and are never sent a key.
"""

import gc
import multiprocessing
import os
import pickle
import queue
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection

from hf_watermark.tools.corpus.runner import Job, RecordResult
from hf_watermark.tools.readers.records import Record

# An input that gives a worker less than this is done before that worker has built its tables.
_BYTES_PER_WORKER = 2**20
# One reading process cannot feed more, and a container may see far more cores than it may use.
_MOST_BY_DEFAULT = 32
_PARALLEL_TOKENIZER = "TOKENIZERS_PARALLELISM"


def usable_cores() -> int:
    return min(len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1, _MOST_BY_DEFAULT)


def workers_for(num_bytes: int) -> int:
    return max(min(usable_cores(), num_bytes // _BYTES_PER_WORKER), 1)


@contextmanager
def in_workers(job: Job, count: int) -> Iterator[Job]:
    """Yield the job as `count` workers do it. No other thread may be at work yet, since a fork copies its locks."""
    if count == 1 or sys.platform != "linux":  # Elsewhere a fork is unsafe or missing, and threads have to do.
        yield job if count == 1 else replace(job, threads=count)
        return
    idle, connections = queue.SimpleQueue[Connection](), list[Connection]()
    with ExitStack() as stack:
        with _serial_tokenizer():
            for _ in range(count):
                ours, theirs = multiprocessing.Pipe()
                connections.append(stack.enter_context(ours))
                with theirs:
                    worker = multiprocessing.get_context("fork").Process(target=_serve, args=(job, theirs, connections))
                    worker.start()
                stack.callback(worker.join)
                stack.callback(worker.kill)
                idle.put(ours)
        # With two batches for each worker, one is ready when it has finished the other.
        yield replace(job, work=partial(_ask, idle), threads=2 * count)


@contextmanager
def _serial_tokenizer() -> Iterator[None]:
    """A fork has none of the tokenizer's threads. Unless this is set while it is made, the tokenizer warns of that."""
    before = os.environ.get(_PARALLEL_TOKENIZER)
    os.environ[_PARALLEL_TOKENIZER] = "false"
    try:
        yield
    finally:
        del os.environ[_PARALLEL_TOKENIZER]
        os.environ.update({} if before is None else {_PARALLEL_TOKENIZER: before})


def _ask(idle: queue.SimpleQueue[Connection], records: list[Record], number: int) -> list[RecordResult]:
    request, connection = pickle.dumps((records, number)), idle.get()
    try:
        connection.send_bytes(request)
        reply = connection.recv_bytes()
    except (EOFError, OSError):
        raise OSError(
            "A worker process was killed, perhaps for lack of memory. Run it again with fewer --jobs."
        ) from None
    finally:
        idle.put(connection)
    answer: list[RecordResult] | Exception = pickle.loads(reply)
    if isinstance(answer, Exception):
        raise answer
    return answer


def _serve(job: Job, connection: Connection, of_parent: list[Connection]) -> None:
    """Answer batches until the parent has gone. Its ends of the pipes are closed here, so that this can be noticed."""
    import torch

    for inherited in of_parent:
        inherited.close()
    # A signal to the whole group is the parent's to handle.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    torch.set_num_threads(1)
    gc.freeze()  # A search for garbage would copy every page that holds an object.
    with suppress(EOFError, OSError):
        while True:
            request = connection.recv()
            answer: list[RecordResult] | Exception
            try:
                answer = job.work(*request)
            except Exception as error:
                answer = error
            connection.send(answer)

"""Extracts documents in other processes, with limited memory and time, so that a hang or a crash costs only one."""

import atexit
import base64
import contextlib
import faulthandler
import io
import itertools
import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from hf_watermark._util.decoding import AdvisedError, Note, NotedText
from hf_watermark.tools.readers.archives import DistinctNames
from hf_watermark.tools.readers.rows import MAX_RECORD_CHARACTERS, MIB, TOO_LARGE, Member, Row, Source

MAX_BYTES = 256 * MIB
MAX_MEMORY = 1024 * MIB
# From the file's content, and the encoding that the user stated.
Extract = Callable[[bytes, str | None], "NotedText | Document"]
# From an attachment's name and content.
IsReadable = Callable[[str, bytes], bool]
# The notes on one document, which may have any number of parts.
_MAX_NOTES = 100
# Attachments are copied several times on their way out of the worker.
_MAX_ATTACHED = 110 * MIB

# Isolated mode keeps the folder of the documents off the path, where a docx.py would be run.
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_TOO_MUCH = f"it is damaged, or unpacks to more than the limit of {MAX_MEMORY // MIB} MiB of memory."


class Document(NamedTuple):
    """A text, and the files that are attached to it, each as (name, content).

    `stored` is all that the file holds as text, with any markup. It is needed where the file's bytes do not show that.
    """

    text: str
    notes: list[Note]
    attachments: Sequence[tuple[str, bytes]] = ()
    stored: Iterable[str] | None = None


def reader(extract: Extract, is_readable: IsReadable | None = None) -> Callable[[Source], Iterator[Row]]:
    """Return the reader of a format whose files are one document each. Its attachments follow it.

    An attachment that is not readable gets a note instead.
    """

    def read(source: Source) -> Iterator[Row]:
        reply = in_worker(partial(_extracted, extract, is_readable), source)
        yield from itertools.starmap(Note, reply["notes"])
        if reply["text"].strip():
            yield 1, {source.field: reply["text"]}
        elif not reply["attachments"]:
            raise ValueError("it holds no text that a reader would see.")
        for number, (name, content) in enumerate(reply["attachments"], 2):
            yield number, Member(name, partial(io.BytesIO, base64.b64decode(content)))

    return read


def in_worker(function: Callable[[bytes, str | None], Any], source: Source) -> Any:
    """Return what `function` makes of a file's content and its stated encoding, as it comes through JSON."""
    with source.as_bytes() as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // MIB} MiB for a document.")
    reply = _ask((function, content, source.encoding), source.seconds)
    if "error" in reply:
        raise AdvisedError(reply["error"], reply.get("advice", ""))
    return reply["result"]


def _extracted(
    extract: Extract, is_readable: IsReadable | None, content: bytes, encoding: str | None
) -> dict[str, Any]:
    from hf_watermark.tools.readers.left_out import (
        left_out,
        stored_in,  # Only the worker needs NumPy for this.
    )

    text, notes, attachments, stored = Document(*extract(content, encoding))
    if len(text) > MAX_RECORD_CHARACTERS:
        raise ValueError(TOO_LARGE)
    notes += left_out(stored_in(content, encoding) if stored is None else stored, text)
    encoded, names, room = [], DistinctNames(), _MAX_ATTACHED
    for given, attached in attachments:
        name = names.of(given)
        if not (is_readable and is_readable(name, attached)):
            notes += [Note(f"The attachment {name!r} is not read: it is a picture, or of an unknown kind.")] * bool(
                attached
            )
        elif len(attached) > room:
            notes.append(Note(f"The attachment {name!r} is not read: it is too large. Save it, and check that."))
        else:
            room -= len(attached)
            encoded.append((name, base64.b64encode(attached).decode()))
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = [Note(f"{len(notes) - _MAX_NOTES:,} more notes are not shown.")]
    return {"text": text, "notes": notes, "attachments": encoded}


_idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
_busy: set[subprocess.Popen[bytes]] = set()


def _ask(request: tuple[Any, ...], seconds: float) -> dict[str, Any]:
    worker, overdue, line = _worker(), threading.Event(), b""
    requests, replies = worker.stdin, worker.stdout

    def give_up() -> None:
        overdue.set()
        worker.kill()

    timer = threading.Timer(seconds, give_up)
    timer.start()
    _busy.add(worker)
    try:
        with contextlib.suppress(OSError):  # It has died.
            if requests is not None and replies is not None:
                pickle.dump((seconds, request), requests)
                requests.flush()
                line = replies.readline()
    finally:
        timer.cancel()
        _busy.remove(worker)
        if line.endswith(b"\n") and not overdue.is_set():
            _idle.put(worker)
        else:
            _stop(worker)
    if not line.endswith(b"\n"):
        raise ValueError(
            f"it takes more than the limit of {seconds:g} seconds to read." if overdue.is_set() else _TOO_MUCH
        )
    return dict(json.loads(line))


def abandon_all() -> None:
    """End the extractions that other threads wait for. An interrupt does not reach those threads."""
    for worker in _busy.copy():
        worker.kill()


def _worker() -> subprocess.Popen[bytes]:
    with contextlib.suppress(queue.Empty):
        while (worker := _idle.get_nowait()).poll() is not None:
            _stop(worker)
        return worker
    # No key or token reaches it. Libraries that start a thread for each core would use up its memory.
    names = ("PATH", "SYSTEMROOT", "LD_LIBRARY_PATH")
    environment = {name: os.environ[name] for name in names if name in os.environ} | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-I", "-c", _START, *(path for path in sys.path if path not in ("", str(Path.cwd())))]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)


def _stop(worker: subprocess.Popen[bytes]) -> None:
    worker.kill()
    with contextlib.suppress(OSError, ValueError):
        worker.communicate()


@atexit.register
def _stop_all() -> None:
    while not _idle.empty():
        _stop(_idle.get())


def serve() -> None:
    """The worker: answers each request on its standard input with a line of JSON."""
    with contextlib.suppress(ImportError, ValueError, OSError):  # Windows has no limits, and macOS refuses one.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY, MAX_MEMORY))
    # A signal to the whole group must leave a stopping service the time to finish this document.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    replies, sys.stdout = sys.stdout, sys.stderr
    while True:
        seconds, request = pickle.load(sys.stdin.buffer)
        # Should the parent be killed meanwhile, nobody else would end a hang.
        faulthandler.dump_traceback_later(2 * seconds, exit=True)
        reply = _answer(*request)
        faulthandler.cancel_dump_traceback_later()
        print(json.dumps(reply, default=str), file=replies, flush=True)


def _answer(function: Callable[[bytes, str | None], Any], content: bytes, encoding: str | None) -> dict[str, Any]:
    try:
        return {"result": function(content, encoding)}
    except MemoryError:
        return {"error": _TOO_MUCH}
    except AdvisedError as error:
        return {"error": error.cause, "advice": error.advice}
    except BaseException as error:  # A panic in a library's Rust code is no `Exception`.
        is_ours = type(error) is ValueError and str(error).startswith(("it ", "its ", "reading "))
        return {"error": str(error) if is_ours else f"it is damaged, and cannot be read ({type(error).__name__})."}

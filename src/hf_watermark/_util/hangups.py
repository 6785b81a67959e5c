"""SIGHUP, which by default would end a server."""

import signal
import threading
import time
from collections.abc import Callable
from multiprocessing.sharedctypes import RawValue
from typing import Any

_POLL_SECONDS = 0.1


class Hangups:
    """Counts the signals that this process gets from now on, in memory that it shares with its API processes."""

    def __init__(self) -> None:
        self._count = RawValue("q")
        on_hangup(self._add_one)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An API process leaves the counting to its parent."""
        vars(self).update(state)
        ignore_hangups()

    def after_each(self, action: Callable[[], None]) -> None:
        """Do this in a thread, also for a signal that came while the server was starting."""

        def watch() -> None:
            seen = 0
            while True:
                time.sleep(_POLL_SECONDS)
                if (count := self._count.value) != seen:
                    seen = count
                    action()

        threading.Thread(target=watch, name="watermark-reload", daemon=True).start()

    def _add_one(self, *_: object) -> None:
        self._count.value += 1


def ignore_hangups() -> None:
    on_hangup(signal.SIG_IGN)


def on_hangup(handler: Any) -> None:
    if hasattr(signal, "SIGHUP") and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGHUP, handler)

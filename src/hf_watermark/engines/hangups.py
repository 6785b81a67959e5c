"""SIGHUP, which by default would end a server. vLLM imports this file at every start, so it imports nothing heavy."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.sharedctypes import RawValue
from typing import Any

from hf_watermark.keys import KEY_FILE_VARIABLE, KEY_VARIABLE

_POLL_SECONDS = 0.1


class Hangups:
    """Counts the signals that this process gets from now on, in memory that it shares with its API processes."""

    def __init__(self) -> None:
        self._count = RawValue("q")
        _handle(self._add_one)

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
    _handle(signal.SIG_IGN)


def protect_vllm() -> None:
    """A plugin, which vLLM calls in each of its processes. Some of those would load no other code of ours."""
    if sys.argv[1:2] == ["serve"] and (os.environ.get(KEY_VARIABLE) or os.environ.get(KEY_FILE_VARIABLE)):
        message = "SIGHUP is ignored: vLLM cannot reload the watermark's key. To change it, restart the server."
        _handle(lambda *_: logging.getLogger("vllm.hf_watermark").warning(message))


def _handle(handler: Any) -> None:
    if hasattr(signal, "SIGHUP") and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGHUP, handler)

"""Keeps each answer as soon as it has been paid for, so that an interrupted audit can go on."""

import json
import os
import threading
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from hf_watermark._util.storing import naming


def now() -> str:
    return datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


class Journal:
    """A file of JSON Lines, each with a request's digest, the time and the reply. Threads may share it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._entries: dict[str, tuple[str, Any]] = {}
        self._times_used: list[str] = []
        for line in path.read_bytes().splitlines() if path.exists() else ():
            # A line may have been cut off. Its request is then sent again.
            with suppress(ValueError, TypeError):
                name, time, reply = json.loads(line)
                self._entries[name] = str(time), reply

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    @property
    def first_time(self) -> str | None:
        """When the oldest of the replies that this run has used arrived."""
        return min(self._times_used, default=None)

    def get(self, name: str) -> Any:
        time, reply = self._entries[name]
        self._times_used.append(time)
        return reply

    def create(self) -> None:
        """Fail now, and not after the first answer, if the file cannot be written."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        os.close(os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o600))

    def add(self, name: str, reply: Any) -> None:
        with self._lock, naming(self.path), self.path.open("a", encoding="ascii") as file:
            self._times_used.append(time := now())
            # The line break comes first, so that a line that was cut off spoils no other.
            file.write("\n" + json.dumps([name, time, reply]))
            file.flush()
            os.fsync(file.fileno())

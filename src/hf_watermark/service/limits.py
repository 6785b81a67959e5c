"""What a client may ask of the service, and how it is told no."""

from dataclasses import dataclass

from hf_watermark.readers.inputs.unpacking import MIB

MAX_TEXTS = 256


@dataclass(frozen=True)
class Limits:
    """`rate` counts one client's requests a minute, and `queue` all requests that have been let in and not answered."""

    max_bytes: int = 10 * MIB
    max_characters: int = 1_000_000
    rate: int = 10
    queue: int = 256
    seconds: float = 30

    @property
    def large_queue(self) -> int:
        """For each audience. Large requests cannot take all places, or all memory."""
        return max(self.queue // 8, 1)

    @property
    def public_queue(self) -> int:
        """The rest is kept for experts."""
        return self.queue - self.queue // 4


class Refusal(Exception):
    """An answer other than 200. Its message never quotes the request."""

    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, headers

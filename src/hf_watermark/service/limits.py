"""What a client may ask of the service, and how it is told no."""

import logging
import traceback
from dataclasses import dataclass

from hf_watermark.readers.inputs.unpacking import MIB

logger = logging.getLogger(__name__)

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
    def max_unpacked(self) -> int:
        """Prose shrinks to about a third, so an archive of it at the limit still fits."""
        return 4 * self.max_bytes

    @property
    def max_bytes_to_verify(self) -> int:
        """The largest file in Base64, and room for the largest receipt."""
        return 4 * self.max_bytes // 3 + MIB

    @property
    def large_queue(self) -> int:
        """For each audience. Large requests cannot take all places, or all memory."""
        return max(self.queue // 8, 1)

    @property
    def public_queue(self) -> int:
        """The rest is kept for experts."""
        return self.queue - self.queue // 4


class Refusal(Exception):
    """An answer other than 200. Its message never quotes a text."""

    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, headers


def refusal_for(error: Exception) -> Refusal:
    """Any other error is logged by its type and place alone, since its message may quote the text."""
    if isinstance(error, Refusal):
        return error
    place = traceback.extract_tb(error.__traceback__)[-1]
    logger.error("Error: a request failed with %s at %s:%s.", type(error).__name__, place.filename, place.lineno)
    return Refusal(500, "The service failed on this request.")

"""What `serve-model` runs with, whichever its engine: a key that can be reloaded, and the metrics."""

from collections.abc import Callable

from starlette.types import ASGIApp

from hf_watermark._util.hangups import Hangups
from hf_watermark.engines.middleware import Middleware
from hf_watermark.engines.monitor import Counts, Monitor
from hf_watermark.engines.serving import Serving


class Deployment:
    """Each API process gets a pickled copy.

    Args:
        read_again: reads the key's file and the saved detector anew.
        counts: None without metrics.
        tell: writes a line to the operator's log.
    """

    def __init__(
        self,
        serving: Serving,
        read_again: Callable[[], Serving],
        hangups: Hangups,
        counts: Counts | None,
        tell: Callable[[str], None],
    ) -> None:
        self.serving = serving
        self._read_again, self._hangups, self._counts, self._tell = read_again, hangups, counts, tell

    def wrap(self, app: ASGIApp, process: int = 0) -> Middleware:
        """Put the middleware around the `app` of the API process of this number, and begin to heed SIGHUP."""
        self._hangups.after_each(self.reload)
        return Middleware(app, lambda: self.serving, None if self._counts is None else Monitor(self._counts, process))

    def reload(self) -> None:
        """Give later requests the key that the file holds now. Those in flight hold on to their own `Serving`."""
        try:
            new, old = self._read_again(), self.serving
            # Continuous batching has compiled its step for these settings, and the tokenizer was checked at the start.
            if (new.settings(), new.tokenizer) != (old.settings(), old.tokenizer):
                raise ValueError(
                    "The saved detector now has other settings or another tokenizer, which needs a restart."
                )
        except Exception as error:
            cause = error if isinstance(error, ValueError | OSError) else type(error).__name__
            self._tell(f"Error: nothing was reloaded, and the old key stays in use. {cause}")
        else:
            self.serving = new
            self._tell(
                "Reloaded the key. " + ("It has not changed." if new == old else "New requests get the new one.")
            )

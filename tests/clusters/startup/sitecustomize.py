"""Once a process has read the key file, it notes each batch that it checks. One process is killed in its second."""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

NOTES = Path(os.environ["WORKERS_NOTES"])


def watch(event, arguments):
    tables = sys.modules.get("hf_watermark.tools.tables")
    if event != "open" or str(arguments[0]) != os.environ["HF_WATERMARK_KEY_FILE"] or hasattr(tables, "is_watched"):
        return
    import hf_watermark.tools.tables as tables

    with_results = tables.with_results

    def watched(*given):
        result, note = with_results(*given), NOTES / f"worker {os.getpid()}"
        with suppress(FileExistsError):
            if note.exists():
                (NOTES / "killed").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
        note.touch()
        return result

    tables.with_results, tables.is_watched = watched, True


sys.addaudithook(watch)

import os
from pathlib import Path
from typing import Annotated

from typer import Option

from hf_watermark.cli import terminal
from hf_watermark.keys import generate_key


def keygen(
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write it to a new file that only you can read.")
    ] = None,
) -> None:
    """Make a new secret key. Whoever has it can detect the mark, and forge it."""
    if output is None:
        terminal.show(generate_key())
        return
    try:
        descriptor = os.open(output, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise ValueError(f"{output} exists already. Text marked with a lost key cannot be detected.") from None
    with os.fdopen(descriptor, "w") as file:
        file.write(generate_key() + "\n")
    terminal.tell(f"Wrote a new key to {output}.")

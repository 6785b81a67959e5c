from pathlib import Path
from typing import Annotated

from typer import Option

from hf_watermark.cli import terminal
from hf_watermark.keys import generate_key
from hf_watermark.storing import write_new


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
        write_new(output, f"{generate_key()}\n".encode(), mode=0o600)
    except FileExistsError:
        raise ValueError(f"{output} exists already. Text marked with a lost key cannot be detected.") from None
    terminal.tell(f"Wrote a new key to {output}.")

"""The command `keygen`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from hf_watermark._util.storing import write_new
from hf_watermark.cli import terminal
from hf_watermark.cli.options import ExactKey, WatermarkFlags
from hf_watermark.keys import KEY_VARIABLE, checked_bytes, derive_key, generate_key, refuse_key_as_name


def keygen(
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write the key to a new file that only you can read.")
    ] = None,
    derive: Annotated[
        str | None, Option(metavar="NAME", help="Derive the key for this name from your own key.")
    ] = None,
    key_file: Annotated[list[Path] | None, Option(help=f"Your key, for --derive. Default: {KEY_VARIABLE}.")] = None,
    exact_key: ExactKey = False,
) -> None:
    """Make a new secret key. Whoever has it can detect the mark, and forge it."""
    if derive is None and key_file:
        raise ValueError("--key-file names the key to derive from, and needs --derive. To write a key, use --output.")
    if derive is None:
        terminal.refuse_unused("--derive", exact_key=exact_key)
        key = generate_key()
    else:
        key = derive_key(checked_bytes(WatermarkFlags(key_file, {}, None, exact_key).only_key()), derive)
    if output is None:
        terminal.show(key)
        return
    refuse_key_as_name(output, "the file to write")
    try:
        write_new(output, f"{key}\n".encode(), mode=0o600)
    except FileExistsError:
        raise ValueError(
            f"{output} exists already. A key file is never replaced, since text that was marked with a lost key "
            "cannot be detected. Choose another name."
        ) from None
    terminal.tell(f"Wrote a new key to {output}.")

"""Reads a key from a file."""

from pathlib import Path

from hf_watermark.readers.decoding import decode

_MAX_KEY_FILE = 2**16


def read_key(path: Path, option: str) -> str:
    # The path stays out of the messages: it may be the key itself, given by mistake.
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_KEY_FILE + 1)
        key = decode(content, "the key file", strict_utf8=True).strip()
    except OSError as error:
        raise ValueError(f"Cannot read the file given to {option}: {error.strerror}.") from None
    except ValueError:
        key = ""
    if len(key.splitlines()) != 1 or len(content) > _MAX_KEY_FILE:
        raise ValueError(f"The file given to {option} must hold the key alone, as one line of UTF-8 or UTF-16 text.")
    return key

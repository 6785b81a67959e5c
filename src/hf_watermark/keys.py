"""Making, holding and recognising secret keys. Imports nothing heavy."""

import hashlib
import hmac
import json
import os
import re
import secrets
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from hf_watermark._util.decoding import decode
from hf_watermark._util.validation import warn_caller

Function = TypeVar("Function", bound=Callable[..., Any])

KEY_VARIABLE = "HF_WATERMARK_KEY"
KEY_FILE_VARIABLE = "HF_WATERMARK_KEY_FILE"
SECOND_KEY_VARIABLE = "HF_WATERMARK_KEY_B"

_SALT_BYTES = 16
_SHORT_KEY = 16
_GENERATED = re.compile("[0-9a-f]{64}")
_MAX_KEY_FILE = 2**16
# A key in Base64 may hold slashes too, so a slash counts only after folders with names of the usual kind.
_LIKE_A_PATH = re.compile(
    r"\A(\.\.?|~|[A-Za-z]:)[/\\]|\A/?([a-z][a-z_.-]{2,}[/\\])+[\w.-]{1,40}\Z|\.(key|txt|pem|secret|env|json)\Z"
)
_SLIPS = {
    r"\A[\s\ufeff\u200b]|[\s\u200b]\Z": "has white space or a line break around it",
    r"(?i)\A(export|setx?) |\A[$\w:]*(key|secret)\w*\s*[=:]\s*[^=]": "begins like NAME=value or a shell command",
    r"(?s)\A[\"'`“‘].*[\"'`”’][,;]?\Z": "stands in quotes",
    r"\A[0-9a-fA-F]{64}\Z": "has capital letters, and a generated key has none",
    r"\A[0-9a-fA-F]{56,72}\Z": "is hexadecimal, but a few digits shorter or longer than the 64 of a generated key",
    r"\A(?=.{60,80}\Z)(?=.*[0-9a-f]{20})(?:[^0-9a-f]*[0-9a-f]){60}": "is a generated one with stray characters",
}


def generate_key() -> str:
    """Make a new secret key for the native format.

    Returns:
        256 random bits as 64 hex digits.
    """
    return secrets.token_hex(32)


def refusing_key_file(function: Function) -> Function:
    """Answer the keyword that the command line's --key-file suggests with the way to do it in Python."""

    @wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        if name := next((name for name in options if name.startswith("key") and name.endswith("_file")), None):
            raise TypeError(
                f"There is no argument {name}. Use Watermark.from_file(path), or pass a pathlib.Path wherever a key is "
                "taken."
            )
        return function(*args, **options)

    return cast("Function", checked)


@refusing_key_file
def derive_key(key: str | os.PathLike[str], name: str) -> str:
    """Derive the key of a customer, a model or a quarter. It reveals neither `key` nor any other derived key.

    Args:
        key: the secret to derive from, or the `Path` of its file.
        name: taken exactly as it is.

    Returns:
        An ordinary key: the hex of HMAC-SHA256(UTF-8 `key`, UTF-8 "hf-watermark/derive/1/" + `name`).

    Raises:
        ValueError: if the key or the name is empty, or the key's file cannot be read.
        TypeError: if the key is neither a string nor a path.
    """
    parent = Key(key).value
    check_native_key(parent)
    derived = derived_key(parent, name)
    warn_of_slip(name)
    return derived


def warn_of_slip(name: str) -> None:
    """Warn of a name that looks like another, which a keyring is more likely to hold."""
    if name != unicodedata.normalize("NFC", name.strip()):
        warn_caller(
            f"The name {name!a} has white space around it, or is not in Unicode's composed form (NFC). It gives "
            "ANOTHER key than the name that looks the same. A keyring needs this exact name, or `slips`."
        )


def slips_of(name: str) -> list[str]:
    """Return the ways in which a name is most often miscopied."""
    forms = dict.fromkeys([unicodedata.normalize("NFC", name.strip()), unicodedata.normalize("NFD", name.strip())])
    spacings = ("{}", " {}", "{} ", " {} ", "{}\n", "{}\r", "{}\r\n")
    return [spacing.format(form) for form in forms for spacing in spacings]


def derived_key(key: str, name: str) -> str:
    """`derive_key`, for a key that has been checked."""
    if not isinstance(name, str) or not name:
        raise ValueError(f"A derived key's name must be a string that is not empty, got {type(name).__name__}.")
    return hmac.digest(key.encode(), f"hf-watermark/derive/1/{name}".encode(), "sha256").hex()


def check_native_key(key: object) -> None:
    """Refuse what cannot be a key of the native format, and warn of one that is weak or seems miscopied."""
    if not isinstance(key, str):
        raise TypeError(f"The key must be a string, got {type(key).__name__}. Make one with generate_key().")
    if not key or re.search("[\ud800-\udfff]", key):
        raise ValueError("The key is empty or is not valid Unicode text. Make one with `hf-watermark keygen`.")
    for doubt in doubts_about(key):
        warn_caller(doubt)


def doubts_about(key: str) -> Iterator[str]:
    """Yield a warning for each way in which a key of the native format is weak or seems miscopied."""
    if _GENERATED.fullmatch(key):
        return
    # Unlike `Path.is_file`, this raises for no string, however long.
    if _LIKE_A_PATH.search(key) or os.path.isfile(key):  # noqa: PTH113
        yield (
            "The key looks like the name of a file. That name itself is used as the key, and anyone could guess it. To "
            "read the file, use Watermark.from_file(path), a pathlib.Path, or --key-file. Keep the name too if text "
            "was marked with it: only it detects that text."
        )
    elif len(key) < _SHORT_KEY:
        yield (
            f"A key of fewer than {_SHORT_KEY} characters can be guessed from marked text. "
            "Make one with `hf-watermark keygen` or generate_key()."
        )
    if slip := next((slip for pattern, slip in _SLIPS.items() if re.search(pattern, key)), None):
        yield (
            f"The key {slip}. It is used exactly as it stands, so it is ANOTHER key than the one that was probably "
            "meant. To mend it, give the key alone, as it was generated. Keep this form too if text was marked with "
            "it: only this form detects that text."
        )


def config_in(key: object) -> dict[str, Any] | None:
    """Return the fields of a key that is a watermarking config of transformers': as it is, or as JSON.

    A model's whole generation config will do too.
    """
    fields: Any = vars(key) if hasattr(key, "construct_processor") else key
    if isinstance(key, str) and key.lstrip().startswith("{"):
        with suppress(ValueError, RecursionError):
            fields = json.loads(key)
    fields = fields.get("watermarking_config", fields) if isinstance(fields, dict) else None
    return dict(fields) if isinstance(fields, dict) and fields.keys() & {"hashing_key", "keys"} else None


def refuse_config(key: object) -> None:
    """Refuse to mark with a key that was read from a file or the environment, and is a config of transformers'."""
    if config_in(key) is not None:
        raise ValueError("This key is a config of transformers' own watermark, which only its generate() can write.")


def read_key(path: Path, option: str) -> str:
    """Return the key in a file. `option` says how the user named that file."""
    # The path stays out of the messages: it may be the key itself, given by mistake.
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(_MAX_KEY_FILE + 1)
        key = decode(content, strict_utf8=True).text.strip()
    except OSError as error:
        raise ValueError(f"Cannot read the file given to {option}: {error.strerror}.") from None
    except (ValueError, RuntimeError):
        key = ""
    if (len(key.splitlines()) != 1 and config_in(key) is None) or len(content) > _MAX_KEY_FILE:
        raise ValueError(
            f"The file given to {option} must hold the key alone, as one line of UTF-8 or UTF-16 text, or a "
            "watermarking config of transformers' as valid JSON."
        )
    return key


def default_key(*, strict: bool = False) -> str:
    """Return the key in `HF_WATERMARK_KEY`, or else that in the file which `HF_WATERMARK_KEY_FILE` names.

    With `strict`, the two must agree if both are set.
    """
    key, file = key_from_environment(KEY_VARIABLE), os.environ.get(KEY_FILE_VARIABLE)
    if file and (strict or key is None):
        from_file = read_key(Path(file), KEY_FILE_VARIABLE)
        if key not in (None, from_file):
            raise ValueError(f"{KEY_VARIABLE} and {KEY_FILE_VARIABLE} give different keys. Set one of them.")
        return from_file
    if key is None:
        raise ValueError(
            f"No key was given. Set {KEY_VARIABLE} or {KEY_FILE_VARIABLE}, or give a command --key-file. "
            "`hf-watermark keygen` makes a key."
        )
    return key


def key_from_environment(variable: str) -> str | None:
    """Return the key in an environment variable, trimmed like a key file, or None."""
    return os.environ.get(variable, "").strip() or None


@dataclass(frozen=True, repr=False)
class Key:
    """A key as the user gave it, or read from the file at their path. `second` is for the one format that takes two."""

    value: Any
    second: Any = None

    def __post_init__(self) -> None:
        for name, given in list(vars(self).items()):
            if isinstance(given, os.PathLike):
                vars(self)[name] = read_key(Path(given), "the key argument")


class Secret:
    """Key material that stays out of reprs, and so out of logs and tracebacks."""

    __slots__ = ("_material",)

    def __init__(self, material: bytes) -> None:
        self._material = material

    def reveal(self) -> bytes:
        return self._material

    def __repr__(self) -> str:
        return "<secret>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and hmac.compare_digest(self._material, other._material)

    def fingerprint(self, salt: bytes | None = None) -> str:
        """Return `scrypt$<salt>$<digest>`: salted and slow, so that it can be published."""
        salt = secrets.token_bytes(_SALT_BYTES) if salt is None else salt
        digest = hashlib.scrypt(self._material, salt=salt, n=2**17, r=8, p=1, maxmem=2**28, dklen=16)
        return f"scrypt${salt.hex()}${digest.hex()}"

    def matches(self, fingerprint: str) -> bool:
        """Say whether `fingerprint` was made from this secret."""
        return hmac.compare_digest(self.fingerprint(bytes.fromhex(fingerprint.split("$")[1])), fingerprint)

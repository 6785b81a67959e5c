"""Making, holding and recognising secret keys. Imports nothing heavy."""

import hashlib
import hmac
import json
import math
import os
import re
import secrets
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hf_watermark._util.decoding import decode
from hf_watermark._util.redaction import is_noted_key, note_key
from hf_watermark._util.storing import write_if_missing

KEY_VARIABLE = "HF_WATERMARK_KEY"
KEY_FILE_VARIABLE = "HF_WATERMARK_KEY_FILE"
SECOND_KEY_VARIABLE = "HF_WATERMARK_KEY_B"

_SALT_BYTES = 16
_SHORTEST_SECRET, _FEWEST_BITS = 16, 32
_GENERATED = re.compile("[0-9a-f]{64}")
_MAX_KEY_FILE = 2**16
# A key in Base64 may hold slashes too, so a slash counts only after folders with names of the usual kind.
_LIKE_A_PATH = re.compile(
    r"\A(\.\.?|~|[A-Za-z]:)[/\\]|\A/?([a-z][a-z_.-]{2,}[/\\])+[\w.-]{1,40}\Z|\.(key|txt|pem|secret|env|json)\Z"
)
_PADDED = r"\A[\s\ufeff\u200b]|[\s\ufeff\u200b]\Z"
_SLIPS = {
    _PADDED: "has white space or a line break around it",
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


def derive_key(key: str | bytes | os.PathLike[str], name: str | bytes) -> str:
    """Derive the key of a customer, a model or a quarter. It reveals neither `key` nor any other derived key.

    Args:
        key: the secret to derive from, as for `Watermark`.
        name: with no white space around it, and in Unicode's composed form (NFC). Any other name looks like such a
            one, but gives another key. If text was marked under it, pass it as UTF-8 bytes, which are not checked.

    Returns:
        An ordinary key: the hex of HMAC-SHA256(UTF-8 `key`, UTF-8 "hf-watermark/derive/1/" + `name`).

    Raises:
        ValueError: for a key that `Watermark` refuses, or a name that is empty or is not in that form.
        TypeError: if the key is no string, bytes or path.
    """
    return derived_key(checked_bytes(GivenKey(key)), name.decode() if isinstance(name, bytes) else checked_name(name))


def checked_name(name: str) -> str:
    """Refuse to mark under a name that looks like another, which a keyring is more likely to hold."""
    if isinstance(name, str) and (re.search(_PADDED, name) or not unicodedata.is_normalized("NFC", name)):
        raise ValueError(
            f"The name {name!a} has white space around it, or is not in Unicode's composed form (NFC). It would give "
            "another key than the name that looks the same, so a keyring would miss its text. Strip and compose it."
        )
    return name


def slips_of(name: str) -> list[str]:
    """Return the ways in which a name is most often miscopied."""
    forms = dict.fromkeys([unicodedata.normalize("NFC", name.strip()), unicodedata.normalize("NFD", name.strip())])
    spacings = ("{}", " {}", "{} ", " {} ", "{}\n", "{}\r", "{}\r\n")
    return [spacing.format(form) for form in forms for spacing in spacings]


def derived_key(key: bytes, name: str) -> str:
    """`derive_key`, for a key that has been checked, and for any name."""
    if not isinstance(name, str) or not name:
        raise ValueError(f"A derived key's name must be a string that is not empty, got {type(name).__name__}.")
    return hmac.digest(key, f"hf-watermark/derive/1/{name}".encode(), "sha256").hex()


def checked_bytes(key: "GivenKey") -> bytes:
    """Return a key of the native format. One that is weak or seems miscopied is refused, unless it is exact."""
    if not isinstance(key.value, str):
        raise TypeError(f"The key must be a string, got {type(key.value).__name__}. Make one with generate_key().")
    if not key.value or (not key.is_exact and re.search("[\ud800-\udfff]", key.value)):
        raise ValueError("The key is empty or is not valid Unicode text. Make one with `hf-watermark keygen`.")
    if not key.is_exact and (fault := fault_of(key.value)):
        raise ValueError(
            f"{fault} If text was marked with exactly this key, pass it as bytes, as in Watermark(key.encode()). "
            "A command takes --exact-key for that, and a keyring exact_key = true."
        )
    return bytes(key)


def fault_of(key: str) -> str | None:
    """Say why a key of the native format is probably not the one that was meant, or is not safe."""
    slips = (slip for pattern, slip in _SLIPS.items() if re.search(pattern, key))
    if not _GENERATED.fullmatch(key) and (slip := next(slips, None)):
        return (
            f"The key {slip}, so it is another key than the one that was probably meant. Give the key alone, as it "
            "was generated, or read its file with Watermark.from_file(path)."
        )
    # Unlike `Path.is_file`, this raises for no string, however long.
    if _LIKE_A_PATH.search(key) or os.path.isfile(key):  # noqa: PTH113
        return (
            "The key looks like the name of a file. To read that file, use Watermark.from_file(path), a pathlib.Path, "
            f"--key-file or {KEY_FILE_VARIABLE}."
        )
    if can_be_guessed(key):
        return (
            f"The key has fewer than {_SHORTEST_SECRET} characters or repeats itself, so it can be guessed from marked "
            "text. Make one with `hf-watermark keygen` or generate_key()."
        )
    return None


def can_be_guessed(secret: str) -> bool:
    """Say whether a key or an access token is short, only repeats something short, or has too few kinds of sign."""
    # A random secret may end as it begins, but hardly for six characters.
    periods = range(1, min(_SHORTEST_SECRET, len(secret) - 5))
    if len(secret) < _SHORTEST_SECRET or any(secret.startswith(secret[period:]) for period in periods):
        return True
    return len(secret) * math.log2(len(set(secret))) < _FEWEST_BITS


def refuse_key_as_name(name: str | os.PathLike[str], what: str) -> None:
    """Refuse a key that stands in place of a name. It would be repeated in an error, and sent to the Hub."""
    text = os.fspath(name).strip()
    if (_GENERATED.fullmatch(text) or is_noted_key(text)) and not os.path.exists(text):  # noqa: PTH110
        raise ValueError(f"A key was given in place of the name of {what}. Give that name, and the key apart from it.")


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
    return _noted(key)


def create_key_file(path: Path) -> None:
    """Write a new key that only its owner can read, unless the file exists. Racing processes all get the same one."""
    refuse_key_as_name(path, "a key file")
    try:
        write_if_missing(path.expanduser(), f"{generate_key()}\n".encode(), mode=0o600)
    except OSError as error:
        raise ValueError(
            f"Cannot make the key file: {error.strerror}. Choose another place, or make the file with "
            "`hf-watermark keygen --output FILE`."
        ) from None


def default_key() -> str:
    """Return the key in `HF_WATERMARK_KEY`, or in the file that `HF_WATERMARK_KEY_FILE` names. The two must agree."""
    key, file = key_from_environment(KEY_VARIABLE), os.environ.get(KEY_FILE_VARIABLE)
    if file:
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
    return _noted(os.environ.get(variable, "").strip()) or None


def _noted(key: str) -> str:
    """Have a command keep this key out of its output. Of a config of transformers', only the numbers are secret."""
    config = config_in(key)
    for secret in [key] if config is None else [config[name] for name in ("hashing_key", "keys") if name in config]:
        note_key(str(secret))
    return key


@dataclass(frozen=True, repr=False)
class GivenKey:
    """A key as the user gave it, or read from the file at their path.

    Attributes:
        second: for the one format that takes two.
        is_exact: whether it is meant as it stands, however odd it looks. A key that came as bytes is.
    """

    value: Any
    second: Any = None
    is_exact: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.value, bytes):
            object.__setattr__(self, "is_exact", True)
        object.__setattr__(self, "value", _as_text(self.value))
        object.__setattr__(self, "second", _as_text(self.second))

    def __bytes__(self) -> bytes:
        return str(self.value).encode(errors="surrogateescape")


def _as_text(key: Any) -> Any:
    if isinstance(key, os.PathLike):
        return read_key(Path(key), "the key argument")
    return key.decode(errors="surrogateescape") if isinstance(key, bytes) else key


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

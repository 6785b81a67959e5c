"""Making, holding and recognising secret keys. Imports nothing heavy."""

import hashlib
import hmac
import json
import os
import re
import secrets
import unicodedata
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

KEY_VARIABLE = "HF_WATERMARK_KEY"
SECOND_KEY_VARIABLE = "HF_WATERMARK_KEY_B"

_SALT_BYTES = 16
_SHORT_KEY = 16
_GENERATED = re.compile("[0-9a-f]{64}")
_SLIPS = {
    r"\A[\s\ufeff\u200b]|[\s\u200b]\Z": "has white space or a line break around it",
    r"(?i)\A(export|setx?) |\A[$\w:]*(key|secret)\w*\s*[=:]\s*[^=]": "begins like NAME=value or a shell command",
    r"(?s)\A[\"'`“‘].*[\"'`”’][,;]?\Z": "stands in quotes",
    r"\A[0-9a-fA-F]{64}\Z": "has capital letters, and a generated key has none",
    r"\A[0-9a-fA-F]{56,72}\Z": "is hexadecimal, but a few digits shorter or longer than the 64 of a generated key",
    r"\A(?=.{60,80}\Z)(?=.*[0-9a-f]{20})(?:[^0-9a-f]*[0-9a-f]){60}": "is a generated one with stray characters",
}


def generate_key() -> str:
    """Return a new secret key for the native format: 256 random bits as 64 hex digits."""
    return secrets.token_hex(32)


def derive_key(key: str, name: str) -> str:
    """Return the key of a customer, model or quarter: an ordinary one, from which `key` and its siblings stay hidden.

    It is the hex of HMAC-SHA256(UTF-8 `key`, UTF-8 "hf-watermark/derive/1/" + `name`).
    """
    check_native_key(key)
    derived = derived_key(key, name)
    warn_of_slip(name)
    return derived


def warn_of_slip(name: str) -> None:
    """Warn of a name that looks like another, which a keyring is more likely to hold."""
    if name != unicodedata.normalize("NFC", name.strip()):
        warnings.warn(
            f"The name {name!a} has white space around it, or is not in Unicode's composed form (NFC). It gives "
            "ANOTHER key than the name that looks the same. A keyring needs this exact name, or `slips`.",
            stacklevel=3,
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
    if _GENERATED.fullmatch(key):
        return
    if not key or re.search("[\ud800-\udfff]", key):
        raise ValueError("The key is empty or is not valid Unicode text. Make one with `hf-watermark keygen`.")
    if len(key) < _SHORT_KEY:
        warnings.warn(
            f"A key of fewer than {_SHORT_KEY} characters can be guessed from marked text. "
            "Make one with `hf-watermark keygen` or generate_key().",
            stacklevel=5,
        )
    if slip := next((slip for pattern, slip in _SLIPS.items() if re.search(pattern, key)), None):
        warnings.warn(
            f"The key {slip}. It is used exactly as it stands, so it is ANOTHER key than the one that was probably "
            "meant. To mend it, give the key alone, as it was generated. Keep this form too if text was marked with "
            "it: only this form detects that text.",
            stacklevel=5,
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


def key_from_environment(variable: str = KEY_VARIABLE) -> str | None:
    """Return the key in an environment variable, trimmed like a key file, or None."""
    return os.environ.get(variable, "").strip() or None


@dataclass(frozen=True, repr=False)
class Key:
    """A key as the user gave it. `second` is for the one format that takes two, and others refuse it."""

    value: Any
    second: str | None = None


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

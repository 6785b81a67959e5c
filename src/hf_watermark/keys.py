"""Making, holding and recognising secret keys. Imports nothing heavy."""

import hashlib
import hmac
import os
import secrets

KEY_VARIABLE = "HF_WATERMARK_KEY"
SECOND_KEY_VARIABLE = "HF_WATERMARK_KEY_B"

_SALT_BYTES = 16


def generate_key() -> str:
    """Return a new secret key for the native format: 256 random bits as 64 hex digits."""
    return secrets.token_hex(32)


def key_from_environment(variable: str = KEY_VARIABLE) -> str | None:
    """Return the key in an environment variable, trimmed like a key file, or None."""
    return os.environ.get(variable, "").strip() or None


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

"""The key that signs receipts and reports, and the public keys of all that ever did."""

import base64
import hashlib
import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from filelock import FileLock
from jwt.algorithms import OKPAlgorithm

from hf_watermark._util.decoding import decode
from hf_watermark._util.storing import write_whole

logger = logging.getLogger(__name__)

ALGORITHM = "EdDSA"
PublicKeys = dict[str, Ed25519PublicKey]
# The member of a service's JWK set that holds its detector's digest, once that has revoked a watermark's key.
REVOKING_DETECTOR = "detector_with_revoked_keys"


class JwkSet(NamedTuple):
    """The Ed25519 `keys` by their `kid`."""

    keys: PublicKeys
    revoking_detector: str | None


@dataclass(frozen=True)
class SigningKeys:
    private: Ed25519PrivateKey = field(repr=False)
    key_id: str
    published: PublicKeys

    @classmethod
    def open(cls, path: Path, retired: Sequence[Path] = ()) -> "SigningKeys":
        """Sign with the key at `path`, which is made if it is missing. `retired` files hold old keys, or sets of them.

        The record beside the key keeps every public key that has been published with it, and so outlives a new key.
        """
        older: PublicKeys = {}
        for file in retired:
            older |= _recorded(file)
            older |= _by_id(_private_key(file).public_key()) if _is_pem(file) else read_jwk_set(file).keys
        recorded = _recorded(path)
        older |= recorded
        if not path.exists():
            _make_key(path)
        private = _private_key(path)
        current = _by_id(private.public_key())
        keys = cls(private, next(iter(current)), current | older)
        if keys.published.keys() != recorded.keys():
            try:
                write_whole({_record_of(path): json.dumps(keys.jwks(), indent=2).encode()})
            except OSError as error:
                logger.warning(
                    "Warning: cannot record the public keys in %s (%s). Before you replace the signing key, save "
                    "/.well-known/jwks.json, and give that file as a second --signing-key.",
                    *(_record_of(path), error.strerror),
                )
        return keys

    def sign(self, claims: dict[str, Any]) -> str:
        return jwt.encode(claims, self.private, ALGORITHM, {"kid": self.key_id})

    def jwks(self) -> dict[str, Any]:
        return {
            "keys": [_jwk(key) | {"kid": id_, "use": "sig", "alg": ALGORITHM} for id_, key in self.published.items()]
        }


def read_jwk_set(path: Path) -> JwkSet:
    with suppress(ValueError, AttributeError, TypeError, RecursionError, jwt.PyJWTError):
        listed = json.loads(decode(path.read_bytes(), strict_utf8=True).text)
        if listed.get("keys") == []:  # Every key has been disowned.
            return JwkSet({}, None)
        members = jwt.PyJWKSet.from_dict(listed)
        usable = [member for member in members.keys if isinstance(member.key, Ed25519PublicKey)]
        if usable:
            keys = {member.key_id or _thumbprint(member.key): member.key for member in usable}
            return JwkSet(keys, listed.get(REVOKING_DETECTOR))
    raise ValueError(f"{path} is not a set of public Ed25519 keys, as a service gives at /.well-known/jwks.json.")


def _make_key(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Replicas that start together must end up with one key.
    with FileLock(path.with_name(f".{path.name}.lock")):
        if not path.exists():
            pem = Ed25519PrivateKey.generate().private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
            write_whole({path: pem}, mode=0o600)
            logger.info("Wrote a new key for signing receipts and reports to %s.", path)


def _private_key(path: Path) -> Ed25519PrivateKey:
    with suppress(ValueError, TypeError, UnsupportedAlgorithm):
        pem = decode(path.read_bytes(), strict_utf8=True).text
        if isinstance(key := serialization.load_pem_private_key(pem.encode(), None), Ed25519PrivateKey):
            return key
    raise ValueError(
        f"{path} is not a private Ed25519 key in PEM without a password. Receipts are signed with a key of their own: "
        "give --signing-key the name of a new file, and one is made."
    )


def _is_pem(path: Path) -> bool:
    return b"{" not in path.read_bytes()


def _record_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.jwks.json")


def _recorded(path: Path) -> PublicKeys:
    return read_jwk_set(_record_of(path)).keys if _record_of(path).exists() else {}


def _by_id(key: Ed25519PublicKey) -> PublicKeys:
    return {_thumbprint(key): key}


def _jwk(key: Ed25519PublicKey) -> dict[str, Any]:
    return OKPAlgorithm.to_jwk(key, as_dict=True)


def _thumbprint(key: Ed25519PublicKey) -> str:
    """RFC 7638's."""
    members = json.dumps({name: _jwk(key)[name] for name in ("crv", "kty", "x")}, separators=(",", ":"))
    return base64.urlsafe_b64encode(hashlib.sha256(members.encode()).digest()).rstrip(b"=").decode()

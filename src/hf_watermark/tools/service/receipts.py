"""Signs receipts and the files of audits, and checks them offline."""

import base64
import hashlib
import json
import logging
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timezone
from operator import itemgetter
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from filelock import FileLock
from jwt.algorithms import OKPAlgorithm

from hf_watermark._util.decoding import decode
from hf_watermark._util.redaction import one_line
from hf_watermark._util.storing import write_whole
from hf_watermark.settings import FEW_TOKENS
from hf_watermark.tools import wording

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


VERSION = 3
ContentKind = Literal["text", "file"]
MAY_BE_REVOKED = "The service has revoked a mark, and it may be this one. If so, anyone could have forged it."

# This keeps the largest receipt small enough to be sent back and verified.
_MOST_SPANS = 1000
_CLAIMS = ["version", "iss", "iat", "detector", "alpha", "content", "content_sha256", "is_watermarked"]


class InvalidReceipt(ValueError):
    """The receipt or the report is not genuine, or is for another text."""


@dataclass(frozen=True)
class ReceiptSigner:
    """Signs for one `detector`, which tests for the mark of the `provider` at `alpha`."""

    keys: SigningKeys
    issuer: str
    detector: str
    alpha: float
    provider: str | None

    def receipt(self, content_kind: ContentKind, sha256: str, findings: Mapping[str, Any]) -> str:
        claims = {"version": VERSION, "iss": self.issuer, "iat": int(time.time()), "detector": self.detector}
        claims |= {"alpha": self.alpha, "content": content_kind, "content_sha256": sha256, **findings}
        if len(findings.get("spans", ())) > _MOST_SPANS:
            kept = sorted(findings["spans"], key=lambda span: (not span["revoked"], span["log_p_value"]))
            claims["spans"] = sorted(kept[:_MOST_SPANS], key=itemgetter("start"))
        return self.keys.sign(claims | {"provider": self.provider})


def receipt_in(text: str) -> str:
    """Return the receipt in a saved file, which may be a whole reply, or have been wrapped by mail."""
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        saved = json.loads(text)
        text = str(saved if isinstance(saved, str) else saved["receipt"])
    return "".join(text.split())


def signed_claims(token: str, keys: PublicKeys, latest_version: int, what: str) -> dict[str, Any]:
    """Return the claims of a JWT that one of the `keys` has signed. `what` it must be is receipt or report."""
    try:
        key = keys.get(jwt.get_unverified_header(token).get("kid", ""))
        if key is None:
            raise InvalidReceipt("it was not signed by any of these keys.")
        # The checker's clock may be behind the signer's.
        claims = jwt.decode(token, key, [ALGORITHM], {"verify_iat": False})
    except jwt.InvalidSignatureError:
        raise InvalidReceipt("its signature does not fit. It has been changed or forged.") from None
    except jwt.InvalidTokenError:
        raise InvalidReceipt(f"it is damaged or cut short, or is not a {what}.") from None
    if (what == "report") != (claims.get("content") == "audit"):
        raise InvalidReceipt(f"it is signed by one of these keys, but is not a {what}.")
    if isinstance(claims.get("version"), int) and claims["version"] > latest_version:
        raise ValueError(f"This {what} has version {claims['version']}. Upgrade hf-watermark to check it.")
    return claims


def verified_claims(receipt: str, keys: PublicKeys) -> dict[str, Any]:
    claims = signed_claims(receipt, keys, VERSION, "receipt")
    if not all(name in claims for name in _CLAIMS):
        raise InvalidReceipt("it is signed by one of these keys, but is not a receipt.")
    return claims


def revocation_in(claims: Mapping[str, Any], since: str = "") -> str:
    """Return the warning on the revoked keys among a verdict's and its passages', or nothing."""
    return wording.revoked(claims, *claims.get("spans", ()), since=since)


def may_be_revoked(claims: Mapping[str, Any], detector: str) -> bool:
    """Say whether a `detector` with revoked keys may know more than the receipt. Revoking a key changes its digest."""
    return bool(claims["is_watermarked"] and not claims.get("revoked") and claims["detector"] != detector)


def summary(claims: Mapping[str, Any], warning: str, *, with_figures: bool) -> str:
    """Say in words what a valid receipt attests, with any `warning` on a revoked key."""
    when, content = datetime.fromtimestamp(claims["iat"], timezone.utc), claims["content"]
    of_provider = f" of {claims['provider']}" if claims.get("provider") else ""
    # Before version 3, only an expert's receipt showed that a text was too short.
    too_short = claims.get("too_short", claims.get("num_scored_tokens", FEW_TOKENS) < FEW_TOKENS)
    if claims["is_watermarked"]:
        names = wording.key_names([claims, *claims.get("spans", ())])
        finding = f"a watermark{of_provider}" + f" with {names}" * bool(names)
    elif too_short:
        finding = f"the {content} too short to say whether it holds a watermark{of_provider}"
    else:
        finding = f"no watermark{of_provider}" + " in what it read" * bool(claims.get("notes"))
    if with_figures:
        figure = f"p = {wording.p_value(claims['log_p_value'], claims['alpha'])}, " if "log_p_value" in claims else ""
        finding += f" ({figure}α = {claims['alpha']}, detector {claims['detector']})"
    is_unsure = "notes" not in claims and not claims["is_watermarked"] and not too_short
    sentences = [
        f"The receipt is valid for this {content}.",
        f"On {when:%Y-%m-%d at %H:%M:%S} UTC, {claims['iss']} found {finding}.",
        warning,
        "A receipt of this age does not say whether the text was too short, or was read in full." * is_unsure,
        *claims.get("notes", ()),
    ]
    return one_line(" ".join(filter(None, sentences)))


def check_content(claims: Mapping[str, Any], content: bytes) -> None:
    """A file must have the same bytes. A text must have the same characters, in any encoding."""

    def matches(candidate: bytes) -> bool:
        return bool(hashlib.sha256(candidate).hexdigest() == claims["content_sha256"])

    if matches(content):
        return
    text = ""
    with suppress(ValueError):
        text = decode(content).text
    if text and claims["content"] == "text" and matches(text.encode()):
        return
    unix = text.replace("\r\n", "\n")
    saved_otherwise = (form for lines in (unix, unix.rstrip("\n")) for form in (lines, lines.replace("\n", "\r\n")))
    if text and any(matches(form.encode()) for form in (*saved_otherwise, f"{unix}\n")):
        raise InvalidReceipt("it is genuine, but for this text with other line ends, or another last line break.")
    raise InvalidReceipt(f"it is genuine, but for another {claims['content']}.")


REPORT_VERSION = 1
_SIGNATURE = re.compile(rb'"signature": "([\w.-]*)"')


def signed_report(json_file: bytes, html_file: bytes, keys: SigningKeys, headline: str) -> tuple[bytes, bytes]:
    """Return both files with their signature. The JSON must hold an object."""
    files = (
        json_file.rstrip().removesuffix(b"}").rstrip() + b',\n "signature": ""\n}\n',
        html_file + b'<!-- "signature": "" -->\n',
    )
    claims = {"version": REPORT_VERSION, "iat": int(time.time()), "content": "audit", "headline": headline}
    claims |= {"json_sha256": _sha256(files[0]), "html_sha256": _sha256(files[1])}
    filled = f'"signature": "{keys.sign(claims)}"'.encode()
    first, second = (filled.join(file.rsplit(b'"signature": ""', 1)) for file in files)
    return first, second


def has_signature(content: bytes) -> bool:
    return bool(_SIGNATURE.search(content))


def verified_report(files: Mapping[str, bytes], keys: PublicKeys) -> dict[str, Any]:
    """Return the claims of the one signature that all these files, which are given by name, must have."""
    tokens, claims = set(), {}
    for name, content in files.items():
        if not (matches := list(_SIGNATURE.finditer(content))):
            raise InvalidReceipt(f"{name} has no signature. It was never signed, or it has been changed.")
        start, end = matches[-1].span(1)
        tokens.add(token := content[start:end].decode())
        claims = signed_claims(token, keys, REPORT_VERSION, "report")
        if _sha256(content[:start] + content[end:]) not in (claims["json_sha256"], claims["html_sha256"]):
            raise InvalidReceipt(f"{name} has been changed since it was signed, if only in its line ends or spacing.")
    if len(tokens) > 1:
        raise InvalidReceipt(f"{' and '.join(files)} are each genuine, but belong to different audits.")
    return claims


def report_summary(claims: Mapping[str, Any], names: list[str]) -> str:
    when = datetime.fromtimestamp(claims["iat"], timezone.utc)
    return (
        f"The report is valid: nothing in {one_line(' or '.join(names))} has changed since it was signed on "
        f"{when:%Y-%m-%d at %H:%M:%S} UTC. It says: {one_line(claims['headline'])}"
    )


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()

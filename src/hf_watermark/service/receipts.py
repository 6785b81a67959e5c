"""Signed results, and checking them offline."""

import hashlib
import json
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from operator import itemgetter
from typing import Any, Literal

import jwt

from hf_watermark._util.decoding import decode
from hf_watermark._util.escaping import one_line
from hf_watermark.options import FEW_TOKENS
from hf_watermark.report import wording
from hf_watermark.service.signing_keys import ALGORITHM, PublicKeys, SigningKeys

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

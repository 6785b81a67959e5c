"""Signs the files of an audit's report with the key that signs receipts, and checks them offline.

Each file ends with the same signature, a JWT. That holds the SHA-256 of each file with its signature left empty.
"""

import hashlib
import re
import time
from collections.abc import Mapping
from datetime import datetime, timezone
from typing import Any

from hf_watermark._util.escaping import one_line
from hf_watermark.service.receipts import InvalidReceipt, signed_claims
from hf_watermark.service.signing_keys import PublicKeys, SigningKeys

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

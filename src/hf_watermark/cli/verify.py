"""The command `verify`, which checks a service's receipt or an audit's report."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hf_watermark._util.decoding import glance
from hf_watermark._util.validation import needing_extra
from hf_watermark.cli import terminal

NOT_VALID = 1
REPORT_FILES = ("audit.json", "audit.html")


def verify(
    receipt: Annotated[
        Path,
        Argument(help="A receipt or the service's whole reply, or else an audit's folder, JSON or page."),
    ],
    jwks: Annotated[
        Path, Option(help="The public keys: a service's /.well-known/jwks.json, or an audit's KEY.jwks.json.")
    ],
    text: Annotated[
        Path | None,
        Argument(help="The text or document that a receipt is for. Use - for standard input.", allow_dash=True),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the signed claims.")] = False,
) -> None:
    """Check a receipt or an audit's report, offline and without the key. Exit status 1 says that it is not valid."""
    with needing_extra("audit" if text is None else "serve", "Checking a signature"):
        from hf_watermark.service import receipts, signed_reports
        from hf_watermark.service.signing_keys import read_jwk_set

    keys, revoking_detector = read_jwk_set(jwks)
    # Each file is read once, since it may be a pipe.
    content = b"" if receipt.is_dir() else receipt.read_bytes()
    is_report = receipt.is_dir() or signed_reports.has_signature(content) or _looks_like_a_report(content)
    if text is None and not is_report:
        raise ValueError(f"{receipt} is not an audit's report. To check a receipt, also name its text or file.")
    try:
        if is_report or text is None:
            files = _report_files(receipt, content, text)
            claims = signed_reports.verified_report(files, keys)
            words = signed_reports.report_summary(claims, list(files))
        else:
            checked = sys.stdin.buffer.read() if str(text) == "-" else text.read_bytes()
            claims = receipts.verified_claims(receipts.receipt_in(glance(content, None)), keys)
            receipts.check_content(claims, checked)
            words = receipts.summary(claims, receipts.revocation_in(claims), with_figures=True)
            if revoking_detector and receipts.may_be_revoked(claims, revoking_detector):
                terminal.tell(f"Warning: {receipts.MAY_BE_REVOKED} Check the receipt on the service's page to know.")
    except receipts.InvalidReceipt as error:
        terminal.tell(f"The {'report' if is_report else 'receipt'} is NOT valid: {error}")
        raise typer.Exit(NOT_VALID) from None
    terminal.show(json.dumps(claims) if as_json else words)


def _looks_like_a_report(content: bytes) -> bool:
    """A report whose signature is gone is not valid, which says more than that it is no receipt."""
    text = glance(content, None)
    return '"key_fingerprint"' in text or "<title>Watermark audit" in text


def _report_files(named: Path, content: bytes, second: Path | None) -> dict[str, bytes]:
    """A reader trusts both files in a folder, so the other one is checked too if it is there."""
    if named.is_dir():
        files = {str(path): path.read_bytes() for name in REPORT_FILES if (path := named / name).exists()}
        if not files:
            raise ValueError(f"{named} holds neither {' nor '.join(REPORT_FILES)}.")
    else:
        beside = [named.with_name(name) for name in REPORT_FILES if named.name in REPORT_FILES and name != named.name]
        files = {str(named): content} | {str(path): path.read_bytes() for path in beside if path.exists()}
    return files if second is None else files | {str(second): second.read_bytes()}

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


def verify(
    receipt: Annotated[Path, Argument(help="A file with the receipt, or with the service's whole reply.")],
    text: Annotated[
        Path, Argument(help="The text or document that was checked; - for standard input.", allow_dash=True)
    ],
    jwks: Annotated[Path, Option(help="A saved copy of the service's /.well-known/jwks.json.")],
    as_json: Annotated[bool, Option("--json", help="Print the receipt's claims.")] = False,
) -> None:
    """Check a service's receipt, offline and without the key. Exit status 1 says that it is not valid."""
    with needing_extra("serve", "Checking a receipt"):
        from hf_watermark.service import receipts
        from hf_watermark.service.signing_keys import read_public_keys

    keys, signed = read_public_keys(jwks), receipts.receipt_in(glance(receipt.read_bytes(), None))
    content = sys.stdin.buffer.read() if str(text) == "-" else text.read_bytes()
    try:
        claims = receipts.verified_claims(signed, keys)
        receipts.check_content(claims, content)
    except receipts.InvalidReceipt as error:
        terminal.tell(f"The receipt is NOT valid: {error}")
        raise typer.Exit(NOT_VALID) from None

    terminal.show(json.dumps(claims) if as_json else receipts.summary(claims, with_figures=True))

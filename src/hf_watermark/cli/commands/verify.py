import json
import sys
from datetime import datetime, timezone
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hf_watermark._util.escaping import one_line
from hf_watermark._util.validation import needing_extra
from hf_watermark.cli import terminal
from hf_watermark.readers.decoding import glance
from hf_watermark.report import wording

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

    if as_json:
        terminal.show(json.dumps(claims))
        return
    when = datetime.fromtimestamp(claims["iat"], timezone.utc)
    finding = f"a watermark{wording.whose(claims)}" if claims["is_watermarked"] else "no watermark"
    figure = f"p = {wording.p_value(claims['log_p_value'])}, " if "log_p_value" in claims else ""
    terminal.show(
        f"The receipt is valid for this {claims['content']}. On {when:%Y-%m-%d at %H:%M:%S} UTC, "
        f"{one_line(claims['iss'])} found {finding} ({figure}α = {claims['alpha']:g}, detector {claims['detector']})."
    )

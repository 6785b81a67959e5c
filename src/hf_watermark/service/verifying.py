"""Checks a receipt for the page, whose user may have no other way to. Only the service knows today's revoked keys."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from hf_watermark._util.decoding import decode
from hf_watermark.detection.key_set import KeySet
from hf_watermark.service import receipts, replies, submissions
from hf_watermark.service.limits import Limits, Refusal
from hf_watermark.service.schemas import ReceiptRequest, ReceiptResult


def receipt_result(body: bytes, keys: KeySet, signer: receipts.ReceiptSigner, limits: Limits) -> ReceiptResult:
    try:
        request = ReceiptRequest.model_validate_json(body)
        claims = receipts.verified_claims(receipts.receipt_in(request.receipt), signer.keys.published)
        receipts.check_content(claims, request.content)
    except ValidationError:
        form = '{"receipt": "...", "content": "..."}'
        raise Refusal(422, f"Send JSON of the form {form}, the content in Base64.") from None
    except receipts.InvalidReceipt as error:
        return ReceiptResult(is_valid=False, verdict=f"The receipt is NOT valid: {error}", warning=None)
    warning = receipts.revocation_in(claims)
    if keys.has_revoked and receipts.may_be_revoked(claims, signer.detector):
        warning = _revocation_today(claims, request, keys, limits) or warning
    verdict = receipts.summary(claims, warning, with_figures=False)
    return ReceiptResult(is_valid=True, verdict=verdict, warning=warning or None)


def _revocation_today(claims: Mapping[str, Any], request: ReceiptRequest, keys: KeySet, limits: Limits) -> str:
    """Test the content again, since a receipt need not name its key. Its holder learns no more than its asker would."""
    with suppress(Refusal, ValueError):
        if claims["content"] == "file":
            submission = submissions.from_file(request.name, request.content, limits)
        else:
            submission = submissions.from_text(decode(request.content).text, limits)
        (analyses,) = replies.analysed([submission], keys)
        found = replies.findings(analyses, submission, "expert" if "spans" in claims else "public")
        if found["is_watermarked"]:
            return receipts.revocation_in(found, since=" since the receipt was issued")
    return f"{receipts.MAY_BE_REVOKED} The service no longer finds the mark, so it cannot tell."

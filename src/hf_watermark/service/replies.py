"""What each audience is told of a verdict."""

from typing import Any

from pydantic import ValidationError

from hf_watermark.detection.results import Analysis, key_name_in
from hf_watermark.report import wording
from hf_watermark.service.access import Audience
from hf_watermark.service.limits import Refusal
from hf_watermark.service.receipts import (
    InvalidReceipt,
    ReceiptSigner,
    check_content,
    receipt_in,
    summary,
    verified_claims,
)
from hf_watermark.service.schemas import ExpertResult, PublicResult, ReceiptRequest, ReceiptResult
from hf_watermark.service.submissions import Submission


def reply(verdict: Analysis, submission: Submission, audience: Audience, signer: ReceiptSigner) -> PublicResult:
    """Of all that depends on the key, the public learns the verdict, and whether the key that was found is revoked."""
    finding: dict[str, Any] = {"is_watermarked": verdict.is_watermarked, "revoked": verdict.revoked}
    figures = _figures(verdict) if audience == "expert" else {}
    caveats = (wording.NO_PROOF_OF_A_PERSON, wording.NO_PROOF_OF_WHO) if figures else wording.PLAIN_CAVEATS
    sentences = [
        f"{wording.headline(verdict.is_watermarked, verdict.too_short)}.",
        *(
            _for_experts(verdict, signer.alpha)
            if figures
            else [wording.bare_explanation(verdict.is_watermarked, verdict.too_short)]
        ),
        wording.revoked(finding, *figures.get("spans", ())),
        caveats[verdict.is_watermarked],
        *submission.notes,
    ]
    words = " ".join(filter(None, sentences))
    prompt = {"prompt_sha256": submission.prompt_sha256} if submission.prompt_sha256 else {}
    receipt = signer.receipt(submission.kind, submission.sha256, finding | figures | prompt)
    if not figures:
        return PublicResult(**finding, verdict=words, receipt=receipt)
    extracted = submission.text if submission.kind == "file" else None
    return ExpertResult(**finding, verdict=words, receipt=receipt, **figures, extracted_text=extracted)


def receipt_result(body: bytes, signer: ReceiptSigner) -> ReceiptResult:
    """Check a receipt for the page, whose user may have no other way to."""
    try:
        request = ReceiptRequest.model_validate_json(body)
        claims = verified_claims(receipt_in(request.receipt), signer.keys.published)
        check_content(claims, request.content)
    except ValidationError:
        raise Refusal(
            422, 'Send JSON of the form {"receipt": "...", "content": "..."}, the content in Base64.'
        ) from None
    except InvalidReceipt as error:
        return ReceiptResult(is_valid=False, verdict=f"The receipt is NOT valid: {error}")
    return ReceiptResult(is_valid=True, verdict=summary(claims, with_figures=False))


def _figures(verdict: Analysis) -> dict[str, Any]:
    return {
        "p_value": verdict.p_value,
        "log_p_value": verdict.log_p_value,
        "num_scored_tokens": verdict.whole.num_scored_tokens,
        "spans": [vars(span) | key_name_in(span) for span in verdict.spans],
        "repairs": verdict.repairs,
        "name": verdict.name,
        "entry": verdict.entry,
    }


def _for_experts(verdict: Analysis, alpha: float) -> list[str]:
    is_in_parts = verdict.spans and not verdict.whole.is_watermarked
    return [
        "A passage stands out, though the text as a whole does not." if is_in_parts else "",
        f"It was made{wording.whose(vars(verdict))}." if verdict.name else "",
        wording.chance(verdict.log_p_value, alpha)
        if verdict.is_watermarked
        else wording.lack_of_evidence(verdict.whole.num_scored_tokens, verdict.too_short),
        wording.undone(verdict.repairs),
    ]

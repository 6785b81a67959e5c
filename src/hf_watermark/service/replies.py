"""What each audience is told of a verdict."""

from typing import Any

from hf_watermark.detection.results import Analysis, label_in
from hf_watermark.report import wording
from hf_watermark.service.access import Audience
from hf_watermark.service.receipts import (
    ReceiptSigner,
)
from hf_watermark.service.schemas import ExpertResult, PublicResult
from hf_watermark.service.submissions import Submission


def reply(verdict: Analysis, submission: Submission, audience: Audience, signer: ReceiptSigner) -> PublicResult:
    """Of all that depends on the key, the public learns the verdict, and whether the key that was found is revoked."""
    found: dict[str, Any] = {"is_watermarked": verdict.is_watermarked, "revoked": verdict.revoked}
    figures = _figures(verdict) if audience == "expert" else {}
    caveats = (wording.NO_PROOF_OF_A_PERSON, wording.NO_PROOF_OF_WHO) if figures else wording.PLAIN_CAVEATS
    sentences = [
        f"{wording.headline(verdict.is_watermarked, verdict.whole.num_scored_tokens)}.",
        *(
            _for_experts(verdict)
            if figures
            else [wording.bare_explanation(verdict.is_watermarked, verdict.whole.num_scored_tokens)]
        ),
        wording.revoked(found, *figures.get("spans", ())),
        caveats[verdict.is_watermarked],
        *submission.notes,
    ]
    words = " ".join(filter(None, sentences))
    receipt = signer.receipt(submission.kind, submission.sha256, found | figures)
    if not figures:
        return PublicResult(**found, verdict=words, receipt=receipt)
    extracted = submission.text if submission.kind == "file" else None
    return ExpertResult(**found, verdict=words, receipt=receipt, **figures, extracted_text=extracted)


def _figures(verdict: Analysis) -> dict[str, Any]:
    return {
        "p_value": verdict.p_value,
        "log_p_value": verdict.log_p_value,
        "num_scored_tokens": verdict.whole.num_scored_tokens,
        "spans": [vars(span) | label_in(span) for span in verdict.spans],
        "repairs": verdict.repairs,
        "name": verdict.name,
        "entry": verdict.entry,
    }


def _for_experts(verdict: Analysis) -> list[str]:
    chance, is_in_parts = wording.odds(verdict.log_p_value), verdict.spans and not verdict.whole.is_watermarked
    return [
        "A passage stands out, though the text as a whole does not." if is_in_parts else "",
        f"It was made{wording.whose(vars(verdict))}." if verdict.name else "",
        wording.explanation(verdict.is_watermarked, verdict.whole.num_scored_tokens, chance),
        wording.undone(verdict.repairs),
    ]

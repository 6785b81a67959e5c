"""The verdict on a submission or on a receipt, and what each audience is told of it."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any

from pydantic import ValidationError

from hf_watermark._util.decoding import decode
from hf_watermark.detection import pipeline
from hf_watermark.detection.key_set import KeySet
from hf_watermark.detection.results import Analysis
from hf_watermark.tools import wording
from hf_watermark.tools.service import receipts, submissions
from hf_watermark.tools.service.access import Audience, Limits, Refusal
from hf_watermark.tools.service.receipts import ReceiptSigner, revocation_in
from hf_watermark.tools.service.schemas import ExpertResult, PublicResult, ReceiptRequest, ReceiptResult
from hf_watermark.tools.service.submissions import Submission

_BETWEEN_PARTS = "\n\n"


def analysed(submissions: Sequence[Submission], keys: KeySet) -> list[list[Analysis]]:
    """Return the analyses of each submission's parts. The parts share α, so that the verdict on a file keeps it."""
    single = [submission for submission in submissions if len(submission.parts) == 1]
    texts, prompts = [submission.parts[0].text for submission in single], [submission.prompt for submission in single]
    of_single = iter(pipeline.analyses(keys, texts, prompts) if single else ())
    return [
        pipeline.analyses(keys, [part.text for part in parts], [None] * len(parts), 1 / len(parts))
        if len(parts := submission.parts) > 1
        else [next(of_single)]
        for submission in submissions
    ]


def findings(analyses: Sequence[Analysis], submission: Submission, audience: Audience) -> dict[str, Any]:
    """Of all that depends on the key, the public learns the verdict, and whether the key that was found is revoked."""
    strongest = min(analyses, key=attrgetter("log_p_value"))
    for_all = {
        "is_watermarked": any(analysis.is_watermarked for analysis in analyses),
        "revoked": strongest.revoked,
        "too_short": all(analysis.too_short for analysis in analyses),
        "notes": submission.notes,
    }
    if audience == "public":
        return for_all
    return for_all | {
        "p_value": strongest.p_value,
        "log_p_value": strongest.log_p_value,
        "num_scored_tokens": sum(analysis.whole.num_scored_tokens for analysis in analyses),
        "spans": [
            vars(span) | {"start": start + span.start, "end": start + span.end}
            for analysis, start in zip(analyses, _starts(submission), strict=False)
            for span in analysis.spans
        ],
        "repairs": tuple(dict.fromkeys(name for analysis in analyses for name in analysis.repairs)),
        "name": strongest.name,
        "entry": strongest.entry,
    }


def reply(
    analyses: Sequence[Analysis], submission: Submission, audience: Audience, signer: ReceiptSigner
) -> PublicResult | ExpertResult:
    found = findings(analyses, submission, audience)
    is_found, warning, num_parts = found["is_watermarked"], revocation_in(found), len(submission.parts)
    if audience == "public":
        explanation = [wording.bare_explanation(is_found, found["too_short"])]
        caveat = wording.PLAIN_CAVEATS[is_found]
    else:
        explanation = _for_experts(found, analyses, submission, signer.alpha)
        caveat = wording.NO_PROOF_OF_WHO if is_found else wording.NO_PROOF_OF_A_PERSON
    whose = "The mark is that of {}’s model." if is_found else "Only the mark of {}’s model was looked for."
    sentences = [
        f"{_headline(found)}.",
        warning,
        *explanation,
        f"This covers the {num_parts} texts that were read in the file." * (num_parts > 1),
        whose.format(signer.provider) if signer.provider else "",
        caveat,
        *submission.notes,
    ]
    prompt = {"prompt_sha256": submission.prompt_sha256} if submission.prompt_sha256 else {}
    fields: dict[str, Any] = found | {
        "verdict": " ".join(filter(None, sentences)),
        "receipt": signer.receipt(submission.kind, submission.sha256, found | prompt),
        "provider": signer.provider,
        "warning": warning or None,
    }
    if audience == "public":
        return PublicResult(**fields)
    if submission.kind == "text":
        return ExpertResult(**fields, extracted_text=None, parts=[])
    parts: Any = [
        {"name": part.name, "start": start, "end": start + len(part.text), "is_watermarked": analysis.is_watermarked}
        for part, start, analysis in zip(submission.parts, _starts(submission), analyses, strict=False)
    ]
    text = _BETWEEN_PARTS.join(part.text for part in submission.parts)
    return ExpertResult(**fields, extracted_text=text, parts=parts)


def _starts(submission: Submission) -> list[int]:
    """Return where each part begins in the text of them all."""
    return list(itertools.accumulate((len(part.text) + len(_BETWEEN_PARTS) for part in submission.parts), initial=0))


def _headline(found: Mapping[str, Any]) -> str:
    headline = wording.headline(found["is_watermarked"], found["too_short"])
    if found["revoked"]:
        return f"{headline}, but it has been revoked"
    return headline + " in what was read" * bool(found["notes"] and not (found["is_watermarked"] or found["too_short"]))


def _for_experts(
    found: Mapping[str, Any], analyses: Sequence[Analysis], submission: Submission, alpha: float
) -> list[str]:
    undone = wording.undone(found["repairs"])
    if not found["is_watermarked"]:
        return [wording.lack_of_evidence(found["num_scored_tokens"], found["too_short"]), undone]
    names = wording.key_names([found, *found["spans"]])
    flagged = [part.name for part, analysis in zip(submission.parts, analyses, strict=True) if analysis.is_watermarked]
    return [
        wording.ONLY_A_PASSAGE * (not any(analysis.whole.is_watermarked for analysis in analyses)),
        f"It was made with {names}." * bool(names),
        f"It was found in {', '.join(map(repr, flagged))}." * (len(analyses) > 1),
        wording.chance(found["log_p_value"], alpha),
        undone,
    ]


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
        (analyses,) = analysed([submission], keys)
        found = findings(analyses, submission, "expert" if "spans" in claims else "public")
        if found["is_watermarked"]:
            return receipts.revocation_in(found, since=" since the receipt was issued")
    return f"{receipts.MAY_BE_REVOKED} The service no longer finds the mark, so it cannot tell."

"""Verdicts in plain words, for the terminal, the HTML report and the service."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jinja2

from hf_watermark._util.redaction import one_line

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("hf_watermark.tools"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
# A passage of this share of a flagged text says nothing new.
_NEARLY_ALL = 0.75

NO_PROOF_OF_A_PERSON = (
    "Finding no mark does not show that a person wrote the text: it may come from another model or key, or have been "
    "reworded."
)
NO_PROOF_OF_WHO = "A mark shows that some of the text was generated with the key, but not who used it or why."
# The same two for the public, who know nothing of keys.
PLAIN_CAVEATS = (
    "Finding no mark does not show that a person wrote the text: it may be another model’s, or have been reworded.",
    "A mark points to the provider’s model, but does not show who used it or why.",
)
ONLY_A_PASSAGE = "A passage stands out, though the text as a whole does not."
_MEANING_OF_REVOKED = (
    "its secret is no longer safe, so anyone could have forged it. It counts only for a text that is known, by other "
    "evidence, to be older than the leak."
)
_DAMAGE = {
    "escapes": "the escapes of a JSON string",
    "stream": "the events of a streamed answer",
    "entities": "HTML entities",
    "mojibake": "characters garbled by a wrong encoding",
    "invisible": "hidden characters, which a reader cannot see",
    "forms": "ligatures or styled letters",
    "lookalikes": "look-alike letters from another alphabet",
    "spaces": "unusual or doubled spaces",
    "quoting": "the > of quoted mail",
    "gutter": "signs or numbers beside each line",
    "subtitles": "the numbers and times of subtitles",
    "markdown": "the loss of Markdown's marks",
    "wrapping": "wrapped lines",
    "typography": "typographic quotes, dashes or ellipses",
}


def render(template: str, **values: Any) -> str:
    """Fill in the template of a page. Every value is escaped."""
    return _TEMPLATES.get_template(template).render(**values)


def headline(is_found: bool, too_short: bool) -> str:
    if is_found:
        return "Watermark found"
    return "Too short to say" if too_short else "No watermark found"


def chance(log_p: float, alpha: float) -> str:
    """Explain a find."""
    return f"The chance that a text written without the key shows evidence this strong is {odds(log_p, alpha)}."


def lack_of_evidence(num_scored_tokens: int, too_short: bool) -> str:
    """Explain why nothing was found."""
    if too_short:
        return f"Only {num_scored_tokens} of its tokens (words or parts of words) could be scored. Try a longer text."
    return f"The {num_scored_tokens:,} tokens (words or parts of words) that were scored show too little evidence."


def bare_explanation(is_found: bool, too_short: bool) -> str:
    """Explain a verdict without figures."""
    if is_found:
        return "The text, or a passage in it, shows more evidence of the mark than chance would explain."
    return "Try a longer text." if too_short else "The text shows too little evidence of the mark."


def p_value(log_p: float, alpha: float) -> str:
    """Write a p-value from its logarithm, so that it is never 0, with enough digits to stay on its side of `alpha`."""
    if log_p <= -700:
        return f"1e{math.ceil(log_p / math.log(10))}"
    is_flagged = log_p <= math.log(alpha)
    # The exponential may itself round across the threshold.
    p = min(math.exp(log_p), alpha) if is_flagged else max(math.exp(log_p), math.nextafter(alpha, 1))
    return next(written for digits in range(2, 18) if (float(written := f"{p:.{digits}g}") <= alpha) == is_flagged)


def odds(log_p: float, alpha: float) -> str:
    """Write the p-value of a find as "about 1 in N", where 1 / N is at most `alpha` too."""
    if log_p < math.log(1e-9):
        return "less than 1 in a billion"
    rounded = (float(f"{math.exp(-log_p):.{digits}g}") for digits in range(2, 13))
    return f"about 1 in {next((count for count in rounded if 1 / count <= alpha), 1 / alpha):,.12g}"


def one_in(alpha: float) -> str:
    """Return the N of "at most 1 in N". Rounding it up would promise fewer false alarms than `alpha` does."""
    return f"{math.floor(round(1 / alpha, 6)):,}"


def sampling(settings: dict[str, object]) -> str:
    names = ("temperature", "top_k", "top_p", "near_ties", "cold_below", "grace_tokens")
    shown = (name for name in names if settings.get(name) or (name != "top_k" and settings.get(name) == 0))
    return ", ".join(f"{name} {settings[name]}" for name in shown)


def whose(finding: Mapping[str, Any]) -> str:
    """Return the words that name a keyring's key, if any is named."""
    if finding.get("name") is None:
        return ""
    return f" with the {'REVOKED ' * bool(finding.get('revoked'))}key {one_line(finding['name'])}"


def key_names(findings: Iterable[Mapping[str, Any]]) -> str:
    """List the keys that are named. Two entries of a keyring may derive the same name, so the entry is given too."""
    names = (
        finding["name"] + f" (entry {finding.get('entry')})" * (finding.get("entry") not in (None, finding["name"]))
        for finding in findings
        if finding.get("name") is not None
    )
    return one_line(" and ".join(f"the key {name}" for name in dict.fromkeys(names)))


def revoked(*findings: Mapping[str, Any], since: str = "") -> str:
    """Return a warning on those of the `findings` whose keys are revoked, or nothing. `since` says when they were."""
    leaked = [finding for finding in findings if finding.get("revoked")]
    if not leaked:
        return ""
    subject = f"The mark of {names}" if (names := key_names(leaked)) else "This mark"
    others = key_names(finding for finding in findings if not finding.get("revoked"))
    unaffected = f" The mark of {others} is not affected." if others else ""
    return f"{subject} has been revoked{since}: {_MEANING_OF_REVOKED}{unaffected}"


def undone(repairs: Iterable[str]) -> str:
    """Return a sentence on what was repaired, or nothing."""
    damage = [_DAMAGE[name] for name in dict.fromkeys(repairs)]
    return f"Undone before testing: {'; '.join(damage)}." if damage else ""


def detection(result: Mapping[str, Any], text: str, alpha: float, *, is_extracted: bool) -> str:
    """Return the verdict of a row of `detect`, and a line for each of its `passages`."""
    count, is_found, spans = result["num_scored_tokens"], result["is_watermarked"], result.get("passages", ())
    texts = f" in {result['num_texts']:,} texts" if result.get("num_texts", 1) > 1 else ""
    figures = f"(p = {p_value(result['log_p_value'], alpha)}, {count:,} tokens scored{texts})"
    verdict = headline(is_found, result["too_short"]) + whose(result)
    spans = [span for span in spans if len(spans) > 1 or span["end"] - span["start"] < _NEARLY_ALL * len(text)]
    return f"{verdict} {figures}" + _details(result, spans, alpha, text if is_extracted else None)


def passages(result: Mapping[str, Any], alpha: float) -> str:
    """Return the verdict of a search, and a line for each of its `spans`."""
    verdict = headline(result["is_watermarked"], result["too_short"])
    return verdict + _details(result, result["spans"], alpha, result.get("extracted_text"))


def _details(result: Mapping[str, Any], spans: Sequence[Mapping[str, Any]], alpha: float, extracted: str | None) -> str:
    lines = []
    for span in spans:
        figure = p_value(span["log_p_value"], alpha)
        lines.append(f"characters {span['start']} to {span['end']}{whose(span)} (p = {figure})")
        if extracted is not None:
            lines += [f"  | {line}" for line in extracted[span["start"] : span["end"]].strip().splitlines()]
    if spans and extracted is not None:
        lines.append("Offsets count in the extracted text, not in the file. `locate --json` or --html shows all of it.")
    lines.append(undone(name for part in (result, *spans) for name in part["repairs"]))
    lines.append(revoked(result, *spans))
    return "".join(f"\n  {line}" for line in lines if line)

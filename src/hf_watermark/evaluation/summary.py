"""A study's results in plain words, for the terminal and the top of the report. They claim only what was measured."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hf_watermark._util.escaping import one_line
from hf_watermark.evaluation.study import (
    FEWEST_PROMPTS,
    FOUND,
    MARKED,
    NOT_FOUND,
    NOT_MARKED,
    REFUSED,
    TARGET_SHARE,
    Share,
)
from hf_watermark.report import wording

Report = Mapping[str, Any]


def percent(share: float) -> str:
    """Never round to 0% or 100%, which would say none or all."""
    for digits in (0, 1, 2):
        if share in (0, 1) or 2 * 10**-digits <= 100 * share <= 100 - 10**-digits:
            return f"{share:.{digits}%}"
    return f"{100 * share:.2g}%" if share < 0.5 else "over 99.9%"


def in_words(report: Report) -> dict[str, Any]:
    """Return the `headline`, the `requirement`, any `warnings`, the other `findings`, and what was `not_tested`."""
    return {
        "headline": _headline(report),
        "requirement": _requirement(report),
        "warnings": list(_warnings(report)),
        "findings": [*_on_answers(report), *_on_bypasses(report), *_on_edits(report), *_on_false_alarms(report)],
        "not_tested": list(_not_tested(report)),
    }


def _headline(report: Report) -> str:
    found = report["found"]["all"]
    if report["result"] == FOUND:
        return f"The watermark was found in {percent(found['share'])} of the answers ({_of(found)})."
    if report["result"] == NOT_FOUND:
        return "The watermark was not found under this key."
    return "There is too little text to tell whether the answers carry the watermark."


def _requirement(report: Report) -> str | None:
    if (requirement := report["requirement"]) is None:
        return None
    long = f"answers of at least {report['record']['settings']['min_tokens']} tokens"
    asked = f"{100 * requirement['share']:g}% of the {long} must be found"
    asked += " at every temperature" * (report["record"]["source"] == "endpoint")
    sentences = [f"The requirement is {'met' if requirement['is_met'] else 'NOT met'}: {asked}."]
    for row in requirement["shortfalls"]:
        where = "" if row["temperature"] is None else f" at temperature {row['temperature']:g}"
        if row["prompts"] < FEWEST_PROMPTS:
            sentences.append(
                f"There are too few such answers{where}: they come from {_count(row['prompts'], 'prompt')}, and "
                f"{FEWEST_PROMPTS} are needed."
            )
        else:
            sentences.append(f"Only {_of(row)} were found{where}.")
    return " ".join(sentences)


def _warnings(report: Report) -> Iterator[str]:
    unmarked = [row["name"] for row in report["bypasses"] if row["outcome"] == NOT_MARKED]
    if unmarked and report["result"] == FOUND:
        yield f"A client can get round the watermark. It was not found in answers with: {_listed(unmarked)}."
    if revoked := [one_line(row["name"]) for row in report["found"]["by_key"] if row["revoked"]]:
        yield f"Some answers carry a revoked key, which anyone may know: {_listed(revoked[:5])}."


def _on_answers(report: Report) -> Iterator[str]:
    found, counts, min_tokens = report["found"], report["answers"], report["record"]["settings"]["min_tokens"]
    if report["result"] == NOT_FOUND:
        yield (
            f"Of {_count(counts['tested'], 'answer')}, no more were flagged than chance explains. They are unmarked, "
            "or marked under another key or other settings, or the detector has another tokenizer."
        )
    if report["result"] == FOUND:
        if not found["all"]["found"]:
            yield "No answer shows the watermark alone, but all of them together do."
        if (long := found["long"])["answers"]:
            yield f"Among answers of at least {min_tokens} tokens, it was found in {_share(long)}."
        if found["tokens_needed"]:
            share = f"{percent(TARGET_SHARE)} or more of all answers"
            yield f"From a length of {found['tokens_needed']} tokens, {share} are found."
        else:
            yield f"No length was shown to be enough for finding {percent(TARGET_SHARE)} of the answers."
    if missing := counts["refused"] + counts["failed"]:
        what = "record" if report["record"]["source"] == "logs" else "request"
        yield (
            f"{_count(missing, what).capitalize()} gave no answer to test. That counts neither as marked nor as "
            f"unmarked. The commonest cause: {one_line(counts['reasons'][0]['reason'])}"
        )


def _on_bypasses(report: Report) -> Iterator[str]:
    rows = report["bypasses"]
    if not rows or report["result"] != FOUND:
        return
    if settled := [row for row in rows if row["outcome"] in (MARKED, REFUSED)]:
        yield f"Of {len(rows)} ways round the watermark that were tried, {len(settled)} were refused or still marked."
    if undecided := [row["name"] for row in rows if row["outcome"] not in (MARKED, REFUSED, NOT_MARKED)]:
        yield f"These ways round it failed, or gave too little text to tell: {_listed(undecided)}."


def _on_edits(report: Report) -> Iterator[str]:
    rows = [row for row in report["edits"] if row["after"]["answers"] and row["before"]["found"]]
    if rows and report["result"] == FOUND:
        least, *_, most = sorted(rows * 2, key=lambda row: row["after"]["share"])
        low, high = (f"{percent(row['after']['share'])} ({row['edit']})" for row in (least, most))
        yield f"After edits, the share that was still found lay between {low} and {high}."


def _on_false_alarms(report: Report) -> Iterator[str]:
    real, random = report["false_alarms"]["real_key"], report["false_alarms"]["random_keys"]
    alpha = report["record"]["detector"]["alpha"]
    sentences = [f"The detector is set to flag at most 1 in {wording.one_in(alpha)} unmarked texts by mistake."]
    if real and real["answers"]:
        sentences.append(f"It flagged {_of(real)} unmarked texts that were supplied.")
    if random["tests"]:
        sentences.append(f"Under random keys, {random['found']:,} of {random['tests']:,} tests raised a false alarm.")
        sentences.append(f"That setting allows {alpha * random['tests']:,.4g} on average.")
    yield " ".join(sentences)


def _not_tested(report: Report) -> Iterator[str]:
    record, real_key = report["record"], report["false_alarms"]["real_key"]
    source, settings = record["source"], record["settings"]
    if source == "model":
        yield "Any deployment. The model ran locally, under throwaway keys. `hf-watermark audit` tests an endpoint."
    if source == "logs":
        yield "The endpoint. These answers came from files, so nothing shows who wrote them or how they were chosen."
        yield "Each temperature apart. Logged answers count as one group."
    else:
        temperatures = _listed([f"{temperature:g}" for temperature in settings["temperatures"]])
        yield f"Ordinary requests at other temperatures than {temperatures}. A low one, like 0.1, leaves little mark."
        yield f"Other requests than these, and answers of more than {settings['max_tokens']} tokens."
    if source == "endpoint":
        yield "Other times, models, customers and API keys. The requests may not have reached every replica."
        yield "Whether the endpoint applied a field that was sent. It may have ignored the field in silence."
    if report["bypasses"]:
        yield "Other ways round the watermark, such as biases, strict grammars or asking for a few tokens at a time."
    else:
        yield "Ways round the watermark that a client can send."
    rewritten = [row for row in report["edits"] if "left_out" in row]
    if not rewritten:
        yield "Paraphrase and translation, which usually remove most of the watermark."
    for row in rewritten:
        if not row["after"]["answers"]:
            yield f"Answers that were {row['edit']}. The rewriter gave no faithful rewrite."
    if not (real_key and real_key["answers"]):
        yield "False alarms on your own unmarked texts under the real key."
    yield "Edits by someone who knows the key or can query a detector, forgery, and the quality of the answers."


def _of(share: Share) -> str:
    return f"{share['found']:,} of {share['answers']:,}"


def _share(share: Share) -> str:
    low, high = percent(share["low"]), percent(share["high"])
    return f"{percent(share['share'])} ({_of(share)}). The true share is likely between {low} and {high}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

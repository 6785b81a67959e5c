"""The report of `audit` and `evaluate`: a study's results in plain words, as JSON and as a page.

The words claim only what was measured.
"""

import hashlib
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

from hf_watermark import __version__
from hf_watermark._util.redaction import one_line, printable
from hf_watermark._util.storing import write_whole
from hf_watermark.detection import DETECTION_VERSION
from hf_watermark.detection.key_set import KeyGroup, KeySet
from hf_watermark.migrations import rates_in_first_evaluation
from hf_watermark.settings import Width
from hf_watermark.tools import wording
from hf_watermark.tools.audit.study import (
    FEWEST_PROMPTS,
    FOUND,
    MARKED,
    NOT_FOUND,
    NOT_MARKED,
    REFUSED,
    TARGET_SHARE,
    WEAK,
    Share,
    Study,
)
from hf_watermark.tools.keyring_file import read_text
from hf_watermark.tools.wording import render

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
    weak = [row["name"] for row in report["bypasses"] if row["outcome"] == WEAK]
    if weak and report["result"] == FOUND:
        yield f"A client can weaken the watermark. Most long answers were missed with: {_listed(weak)}."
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
    if undecided := [row["name"] for row in rows if row["outcome"] not in (MARKED, WEAK, REFUSED, NOT_MARKED)]:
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
        yield f"Ordinary requests at other temperatures than {temperatures}. A low one may leave little mark."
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


FORMAT_VERSION = 1
# With one salt for all reports, a reader can see that two of them are about the same key.
_SALT = hashlib.sha256(b"hf-watermark/audit/1").digest()[:16]
_DETECTOR_SETTINGS = ("scheme", "format", "context_width", "rule", "delta", "repair", "model", "tokenizer")


def report_of(study: Study, results: Mapping[str, Any], source: str, **record: Any) -> dict[str, Any]:
    """`source` is endpoint, logs or model. The `record` has the `date` and the `settings`, and may add to the rest."""
    blank = dict.fromkeys(("endpoint", "model", "first_answer", "requests_sha256", "rewriter", "detector_digest"))
    keys = study.detectors[0]
    record = {"source": source, "version": __version__, **blank, "answered_as": [], **record}
    record["settings"] |= {"min_tokens": study.min_tokens}
    record["detector"] = _detector(keys)
    record["key_fingerprint"] = None if source == "model" else keys.secret.fingerprint(_SALT)
    report = {"format_version": FORMAT_VERSION, "record": record, **results}
    return report | {"summary": in_words(report)}


def page_of(
    report: Mapping[str, Any],
    *,
    with_plots: bool,
    signer: str | None = None,
    comparison: Mapping[str, Any] | None = None,
) -> bytes:
    """`signer` is the id of the key that will sign the page. `comparison` holds the results of a `Comparison`."""
    figures: dict[str, str] = {}
    if with_plots:
        from hf_watermark.tools.audit import plots

        drawn = plots.study_figures(report)
        if comparison is not None:
            drawn |= plots.comparison_figures(comparison)
        figures = {name: plots.data_uri(figure) for name, figure in drawn.items()}
    p_value = partial(wording.p_value, alpha=report["record"]["detector"]["alpha"])
    helpers = {"percent": percent, "p_value": p_value, "as_json": json.dumps}
    page = render("study.html", **report, **helpers, figures=figures, signer=signer, comparison=comparison)
    return printable(page).encode()


def _detector(keys: KeySet) -> dict[str, Any]:
    settings = []
    for group in keys.groups:
        identity = group.settings.identity()
        stated = {name: identity[name] for name in _DETECTOR_SETTINGS}
        stated["ignores_wording"] = bool(group.settings.ignore)
        settings += [stated] * (stated not in settings)
    return {"alpha": keys.alpha, "keys": keys.size, "detection_version": DETECTION_VERSION, "settings": settings}


def write_evaluation(output: Path, results: dict[str, Any], *, with_plots: bool) -> None:
    page = page_of(results["study"], with_plots=with_plots, comparison=results)
    _write(output, {"evaluation.json": as_json(results), "evaluation.html": page})


def write_simulation(output: Path, results: dict[str, Any], *, with_plots: bool) -> None:
    files = {"simulation.json": as_json(results)}
    if with_plots:
        from hf_watermark.tools.audit import plots

        for name, figure in plots.simulation_figures(results).items():
            figure.savefig(picture := io.BytesIO(), format="png")
            files[f"{name}.png"] = picture.getvalue()
    _write(output, files)


def as_json(results: dict[str, Any]) -> bytes:
    return (json.dumps(results, indent=1) + "\n").encode()


def _write(folder: Path, files: dict[str, bytes]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_whole({folder / name: content for name, content in files.items()})


def with_measured_rates(group: KeyGroup, path: Path) -> KeyGroup:
    """Return the detector with the error rates in an evaluation's JSON, if they were measured with its settings."""
    try:
        results = json.loads(read_text(path))
        run, scheme, rule = results["settings"], group.mark.scheme.name, str(group.settings.rule)
        measured = {"model": run["model"], "texts": run["texts"], "sampling": wording.sampling(run)}
        if results["format_version"] == 1:
            width, rates = run["context_widths"][0], rates_in_first_evaluation(results, scheme, rule)
        else:
            width, rates = _rates_in(results, scheme, rule, group.settings.watermark.context_width)
        of_evaluation = {"alpha": run["alpha"], "context_width": width}
    except (ValueError, LookupError, TypeError):
        raise ValueError(f"{path} is not the JSON that `hf-watermark evaluate` writes, or lacks this rule.") from None
    of_detector = group.settings.identity()
    for name, value in (of_evaluation | {"delta": None, "format": "native", "model": None}).items():
        if of_detector[name] != value:
            raise ValueError(f"{path} was measured with {name} {value}, and this detector has {of_detector[name]}.")
    return group.with_settings(measured=measured | rates)


def _rates_in(results: Report, scheme: str, rule: str, width: Width) -> tuple[Width, dict[str, Any]]:
    """Return the width that was measured, which is this one if possible, and its rates as a card takes them."""
    rows = [row for row in results["comparison"] if (row["watermark"], row["rule"]) == (scheme, rule)]
    row = next((row for row in rows if row["context_width"] == width), rows[0])
    found, rate = row["found"], itemgetter("share", "low", "high")
    natural = {"detected": rate(found["all"]), "median_length": found["median_tokens"], "share_cut": row["share_cut"]}
    return row["context_width"], {
        "natural": natural | {"limit": results["settings"]["max_tokens"]},
        "false_positives": rate(row["false_alarms"]["random_keys"]),
        "rows": [{"length": point["tokens"], "detected": rate(point)} for point in found["by_prefix"][0]["points"]],
    }

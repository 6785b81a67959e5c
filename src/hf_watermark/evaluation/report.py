"""The report of `audit` and `evaluate`: a study's results with a record of what was tested, as JSON and as a page."""

import hashlib
import json
from collections.abc import Mapping
from functools import partial
from typing import Any

from hf_watermark import __version__
from hf_watermark._util.escaping import printable, render
from hf_watermark.detection.key_set import KeySet
from hf_watermark.evaluation import summary
from hf_watermark.evaluation.study import Study
from hf_watermark.report import wording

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
    return report | {"summary": summary.in_words(report)}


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
        from hf_watermark.evaluation import plots

        drawn = plots.study_figures(report)
        if comparison is not None:
            drawn |= plots.comparison_figures(comparison, report["record"]["detector"]["settings"][0]["scheme"])
        figures = {name: plots.data_uri(figure) for name, figure in drawn.items()}
    p_value = partial(wording.p_value, alpha=report["record"]["detector"]["alpha"])
    helpers = {"percent": summary.percent, "p_value": p_value, "as_json": json.dumps}
    page = render("study.html", **report, **helpers, figures=figures, signer=signer, comparison=comparison)
    return printable(page).encode()


def _detector(keys: KeySet) -> dict[str, Any]:
    settings = []
    for group in keys.groups:
        identity = group.settings.identity()
        stated = {name: identity[name] for name in _DETECTOR_SETTINGS} | {"edition": group.settings.edition}
        stated["ignores_wording"] = bool(group.settings.ignore)
        settings += [stated] * (stated not in settings)
    return {"alpha": keys.alpha, "keys": keys.size, "settings": settings}

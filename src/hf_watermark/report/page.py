"""The HTML report on a few documents."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Literal, cast

import numpy as np

from hf_watermark._util.escaping import printable, render
from hf_watermark.detection.conclude import Evidence, Verdict
from hf_watermark.detection.key_set import KeySet
from hf_watermark.detection.results import Span
from hf_watermark.report import wording

_COARSE_BLOCK = 16
_MAX_BLOCKS = 5000
# The z-scores from which a block is shaded faint, clear and strong.
_SHADES = (1.5, 2.5, 3.5)
_CHART_WIDTH, _CHART_HEIGHT, _CHART_POINTS = 760, 160, 40


Shading = Literal["blocks", "tokens"]
Section = dict[str, Any]


def report_page(sections: Sequence[Section], shading: Shading) -> str:
    return render("report.html", documents=sections, per_token=shading == "tokens")


def section(name: str, text: str, verdict: Verdict, log_p: float, keys: KeySet, shading: Shading) -> Section:
    """Return what the page shows of one text, headed by the test whose log p-value is `log_p`."""
    evidence, spans, alpha = cast("Evidence", verdict.evidence), verdict.spans, keys.alpha
    count = len(evidence.scores)
    is_found = log_p <= math.log(alpha)
    block = 1 if shading == "tokens" else max(_COARSE_BLOCK, count // _MAX_BLOCKS)
    is_about_the_whole = log_p == verdict.whole.log_p_value
    headline = wording.headline(is_found, count) + printable(wording.whose(vars(verdict.whole)) * is_about_the_whole)
    revoked = wording.revoked(vars(verdict.whole), *map(vars, spans))
    return {
        "name": printable(name),
        "found": is_found,
        # A second test of the same text gets its own words, so that the verdict keeps its error rate.
        "headline": f"{headline} in the text as a whole, but see the passages" if spans and not is_found else headline,
        "explanation": f"{wording.explanation(is_found, count, wording.odds(log_p, alpha))} {revoked}".strip(),
        "undone": wording.undone(verdict.repairs),
        "spans": [
            vars(span)
            | {"key": printable(getattr(span, "name", "")) + " (revoked)" * getattr(span, "revoked", False)}
            | {"opening": _shown(text[span.start :][:50]), "chance": wording.odds(span.log_p_value, alpha)}
            for span in spans
        ],
        "num_keys": keys.size,
        "block": block,
        "pieces": _pieces(text, evidence, spans, block),
        "chart": _chart(evidence, len(text), alpha / keys.size) if count else None,
    }


def _pieces(text: str, evidence: Evidence, spans: list[Span], block: int) -> list[dict[str, Any]]:
    """Cut the text wherever its shade changes or a passage begins or ends."""
    count = len(evidence.scores)
    # The last block takes the remainder, so that no block is small enough to show single tokens.
    starts = np.arange(count // block) * block
    edges, shades = np.zeros(0, int), np.zeros(1, int)
    if len(starts):
        edges = np.append(evidence.offsets[starts, 0], evidence.offsets[-1, 1])
        shades = np.pad(np.digitize(evidence.z_scores(starts), _SHADES), 1)
    span_edges = np.array([(span.start, span.end) for span in spans], int).ravel()
    cuts = np.unique(np.concatenate([[0, len(text)], edges, span_edges])).astype(int)
    shade_at = shades[np.searchsorted(edges, cuts, side="right")]
    in_span = np.searchsorted(span_edges, cuts, side="right") % 2
    return [
        {"text": _shown(text[start:end]), "shade": shade_at[index], "in_span": in_span[index]}
        for index, (start, end) in enumerate(itertools.pairwise(cuts))
    ]


def _chart(evidence: Evidence, characters: int, alpha: float) -> dict[str, Any]:
    count = len(evidence.scores)
    points = min(max(count // _COARSE_BLOCK, 1), _CHART_POINTS)
    ends = np.arange(1, points + 1) * count // points
    surprise = np.append(0, -evidence.log_p_so_far(ends))
    top = 1.05 * max(surprise.max(), -2 * math.log(alpha))
    xs = np.append(0, evidence.offsets[ends - 1, 1]) / characters * _CHART_WIDTH
    ys = _CHART_HEIGHT * (1 - surprise / top)
    return {
        "points": " ".join(f"{x:.0f},{y:.0f}" for x, y in zip(xs, ys, strict=True)),
        "threshold": round(_CHART_HEIGHT * (1 + math.log(alpha) / top)),
    }


def _shown(text: str) -> str:
    return printable(text.replace("\r\n", "\n").replace("\r", "\n"))

"""The HTML report: an overview of all inputs, and the texts of as many as a browser can show."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from typing import Any, cast

import numpy as np

from hf_watermark._util.redaction import printable, redacted
from hf_watermark.detection.conclude import Evidence, Verdict
from hf_watermark.detection.key_set import KeySet
from hf_watermark.detection.results import Span
from hf_watermark.tools import wording
from hf_watermark.tools.readers.records import Record
from hf_watermark.tools.wording import render

_COARSE_BLOCK = 16
_MAX_BLOCKS = 5000
# The z-scores from which a block is shaded faint, clear and strong.
_SHADES = (1.5, 2.5, 3.5)
_CHART_WIDTH, _CHART_HEIGHT, _CHART_POINTS = 760, 160, 40
# For each outcome, so that many inputs of one never crowd out those of another.
_MAX_ROWS = 5000
# For the flagged texts, and again for the others.
_MAX_TEXTS, _MAX_CHARACTERS, _MAX_PIECES = 300, 2_000_000, 100_000

# In the order of the table: first what the reader must act on.
OUTCOMES = FOUND, NOT_READ, TOO_SHORT, NOT_FOUND = "found", "not read", "too short", "not found"


@dataclass(frozen=True)
class Section:
    """One input. The table shows its `outcome`, `remark` and `warnings`, and `details` fill the part with its text."""

    name: str
    outcome: str
    remark: str
    warnings: Sequence[str]
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def is_flagged(self) -> bool:
        return self.outcome == FOUND


class Report:
    """Counts any number of inputs, and keeps only what the page will show. `per_token` shades single tokens."""

    def __init__(self, keys: KeySet, *, per_token: bool) -> None:
        self._keys, self._per_token = keys, per_token
        self._counts = dict.fromkeys(OUTCOMES, 0)
        self._rows: dict[str, list[Section]] = {outcome: [] for outcome in OUTCOMES}
        self._shown = {is_flagged: Counter[str]() for is_flagged in (True, False)}

    def section(self, record: Record, verdict: Verdict, log_p: float, whole_share: float) -> Section:
        """Return a text's section, headed by the test whose log p-value is `log_p`. The whole had that share of α."""
        evidence, spans, alpha = cast("Evidence", verdict.evidence), verdict.spans, self._keys.alpha
        text = redacted(record.text, any_key=True)  # Before it is cut into pieces, in which no key could be seen.
        count, is_found = len(evidence.scores), log_p <= math.log(alpha)
        findings, headline = [vars(verdict.whole), *map(vars, spans)], wording.headline(is_found, verdict.too_short)
        if is_found:
            outcome = FOUND
            names, revoked = printable(wording.key_names(findings)), printable(wording.revoked(*findings))
            remark = f"The chance of a false find this strong is {wording.odds(log_p, alpha)}."
            remark += f" It holds the mark of {names}." * bool(names)
            explanation = remark if verdict.whole.is_watermarked else f"{wording.ONLY_A_PASSAGE} {remark}"
        else:
            outcome, remark, revoked = TOO_SHORT if verdict.too_short else NOT_FOUND, "", ""
            explanation = wording.lack_of_evidence(count, verdict.too_short)
        notes = _notes(record)
        section = Section(printable(str(record.id)), outcome, remark, [revoked] * bool(revoked) + notes)
        if not self._has_room_for(section):
            return section
        block = 1 if self._per_token else max(_COARSE_BLOCK, count // _MAX_BLOCKS)
        alpha_of_whole = alpha * whole_share / self._keys.size
        details = {
            "headline": headline,
            "explanation": explanation,
            "revoked": revoked,
            "undone": wording.undone(verdict.repairs),
            "notes": notes,
            "is_extracted": record.is_extracted,
            "spans": [_passage(span, text, alpha) for span in spans],
            "characters": len(text),
            "block": block,
            "pieces": _pieces(text, evidence, spans, block),
            "chart": _chart(evidence, len(text), alpha_of_whole, verdict.whole.is_watermarked) if count else None,
        }
        return replace(section, details=details)

    def add_unread(self, record: Record) -> None:
        remark = printable(f"It was not checked: {record.error}")
        self.add(Section(printable(record.place), NOT_READ, remark, _notes(record)))

    def add(self, section: Section) -> None:
        self._counts[section.outcome] += 1
        if self._counts[section.outcome] > _MAX_ROWS:
            return
        # Other threads and processes make sections ahead of this one, when the page may still have had room.
        if not self._has_room_for(section):
            section = replace(section, details={})
        elif details := section.details:
            sizes = {"texts": 1, "characters": details["characters"], "pieces": len(details["pieces"])}
            self._shown[section.is_flagged].update(sizes)
        self._rows[section.outcome].append(section)

    def _has_room_for(self, section: Section) -> bool:
        shown = self._shown[section.is_flagged]
        return shown["texts"] < _MAX_TEXTS and shown["characters"] < _MAX_CHARACTERS and shown["pieces"] < _MAX_PIECES

    def page(self, remarks: Sequence[str]) -> str:
        """`remarks` say how far the counts can be trusted."""
        rows = [section for outcome in OUTCOMES for section in self._rows[outcome]]
        without_text = [section for section in rows if not section.details and section.outcome != NOT_READ]
        return render(
            "report.html",
            rows=rows,
            counts=self._counts,
            unlisted={outcome: count - _MAX_ROWS for outcome, count in self._counts.items() if count > _MAX_ROWS},
            without_text=Counter(section.is_flagged for section in without_text),
            remarks=remarks,
            date=datetime.now(timezone.utc),
            one_in=wording.one_in(self._keys.alpha),
            num_keys=self._keys.size,
            per_token=self._per_token,
        )


def _notes(record: Record) -> list[str]:
    return [printable(note.text) for note in record.notes]


def _passage(span: Span, text: str, alpha: float) -> dict[str, Any]:
    return {
        "start": span.start,
        "end": span.end,
        "whose": printable(wording.whose(vars(span))),
        "opening": _shown(text[span.start : span.start + 50]),
        "chance": wording.odds(span.log_p_value, alpha),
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


def _chart(evidence: Evidence, characters: int, alpha: float, is_flagged: bool) -> dict[str, Any]:
    count = len(evidence.scores)
    points = min(max(count // _COARSE_BLOCK, 1), _CHART_POINTS)
    ends = np.arange(1, points + 1) * count // points
    surprise = np.append(0, -evidence.log_p_so_far(ends))
    # Repairs raise the threshold by an amount that the evidence does not hold. The line must not belie the verdict.
    threshold = -math.log(alpha) if is_flagged else max(-math.log(alpha), 1.05 * surprise[-1])
    top = 1.05 * max(surprise.max(), 2 * threshold)
    xs = np.append(0, evidence.offsets[ends - 1, 1]) / characters * _CHART_WIDTH
    ys = _CHART_HEIGHT * (1 - surprise / top)
    return {
        "width": _CHART_WIDTH,
        "height": _CHART_HEIGHT,
        "points": " ".join(f"{x:.0f},{y:.0f}" for x, y in zip(xs, ys, strict=True)),
        "threshold": round(_CHART_HEIGHT * (1 - threshold / top)),
    }


def _shown(text: str) -> str:
    return printable(text.replace("\r\n", "\n").replace("\r", "\n"))

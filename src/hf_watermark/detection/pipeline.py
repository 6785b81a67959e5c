"""The one way from texts, or ids, to verdicts. Callers differ only in the shares of α that they give each test."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from hf_watermark._util.batching import slices_of
from hf_watermark._util.tensors import CACHE_BLOCK
from hf_watermark.chat.conversation import Prompt, has_logs
from hf_watermark.detection.conclude import Finding, TestPlan, Verdict, conclude, verdict
from hf_watermark.detection.key_set import KeyGroup, KeySet
from hf_watermark.detection.positions import with_short_memory
from hf_watermark.detection.predictor import Predictions
from hf_watermark.detection.read import Row, read
from hf_watermark.detection.results import Analysis, BatchDetection, Detection, Span
from hf_watermark.detection.scan import scan
from hf_watermark.detection.search import Search
from hf_watermark.detection.select_terms import Terms, select_terms

Prompts = Sequence[Prompt]
# The shares of α for the whole text and for its passages. With none for passages, they are not searched for.
Shares = tuple[float, float]
WHOLE = (1, 0)
# Most marked texts are marked all through, and a passage seldom has only just enough evidence.
COMBINED = (0.9, 0.1)
# The whole's sum costs nothing more, so `locate` runs both tests at α and looks only at its own.
PASSAGES = (1, 1)

# The search for pasted answers remembers this many scored tokens. In a row up to this length, it would gain little.
_MEMORY, _LONG_ROW = 256, 1024


def verdicts(
    keys: KeySet, texts: Sequence[str], prompts: Prompts, shares: Shares, *, with_evidence: bool = False
) -> list[Verdict]:
    """Return each text's verdict, with its scores token by token if a report needs them."""
    pieces = slices_of(texts)
    return [one for some in pieces for one in _verdicts(keys, texts[some], prompts[some], shares, with_evidence)]


def _verdicts(
    keys: KeySet, texts: Sequence[str], prompts: Prompts, shares: Shares, with_evidence: bool
) -> list[Verdict]:
    findings: list[list[Finding]] = [[] for _ in texts]
    for groups in keys.by_tokenisation:
        first, searches = groups[0][1].settings, shares[1] > 0
        for rows, ids, mask in read(texts, first, with_offsets=searches or with_evidence or has_logs(prompts)):
            of_rows = [row.placed(prompts[row.text]) for row in rows] if keys.has_model else []
            predictions: dict[object, Predictions] = {}
            for order, group in groups:
                plan = TestPlan(settings := group.settings, group.key_names, order, keys.size, keys.alpha, *shares)
                terms = select_terms(settings, ids.to(settings.device), mask, of_rows, predictions)
                for finding in _findings(rows, terms, group, plan, with_evidence=with_evidence):
                    findings[finding.text].append(finding)
            del rows, ids, terms  # The next row may be long too, and needs the memory.
    return list(map(verdict, findings))


def _findings(rows: list[Row], terms: Terms, group: KeyGroup, plan: TestPlan, *, with_evidence: bool) -> list[Finding]:
    """With adaptive contexts, a long row is searched twice: as one answer, and for answers pasted into other text."""

    def tested(rows: list[Row], terms: Terms, longest_window: float = math.inf) -> Iterator[Finding]:
        search = None
        if plan.passages_share > 0:
            search = Search(plan.settings.test, terms, plan.alpha * plan.search_shares(rows), longest_window)
        return conclude(rows, terms, scan(terms, group, search, keeps_scores=with_evidence), plan)

    searches_twice = plan.passages_share > 0 and plan.settings.watermark.is_adaptive
    long_rows = [number for number, row in enumerate(rows) if searches_twice and len(row.tokens.ids) > _LONG_ROW]
    if not long_rows:
        return list(tested(rows, terms))
    rows = [row._replace(search_share=0.5) if len(row.tokens.ids) > _LONG_ROW else row for row in rows]
    of_long = terms.of_rows(long_rows)
    ids = of_long.tokens if of_long.estimated is None else of_long.tokens[..., 0]
    of_long = of_long._replace(positions=with_short_memory(of_long.positions, ids, _MEMORY))
    pasted = tested([rows[number] for number in long_rows], of_long, _MEMORY)
    # These contexts repeat over a whole row, so only their passages have valid p-values.
    return [*tested(rows, terms), *(finding for finding in pasted if isinstance(finding.result, Span))]


def detections(keys: KeySet, texts: Sequence[str], prompts: Prompts) -> list[Detection]:
    """Test each text as a whole, and search for no passage."""
    return [text_verdict.whole for text_verdict in verdicts(keys, texts, prompts, WHOLE)]


def analyses(keys: KeySet, texts: Sequence[str], prompts: Prompts, share: float = 1) -> list[Analysis]:
    """Each text has this `share` of α, and its p-values are divided by it."""
    shares = share * COMBINED[0], share * COMBINED[1]
    pairs = zip(verdicts(keys, texts, prompts, shares), texts, strict=True)
    return [text_verdict.analysis(shares[0], len(text)) for text_verdict, text in pairs]


def detect_ids(group: KeyGroup, ids: Tensor, mask: Tensor | None, device: torch.device) -> BatchDetection:
    """Test rows of ids where they are, and return tensors on `device`. Ids have one variant, and a detector one key."""
    settings, parts = group.settings, []
    in_one_piece = not ids.is_cpu and settings.helper is None
    step = max(len(ids) if in_one_piece else CACHE_BLOCK // max(ids.shape[1], 1), 1)
    for start in range(0, max(len(ids), 1), step):
        some_ids, own_mask = ids[start : start + step], None if mask is None else mask[start : start + step]
        terms = select_terms(settings, some_ids, own_mask, [None] * len(some_ids), {})
        counts = terms.counts(settings.test.num_classes)
        num_summed = counts[:, 0] if terms.classes is None else terms.positions.summed.sum(-1)
        parts.append((scan(terms, group).sums, counts, num_summed))
    sums, counts, num_summed = map(torch.cat, zip(*parts, strict=True))
    tests = settings.test.conclude(sums, counts, device)
    flagged = tests.log_p_value <= math.log(settings.alpha)
    return BatchDetection(flagged, tests.p_value, tests.log_p_value, tests.score, num_summed.long().to(device))

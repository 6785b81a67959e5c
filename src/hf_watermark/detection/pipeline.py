"""The one way from texts, or ids, to verdicts. Callers differ only in the shares of α that they give each test."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import CACHE_BLOCK
from hf_watermark.chat.conversation import Prompt, has_logs
from hf_watermark.detection.conclude import Finding, TestPlan, Verdict, conclude, verdict
from hf_watermark.detection.key_set import KeyGroup, KeySet
from hf_watermark.detection.positions import PositionFinder, with_short_memory
from hf_watermark.detection.predictor import Predictions
from hf_watermark.detection.read import Row, read
from hf_watermark.detection.results import Analysis, BatchDetection, Detection, Span
from hf_watermark.detection.scan import scan
from hf_watermark.detection.search import Search
from hf_watermark.detection.select_terms import Terms, select_terms
from hf_watermark.detection.text.variants import Variant

Prompts = Sequence[Prompt]
# The shares of α for the whole text and for its passages. With none for passages, they are not searched for.
Shares = tuple[float, float]
# The whole's sum costs nothing more, so `locate` runs both tests at α and looks only at its own.
WHOLE, SEPARATE, COMBINED = (1, 0), (1, 1), (0.5, 0.5)

# The search for pasted answers remembers this many scored tokens. In a row up to this length, it would gain little.
_MEMORY, _LONG_ROW = 256, 1024

_Columns = tuple[Any, ...]


def verdicts(
    keys: KeySet, texts: Sequence[str], prompts: Prompts, shares: Shares, *, with_evidence: bool = False
) -> list[Verdict]:
    """Return each text's verdict, with its scores token by token if a report needs them."""
    findings: list[list[Finding]] = [[] for _ in texts]
    for groups in keys.by_tokenisation if texts else ():
        first, searches = groups[0][1].settings, shares[1] > 0
        for rows, ids, mask in read(texts, first, with_offsets=searches or has_logs(prompts)):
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


def analyses(keys: KeySet, texts: Sequence[str], prompts: Prompts) -> list[Analysis]:
    pairs = zip(verdicts(keys, texts, prompts, COMBINED), texts, strict=True)
    return [text_verdict.analysis(COMBINED[0], len(text)) for text_verdict, text in pairs]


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


class _JointVariant(NamedTuple):
    """A variant of the group: the `numbers` of its texts' variants, and their repairs with its own weight."""

    numbers: list[int]
    variant: Variant


def together(keys: KeySet, texts: Sequence[str], prompts: Sequence[Prompt]) -> Detection:
    """Return one verdict on many texts. Each text's terms are selected alone, and all are then scanned as one row."""
    texts, prompts = (texts, prompts) if texts else ([""], [None])
    findings: list[Finding] = []
    for groups in keys.by_tokenisation:
        rows: dict[int, Row] = {}
        selected: dict[tuple[int, int, int], _Columns] = {}
        for batch, ids, mask in read(texts, groups[0][1].settings, with_offsets=has_logs(prompts)):
            rows |= {row.text: row for row in batch}
            of_rows = [row.placed(prompts[row.text]) for row in batch]
            predictions: dict[object, Predictions] = {}
            for order, group in groups:
                terms = select_terms(group.settings, ids.to(group.settings.device), mask, of_rows, predictions)
                selected.update(
                    zip([(order, row.text, row.number) for row in batch], _summed_by_row(terms), strict=True)
                )
        joint = _joint_variants([rows[text].variants for text in range(len(texts))])
        for (order, group), (number, joint_variant) in itertools.product(groups, enumerate(joint)):
            parts = [selected[order, text, variant_number] for text, variant_number in enumerate(joint_variant.numbers)]
            terms = _joined(parts, group.settings.find_positions)
            row = rows[0]._replace(variants=[other.variant for other in joint], number=number)
            plan = TestPlan(group.settings, group.key_names, order, keys.size, keys.alpha, 1, 0)
            findings += conclude([row], terms, scan(terms, group), plan)
    return verdict(findings).whole


def _joint_variants(variants: list[list[Variant]]) -> list[_JointVariant]:
    """Lay each text's weights along [0, 1], the largest first. Each stretch between their ends is a joint variant.

    So the weights sum to 1, and a group of one text has that text's variants. All combinations would be too many.
    """
    weights = [np.array([variant.weight for variant in of_text]) for of_text in variants]
    orders = [np.argsort(-of_text, kind="stable").tolist() for of_text in weights]
    ends = [np.cumsum(np.take(of_text, order)) for of_text, order in zip(weights, orders, strict=True)]
    joint = []
    for low, high in itertools.pairwise([0.0, *np.unique(np.concatenate(ends).round(12)).tolist()]):
        numbers = [order[of_text.searchsorted((low + high) / 2)] for order, of_text in zip(orders, ends, strict=True)]
        chosen = [of_text[number] for of_text, number in zip(variants, numbers, strict=True)]
        repairs = dict.fromkeys(name for variant in chosen for name in variant.repairs)
        joint.append(_JointVariant(numbers, replace(variants[0][0], weight=high - low, repairs=tuple(repairs))))
    return sorted(joint, key=attrgetter("numbers"))


def _summed_by_row(terms: Terms) -> list[_Columns]:
    """Return the contexts of each row's summed terms, and then the other fields that `Terms` has for them."""
    summed = terms.positions.summed
    sizes, fields = summed.sum(-1).tolist(), (terms.positions.contexts, *terms[1:])
    columns = [[None] * len(sizes) if column is None else column[summed].split(sizes) for column in fields]
    return list(zip(*columns, strict=True))


def _joined(texts: list[_Columns], finder: PositionFinder) -> Terms:
    """Return one row of all the terms, in which a context counts only where it first occurs."""
    # A text with no token has no classes either.
    columns = zip(*([text_columns for text_columns in texts if len(text_columns[0])] or texts[:1]), strict=True)
    joined: list[Any] = [None if parts[0] is None else torch.cat(parts)[None] for parts in columns]
    contexts, tokens, estimated, classes = joined
    positions = finder.without_repeats(contexts, tokens)
    if classes is not None:
        classes.masked_fill_(~positions.scored[..., None], -1)
    return Terms(positions, tokens, estimated, classes)

"""The one way from texts, or ids, to verdicts. Callers differ only in the shares of α that they give each test.

For one verdict on many texts, each text's terms are selected alone, and all are then scanned as one row.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import CACHE_BLOCK, Array
from hf_watermark.detection import slices_of
from hf_watermark.detection.conclude import Finding, TestPlan, Verdict, conclude, verdict
from hf_watermark.detection.conversation import Prompt, has_logs
from hf_watermark.detection.helper_model import Predictions
from hf_watermark.detection.key_set import KeyGroup, KeySet
from hf_watermark.detection.positions import PositionFinder, with_short_memory
from hf_watermark.detection.read import Row, read
from hf_watermark.detection.results import Analysis, BatchDetection, Detection, Span
from hf_watermark.detection.scan import scan
from hf_watermark.detection.search import Search
from hf_watermark.detection.select_terms import Terms, select_terms
from hf_watermark.detection.text.rewriting import Rewritten
from hf_watermark.detection.text.splitters import Tokens
from hf_watermark.detection.text.variants import Variant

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
# So many ids keep an accelerator busy for longer than its launches take, and need about 1 GiB there.
_IDS_ON_DEVICE = 2**23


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
    size = _IDS_ON_DEVICE if not ids.is_cpu and settings.helper is None else CACHE_BLOCK
    step = max(size // max(ids.shape[1], 1), 1)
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


# The weight and the repairs of each of a text's variants. Most texts of a group have the same.
_Pattern = tuple[tuple[float, tuple[str, ...]], ...]


class _Selected(NamedTuple):
    """The summed terms of a batch, row after row. A group may have millions, so their integers have 32 bits.

    Attributes:
        texts: `(rows,)`, the number of each row's text, as `variants` has that of its variant.
        sizes: `(rows,)`, how many terms each row has.
        columns: the terms' contexts, and then the other fields that `Terms` has for them.
    """

    texts: Array
    variants: Array
    sizes: Array
    columns: list[Any]


class _JointVariant(NamedTuple):
    """A variant of the group, and the `numbers` of the variants that the texts of each pattern give to it."""

    numbers: list[int]
    variant: Variant


def together(keys: KeySet, texts: Sequence[str], prompts: Sequence[Prompt]) -> Verdict:
    texts, prompts = (texts, prompts) if texts else ([""], [None])
    return verdict([f for groups in keys.by_tokenisation for f in _joint_findings(keys, groups, texts, prompts)])


def _joint_findings(
    keys: KeySet, groups: Sequence[tuple[int, KeyGroup]], texts: Sequence[str], prompts: Sequence[Prompt]
) -> Iterator[Finding]:
    selected: dict[int, list[_Selected]] = {order: [] for order, _ in groups}
    patterns: dict[_Pattern, int] = {}
    pattern_of_text = np.zeros(len(texts), int)
    for piece in slices_of(texts):
        some, variants = range(len(texts))[piece], dict[int, list[Variant]]()
        for rows, ids, mask in read(texts[piece], groups[0][1].settings, with_offsets=has_logs(prompts[piece])):
            variants |= {some[row.text]: row.variants for row in rows}
            of_rows = [row.placed(prompts[some[row.text]]) for row in rows]
            predictions: dict[object, Predictions] = {}
            for order, group in groups:
                terms = select_terms(group.settings, ids.to(group.settings.device), mask, of_rows, predictions)
                selected[order].append(_selected(rows, some[0], terms))
        for text in some:
            pattern = tuple((variant.weight, variant.repairs) for variant in variants[text])
            pattern_of_text[text] = patterns.setdefault(pattern, len(patterns))

    joint = _joint_variants(list(patterns))
    for (order, group), (number, joint_variant) in itertools.product(groups, enumerate(joint)):
        terms = _joined(selected[order], np.take(joint_variant.numbers, pattern_of_text), group.settings.find_positions)
        row = Row(0, [other.variant for other in joint], number, Tokens([], np.asarray))
        plan = TestPlan(group.settings, group.key_names, order, keys.size, keys.alpha, 1, 0)
        yield from conclude([row], terms, scan(terms, group), plan)
        del terms  # The next variant needs the memory.


def _selected(rows: list[Row], first_text: int, terms: Terms) -> _Selected:
    summed = terms.positions.summed
    columns = [None if column is None else column[summed] for column in (terms.positions.contexts, *terms[1:])]
    narrow = [column if column is None or column.is_floating_point() else column.int() for column in columns]
    texts, variants = np.array([(first_text + row.text, row.number) for row in rows]).T
    return _Selected(texts, variants, summed.sum(-1).numpy(force=True), narrow)


def _joint_variants(patterns: list[_Pattern]) -> list[_JointVariant]:
    """Lay each text's weights along [0, 1], the largest first. Each stretch between their ends is a joint variant.

    So the weights sum to 1, and a group of one text has that text's variants. All combinations would be too many.
    """
    weights = [np.array([weight for weight, _ in pattern]) for pattern in patterns]
    orders = [np.argsort(-of_text, kind="stable").tolist() for of_text in weights]
    ends = [np.cumsum(np.take(of_text, order)) for of_text, order in zip(weights, orders, strict=True)]
    joint = []
    for low, high in itertools.pairwise([0.0, *np.unique(np.concatenate(ends).round(12)).tolist()]):
        numbers = [order[of_text.searchsorted((low + high) / 2)] for order, of_text in zip(orders, ends, strict=True)]
        names = (name for pattern, number in zip(patterns, numbers, strict=True) for name in pattern[number][1])
        joint.append(_JointVariant(numbers, Variant(Rewritten(""), high - low, tuple(dict.fromkeys(names)))))
    return sorted(joint, key=attrgetter("numbers"))


def _joined(batches: list[_Selected], chosen: Array, finder: PositionFinder) -> Terms:
    """Return one row of the `chosen` variant `(texts,)` of each text. A context counts only where it first occurs."""
    sizes = np.zeros(len(chosen), int)
    for batch in batches:
        is_chosen = batch.variants == chosen[batch.texts]
        sizes[batch.texts[is_chosen]] = batch.sizes[is_chosen]
    # A batch with no token has no classes either.
    batches = [batch for batch in batches if batch.sizes.any()] or batches[:1]
    starts, total = sizes.cumsum() - sizes, int(sizes.sum())
    joined: list[Any] = [None if c is None else c.new_empty(1, total, *c.shape[1:]) for c in batches[0].columns]
    for batch in batches:
        sources = np.flatnonzero((batch.variants == chosen[batch.texts]).repeat(batch.sizes))
        shifts = (starts[batch.texts] - batch.sizes.cumsum() + batch.sizes).repeat(batch.sizes)
        for whole, column in zip(joined, batch.columns, strict=True):
            if column is not None:
                whole[0, sources + shifts[sources]] = column[sources]
    contexts, tokens, estimated, classes = joined
    positions = finder.without_repeats(contexts, tokens)
    if classes is not None:
        classes.masked_fill_(~positions.scored[..., None], -1)
    return Terms(positions, tokens, estimated, classes)

"""The one way from texts, or ids, to verdicts. Callers differ only in the shares of α that they give each test."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hf_watermark._util.devices import CACHE_BLOCK, result_on
from hf_watermark.detection.conclude import Finding, Levels, Verdict, conclude, verdict
from hf_watermark.detection.helper.predictor import Predictions
from hf_watermark.detection.key_set import KeyGroup, KeySet
from hf_watermark.detection.read import read
from hf_watermark.detection.results import Analysis, BatchDetection
from hf_watermark.detection.scan import scan
from hf_watermark.detection.search import Search
from hf_watermark.detection.select_terms import select_terms

_CPU = torch.device("cpu")

Prompts = Sequence[str | None]


class Shares(NamedTuple):
    """The shares of α for the whole text and for its passages. With none for passages, they are not searched for."""

    whole: float
    passages: float


# The whole's sum costs nothing more, so `locate` runs both tests at α and looks only at its own.
WHOLE, SEPARATE, COMBINED = Shares(1, 0), Shares(1, 1), Shares(0.5, 0.5)


def verdicts(
    keys: KeySet, texts: Sequence[str], prompts: Prompts, shares: Shares, *, with_evidence: bool = False
) -> list[Verdict]:
    """Return each text's verdict, with its scores token by token if a report needs them."""
    levels = Levels(keys.alpha, keys.size, *shares)
    findings: list[list[Finding]] = [[] for _ in texts]
    numbered = enumerate(keys.groups if texts else ())
    for _, alike in itertools.groupby(numbered, lambda pair: (id(pair[1].settings.tokenizer), pair[1].settings.repair)):
        groups = dict(alike)
        first = next(iter(groups.values())).settings
        for rows, ids, mask in read(texts, first.splitter, repair=first.repair, with_offsets=bool(shares.passages)):
            of_rows = [prompts[row.text] for row in rows]
            predictions: dict[object, Predictions] = {}
            for order, group in groups.items():
                settings, search = group.settings, None
                terms = select_terms(
                    settings, ids.to(settings.device) if settings.device != _CPU else ids, mask, of_rows, predictions
                )
                if shares.passages:
                    search = Search(settings.test, terms, keys.alpha * levels.of_search(rows))
                found = scan(terms, group, search, keeps_scores=with_evidence)
                for finding in conclude(rows, terms, found, settings, group.names, levels, order):
                    findings[finding.text].append(finding)
            del rows, ids, terms, search, found  # The next row may be long too, and needs the memory.
    return list(map(verdict, findings))


def analyses(keys: KeySet, texts: Sequence[str], prompts: Prompts) -> list[Analysis]:
    pairs = zip(verdicts(keys, texts, prompts, COMBINED), texts, strict=True)
    return [found.analysis(COMBINED.whole, len(text)) for found, text in pairs]


def detect_ids(group: KeyGroup, ids: Tensor, mask: Tensor | None, device: torch.device) -> BatchDetection:
    """Test rows of ids where they are, and return tensors on `device`. Ids have one reading, and a detector one key."""
    settings, parts = group.settings, []
    in_one_piece = not ids.is_cpu and settings.helper is None
    step = max(len(ids) if in_one_piece else CACHE_BLOCK // max(ids.shape[1], 1), 1)
    for start in range(0, max(len(ids), 1), step):
        some = ids[start : start + step]
        terms = select_terms(
            settings, some, None if mask is None else mask[start : start + step], [None] * len(some), {}
        )
        counts = terms.counts(settings.test.num_classes)
        num_summed = counts[:, 0] if terms.classes is None else terms.positions.summed.sum(-1)
        parts.append((scan(terms, group).sums, counts, num_summed))
    sums, counts, num_summed = map(torch.cat, zip(*parts, strict=True))
    tests = settings.test.conclude(sums, counts, device)
    flagged = tests.log_p_value <= math.log(settings.alpha)
    return BatchDetection(flagged, tests.p_value, tests.log_p_value, tests.score, result_on(device, num_summed.long()))

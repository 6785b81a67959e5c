"""What a `Keyring` wraps: one verdict over many keys.

Each of K keys is tested at α / K. A key that did not mark a text has a valid p-value whoever else did, so the chance
of naming any such key is at most α.
"""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.digests import digest
from hf_watermark._util.validation import fraction
from hf_watermark.detection.assisted.reader import Reading
from hf_watermark.detection.batches import padded_batches
from hf_watermark.detection.examiner import Examiner
from hf_watermark.detection.families import Family
from hf_watermark.detection.kinship import merged
from hf_watermark.detection.passages import PassageSearch
from hf_watermark.detection.results import Detection, NamedDetection, NamedSpan
from hf_watermark.detection.scorer import Prepared
from hf_watermark.detection.text.tokenising import Placed, Tokenised
from hf_watermark.detection.verdicts import Examination, corrected, over_readings, strongest
from hf_watermark.formats.native import NativeFormat
from hf_watermark.keys import Secret, check_native_key, derived_key

# Each key takes about 1.5 KiB once it has been used.
MAX_KEYS = 1_000_000
_IDS_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False, repr=False)
class Ring:
    """The families of one entry in `fronts` read and tokenise alike. It never changes, so threads may share it."""

    fronts: list[list[Family]]
    alpha: float
    size: int

    @classmethod
    def of(cls, families: Sequence[Family], alpha: float) -> "Ring":
        size = sum(len(family.names) for family in families)
        _check_size(size)
        fronts: dict[object, list[Family]] = {}
        for family in merged(families):
            fronts.setdefault((id(family.examiner.tokenizer), family.examiner.repair), []).append(family)
        return cls(list(fronts.values()), fraction(alpha, "alpha"), size)

    @property
    def families(self) -> list[Family]:
        return [family for front in self.fronts for family in front]

    @property
    def secret(self) -> Secret:
        """Stands for all the keys, in order."""
        material = (key.secret.reveal() for family in self.families for key in family.keys)
        return Secret(hashlib.sha256(b"".join(material)).digest())

    @property
    def has_model(self) -> bool:
        return any(family.examiner.has_model for family in self.families)

    @property
    def ignore(self) -> tuple[str, ...]:
        """The wording that every key leaves out."""
        first, *others = (family.examiner.ignore for family in self.families)
        return tuple(text for text in first if all(text in other for other in others))

    def identity(self) -> dict[str, Any]:
        entries = [(family.examiner.identity() | {"alpha": None}, list(family.names)) for family in self.families]
        return {"alpha": self.alpha, "keyring": digest(entries)}

    def detect(
        self, texts: Sequence[str], prompts: Sequence[str | None], search: PassageSearch | None = None
    ) -> list[NamedDetection]:
        """A `search` is given each batch as well, so that nothing is tokenised or read twice."""
        best: list[tuple[Detection, str]] = []
        for front in self.fronts if texts else ():
            for found in self._detect_in(front, texts, prompts, search):
                best = [
                    min(pair, key=lambda one: one[0].log_p_value) for pair in zip(best or found, found, strict=True)
                ]
        return [self._named(*pair) for pair in best]

    def examine(self, document: str, prompt: str | None = None, *, capped: bool) -> Examination:
        share = self.alpha / self.size
        found: list[tuple[Examination, str]] = []
        for front in self.fronts:
            first = front[0].examiner
            placed = Placed.all_of(document, first.splitter, repair=first.repair)
            batches = [_Batch(torch.from_numpy(one.ids)[None], None, [prompt]) for one in placed]
            for family in front:
                prepared = [batch.prepared(family.examiner, capped=capped) for batch in batches]
                pairs = zip(prepared, placed, strict=True)
                suspects = set().union(*(family.suspects(terms, share * one.reading.weight) for terms, one in pairs))
                for index in sorted(suspects):
                    examination = family.examiner.examined(placed, prepared, family.mark(index), share)
                    found = _worth_keeping([*found, (examination, family.names[index])])

        spans = [
            NamedSpan(**vars(corrected(span, 1 / self.size)), name=name) for one, name in found for span in one.spans
        ]
        best, name = min(found, key=lambda pair: pair[0].whole.log_p_value)
        telling = min(found, key=lambda pair: min((span.log_p_value for span in pair[0].spans), default=1))[0]
        evidence = (telling if spans and not best.whole.is_watermarked else best).evidence
        return Examination(self._named(best.whole, name), list(strongest(spans)), evidence, self.size)

    def _detect_in(
        self, front: list[Family], texts: Sequence[str], prompts: Sequence[str | None], search: PassageSearch | None
    ) -> Iterable[list[tuple[Detection, str]]]:
        """Yield for each family every text's verdict under its best key, and that key's name."""
        splitter, repair = front[0].examiner.splitter, front[0].examiner.repair
        tokenised = Tokenised.of(texts, splitter if search is None else splitter.remembering(), repair=repair)
        of_rows = [prompt for prompt, of_one in zip(prompts, tokenised.readings, strict=True) for _ in of_one]
        # For each family and reading: the best key, the log p-value, the score and the number of scored tokens.
        figures = np.zeros((len(front), 4, len(of_rows)))
        for members, ids, mask in padded_batches(tokenised.rows, _IDS_AT_ONCE):
            batch = _Batch(ids, mask, [of_rows[row] for row in members])
            for family, table in zip(front, figures, strict=True):
                prepared = batch.prepared(family.examiner, capped=True)
                keys, totals, counts = (
                    t.cpu().numpy() for t in (*family.best(prepared), prepared.positions.scored.sum(-1))
                )
                table[:, members] = keys, family.examiner.log_p(totals), totals[:, 0], counts
                if search is not None:
                    has_cap = family.examiner.mark.format.max_scored_tokens is not None
                    whole = batch.prepared(family.examiner, capped=False) if has_cap else prepared
                    search.add(family, whole, tokenised, members)
        for family, (keys, log_p, scores, counts) in zip(front, figures, strict=True):
            verdicts, rows = over_readings(
                tokenised.readings, log_p, scores, counts.astype(int), self.alpha / self.size
            )
            yield [(verdict, family.names[int(key)]) for verdict, key in zip(verdicts, keys[rows], strict=True)]

    def _named(self, best: Detection, name: str) -> NamedDetection:
        log_p = min(best.log_p_value + math.log(self.size), 0.0)
        figures: dict[str, Any] = vars(best) | {"p_value": math.exp(log_p), "log_p_value": log_p}
        return NamedDetection(**figures, name=name if best.is_watermarked else None)


Judge = Examiner | Ring


def alone(name: str, examiner: Examiner) -> Family:
    if not isinstance(name, str) or not name:
        raise TypeError(f"A key's name must be a string that is not empty, got {type(name).__name__}.")
    return Family(examiner, [name], [examiner.mark.format])


def derived(key: str, names: Iterable[str], examiner: Examiner) -> Family:
    """Return the keys of these names under `key`, with the settings of `examiner`."""
    mark = examiner.mark
    if isinstance(names, str):
        raise TypeError("names must be a list of names, not one string.")
    if mark.format.name != NativeFormat.name:
        raise ValueError(f"Derived keys are those of the native format, and {mark.format.name} takes others.")
    check_native_key(key)
    names = list(names)
    _check_size(len(names))
    settings: dict[str, Any] = {
        "scheme": mark.scheme.name,
        "width": mark.width,
        "key_b": None,
        "key_b_probability": None,
    }
    return Family(examiner, names, [NativeFormat(derived_key(key, name), **settings) for name in names])


def _check_size(size: int) -> None:
    if not 0 < size <= MAX_KEYS:
        raise ValueError(f"A keyring holds from 1 to {MAX_KEYS:,} keys, got {size:,}.")


def _worth_keeping(found: list[tuple[Examination, str]]) -> list[tuple[Examination, str]]:
    """Each holds a score for every token."""
    best = min(found, key=lambda pair: pair[0].whole.log_p_value)
    return [pair for pair in found if pair is best or pair[0].spans]


class _Batch:
    """Padded ids, which each helper model reads once."""

    def __init__(self, ids: Tensor, mask: Tensor | None, prompts: Sequence[str | None]) -> None:
        self._ids, self._prompts = ids, prompts
        self._mask = torch.ones_like(ids, dtype=torch.bool) if mask is None else mask
        self._readings: dict[object, Reading] = {}

    def prepared(self, examiner: Examiner, *, capped: bool) -> Prepared:
        ids, scorer, helper = examiner.here(self._ids), examiner.scorer, (id(examiner.model), examiner.device)
        positions = scorer.positions(ids, examiner.here(self._mask), capped=capped)
        if scorer.assistant is not None and ids.numel() and helper not in self._readings:
            self._readings[helper] = scorer.assistant.read(ids, positions.in_text, self._prompts)
        return scorer.prepare(ids, positions, self._prompts, self._readings.get(helper))

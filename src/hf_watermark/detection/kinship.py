"""Finds which of a ring's detectors can share their work, and which are the same."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from hf_watermark.detection.examiner import Examiner
from hf_watermark.detection.families import Family
from hf_watermark.detection.text.splitters import special_ids, tokenizer_digest
from hf_watermark.formats.base import Format


def merged(families: Sequence[Family]) -> list[Family]:
    """Join families that differ only in their keys. Equal tokenizers, and equal models, become one object."""
    name, count = Counter(name for family in families for name in family.names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"The name {name!r} is in the keyring twice.")
    tokenizer_like, model_like = _FirstEqual(_same_tokenizer()), _FirstEqual(_same_model)
    groups: dict[object, tuple[Examiner, dict[bytes, tuple[str, Format]]]] = {}
    for family in families:
        own = family.examiner
        tokenizer, model = tokenizer_like(own.required_tokenizer()), model_like(own.model)
        kind = (id(tokenizer), id(model), *_settings(own))
        if kind not in groups:
            is_first = tokenizer is own.tokenizer and model is own.model
            groups[kind] = own if is_first else replace(own, tokenizer=tokenizer, model=model), {}
        members = groups[kind][1]
        for name, key in zip(family.names, family.keys, strict=True):
            if (twin := members.setdefault(key.secret.reveal(), (name, key))[0]) != name:
                raise ValueError(
                    f"{twin!r} and {name!r} have the same key and settings, so no text could tell them apart."
                )
    return [Family(examiner, *zip(*members.values(), strict=True)) for examiner, members in groups.values()]


def _settings(examiner: Examiner) -> tuple[Any, ...]:
    """Warm-up and variety change nothing in detection, and the ring has an α of its own."""
    mark, calibration = examiner.mark, examiner.calibration
    return (
        *(mark.scheme.name, mark.format.name, mark.format.key_b_probability, mark.width),
        *(examiner.rule, examiner.delta, examiner.prior, examiner.repair, examiner.ignore, examiner.device),
        *(examiner.sampling, None if calibration is None else calibration.numpy().tobytes()),
    )


class _FirstEqual:
    def __init__(self, are_equal: Callable[[Any, Any], bool]) -> None:
        self._are_equal = are_equal
        self._firsts: list[Any] = []
        self._known: dict[int, Any] = {}

    def __call__(self, item: Any) -> Any:
        if id(item) not in self._known:
            self._known[id(item)] = next((first for first in self._firsts if self._are_equal(first, item)), item)
            self._firsts += [item] * (self._known[id(item)] is item)
        return self._known[id(item)]


def _same_tokenizer() -> Callable[[Any, Any], bool]:
    signatures: dict[int, object] = {}

    def are_equal(*pair: Any) -> bool:
        for tokenizer in pair:
            if id(tokenizer) not in signatures:
                signatures[id(tokenizer)] = tokenizer_digest(tokenizer), set(special_ids(tokenizer))
        return signatures[id(pair[0])] == signatures[id(pair[1])]

    return are_equal


def _same_model(first: Any, second: Any) -> bool:
    if first is None or second is None or type(first) is not type(second) or first.name_or_path != second.name_or_path:
        return False
    ours, theirs = list(first.parameters()), list(second.parameters())
    return len(ours) == len(theirs) and all(
        a.device == b.device and a.dtype == b.dtype and not a.is_meta and torch.equal(a, b)
        for a, b in zip(ours, theirs, strict=True)
    )

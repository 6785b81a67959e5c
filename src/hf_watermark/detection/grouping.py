"""Joins a keyring's detectors into as few groups as can share their work."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from itertools import groupby
from typing import Any

import torch

from hf_watermark._util.validation import fraction
from hf_watermark.detection.key_set import KeyGroup, KeySet, check_size
from hf_watermark.detection.results import KeyLabel
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.detection.text.splitters import special_ids, tokenizer_digest
from hf_watermark.formats.base import Format

# Warm-up and variety change nothing in detection, and a keyring has an α of its own.
_OF_WATERMARK = ("scheme", "format", "key_b_probability", "context_width")
_OF_DETECTOR = ("rule", "delta", "prior", "ignore", "device", "sampling")


def ring_of(groups: Sequence[KeyGroup], alpha: float) -> KeySet:
    """Join named groups that differ only in their keys. Equal tokenizers, and equal models, become one object."""
    check_size(sum(len(group.labels) for group in groups))
    # Two entries may derive one name, from an old and a new secret.
    label, count = Counter(label for group in groups for label in group.labels).most_common(1)[0]
    if count > 1:
        raise ValueError(f"The name {label.name!r} is in the keyring twice.")
    signature = cache(lambda tokenizer: (tokenizer_digest(tokenizer), set(special_ids(tokenizer))))
    # A helper needs the whole class and its own chat template, so its tokenizer stands for the others.
    of_helpers = [one.settings.tokenizer for one in groups if one.settings.model is not None]
    templates = {id(one): one.chat_template for one in of_helpers}
    tokenizers = _first_equal(
        of_helpers + [one.settings.required_tokenizer() for one in groups],
        lambda a, b: signature(a) == signature(b) and (id(b) not in templates or a.chat_template == templates[id(b)]),
    )
    models = _first_equal([one.settings.model for one in groups], _same_model)
    by_reading: dict[object, dict[object, tuple[KeyGroup, dict[bytes, tuple[KeyLabel, Format, int]]]]] = {}
    for group in groups:
        own = group.settings
        tokenizer, model = tokenizers[id(own.tokenizer)], models[id(own.model)]
        by_kind = by_reading.setdefault((id(tokenizer), own.repair), {})
        # The keys of transformers' watermarks cannot be scanned together.
        apart = (group.mark.secret.reveal(), *group.mark.format.options.items()) if group.mark.format.options else ()
        if (kind := (id(model), *_kind(own), *apart)) not in by_kind:
            is_first = tokenizer is own.tokenizer and model is own.model
            by_kind[kind] = group if is_first else group.with_settings(tokenizer=tokenizer, model=model), {}
        for label, key in zip(group.labels, group.keys, strict=True):
            if (twin := by_kind[kind][1].setdefault(key.secret.reveal(), (label, key, own.edition))[0]) != label:
                both = f"{twin.name!r} and {label.name!r}"
                raise ValueError(f"{both} have the same key and settings, so no text could tell them apart.")
    joined = []
    for first, keys in (pair for by_kind in by_reading.values() for pair in by_kind.values()):
        # Receipts hold a digest of the keys in their order, so editions part a group without sorting it.
        for edition, run in groupby(keys.values(), lambda entry: entry[2]):
            labels, formats, _ = zip(*run, strict=True)
            settings = (first if edition == first.settings.edition else first.with_settings(edition=edition)).settings
            joined.append(KeyGroup(settings, first.mark.under(formats), labels))
    return KeySet(joined, fraction(alpha, "alpha"))


def _kind(settings: DetectorSettings) -> tuple[Any, ...]:
    calibration = None if settings.calibration is None else settings.calibration.numpy().tobytes()
    return *map(settings.watermark.get, _OF_WATERMARK), *(getattr(settings, name) for name in _OF_DETECTOR), calibration


def _first_equal(items: list[Any], are_equal: Callable[[Any, Any], bool]) -> dict[int, Any]:
    """Map each item's id to the first item that equals it."""
    firsts: dict[int, Any] = {}
    for item in {id(item): item for item in items}.values():
        firsts[id(item)] = next((first for first in firsts.values() if are_equal(first, item)), item)
    return firsts


def _same_model(first: Any, second: Any) -> bool:
    if first is None or second is None or type(first) is not type(second) or first.name_or_path != second.name_or_path:
        return False
    ours, theirs = list(first.parameters()), list(second.parameters())
    return len(ours) == len(theirs) and all(
        a.device == b.device and a.dtype == b.dtype and not a.is_meta and torch.equal(a, b)
        for a, b in zip(ours, theirs, strict=True)
    )

"""The keys that a `Detector` or a `Keyring` tests, with their settings. A detector is a set of one key with no name."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import groupby
from typing import Any

import torch

from hf_watermark._util.storing import digest
from hf_watermark._util.validation import fraction, unwrap
from hf_watermark.detection.results import KeyName
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.detection.text.splitters import special_ids, tokenizer_digest
from hf_watermark.formats.base import Format
from hf_watermark.formats.native import NativeFormat
from hf_watermark.keys import Secret, check_native_key, derived_key, slips_of
from hf_watermark.samplers.mark import Mark

# Each key takes about 1.5 KiB once it has been used.
MAX_KEYS = 1_000_000

# Warm-up and variety change nothing in detection, and a keyring has an α of its own.
_OF_WATERMARK = ("scheme", "format", "key_b_probability", "context_width")
_OF_DETECTOR = ("rule", "delta", "prior", "ignore", "device", "sampling")


@dataclass(frozen=True, eq=False, repr=False)
class KeyGroup:
    """Keys with the same settings, so that a text's terms are selected once for all. `mark` holds them."""

    settings: DetectorSettings
    mark: Mark
    key_names: Sequence[KeyName] = ()

    @classmethod
    def of(cls, mark: Mark, *arguments: Any, **options: Any) -> "KeyGroup":
        """Return the group of one key, from the other arguments of `Detector`."""
        return cls(DetectorSettings(mark.settings, *arguments, **options), mark)

    @property
    def keys(self) -> Sequence[Format]:
        return self.mark.keys or (self.mark.format,)

    def with_settings(self, **changes: Any) -> "KeyGroup":
        return replace(self, settings=replace(self.settings, **changes))

    def named(self, name: str) -> "KeyGroup":
        if not isinstance(name, str) or not name:
            raise TypeError(f"A key's name must be a string that is not empty, got {type(name).__name__}.")
        return replace(self, key_names=[KeyName(name)])

    def in_entry(self, entry: str, *, revoked: bool) -> "KeyGroup":
        return replace(self, key_names=[KeyName(key_name.name, entry, revoked) for key_name in self.key_names])

    def derived(self, key: str, names: Iterable[str], *, slips: bool = False) -> "KeyGroup":
        """Return the keys of these names under `key`, with these settings. With `slips`, also of their misspellings."""
        mark = self.mark
        if isinstance(names, str):
            raise TypeError("names must be a list of names, not one string.")
        if mark.format.name != NativeFormat.name:
            raise ValueError(f"Derived keys are those of the native format, and {mark.format.name} takes others.")
        check_native_key(key)
        names = list(names)
        if slips:
            known = set(names)
            names += dict.fromkeys(slip for name in names for slip in slips_of(name) if slip not in known)
        check_size(len(names))
        settings: dict[str, Any] = {"scheme": mark.scheme.name, "key_b": None, "key_b_probability": None}
        keys = [NativeFormat(derived_key(key, name), width=mark.width, **settings) for name in names]
        return KeyGroup(self.settings, mark.under(keys), list(map(KeyName, names)))


@dataclass(frozen=True, eq=False, repr=False)
class KeySet:
    """Groups that read texts alike stand together. It never changes, so threads may share it."""

    groups: Sequence[KeyGroup]
    alpha: float

    @classmethod
    def alone(cls, group: KeyGroup) -> "KeySet":
        return cls([group], group.settings.alpha)

    @cached_property
    def size(self) -> int:
        return sum(len(group.keys) for group in self.groups)

    @cached_property
    def by_tokenisation(self) -> list[list[tuple[int, KeyGroup]]]:
        """The groups with their numbers, in lists that read texts alike."""
        runs = groupby(enumerate(self.groups), lambda one: one[1].settings.tokenisation)
        return [list(run) for _, run in runs]

    @property
    def has_names(self) -> bool:
        return bool(self.groups[0].key_names)

    @cached_property
    def has_model(self) -> bool:
        return any(group.settings.model is not None for group in self.groups)

    @property
    def ignore(self) -> tuple[str, ...]:
        """The wording that every key leaves out."""
        first, *others = (group.settings.ignore for group in self.groups)
        return tuple(text for text in first if all(text in other for other in others))

    @property
    def secret(self) -> Secret:
        """Stands for all the keys, in order. Unfinished runs and receipts hold its fingerprint."""
        if not self.has_names:
            return self.groups[0].mark.secret
        material = (key.secret.reveal() for group in self.groups for key in group.keys)
        return Secret(hashlib.sha256(b"".join(material)).digest())

    def identity(self) -> dict[str, Any]:
        """Return everything but the keys that verdicts depend on."""
        if not self.has_names:
            return self.groups[0].settings.identity()
        entries: list[tuple[dict[str, Any], list[str]]] = []
        for before, group in zip([self.groups[0], *self.groups], self.groups, strict=False):
            own = group.settings.identity() | {"alpha": None}
            # Groups that differ only in their edition were one in earlier releases, whose digest must stay.
            if before.settings.edition == group.settings.edition or entries[-1][0] != own:
                entries.append((own, []))
            entries[-1][1].extend(key_name.name for key_name in group.key_names)
        if revoked := [key_name for group in self.groups for key_name in group.key_names if key_name.revoked]:
            return {"alpha": self.alpha, "keyring": digest([entries, revoked])}
        return {"alpha": self.alpha, "keyring": digest(entries)}


def check_size(size: int) -> None:
    if not 0 < size <= MAX_KEYS:
        raise ValueError(f"A keyring holds from 1 to {MAX_KEYS:,} keys, got {size:,}.")


def group_of(detector: object) -> KeyGroup:
    """Return the key and settings of a `Detector`."""
    if (keys := unwrap(detector, KeySet, "a Detector")).has_names:
        raise TypeError("Expected a Detector, got a Keyring.")
    return keys.groups[0]


def ring_of(groups: Sequence[KeyGroup], alpha: float) -> KeySet:
    """Join named groups that differ only in their keys. Equal tokenizers, and equal models, become one object."""
    check_size(sum(len(group.key_names) for group in groups))
    # Two entries may derive one name, from an old and a new secret.
    key_name, count = Counter(key_name for group in groups for key_name in group.key_names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"The name {key_name.name!r} is in the keyring twice.")
    signature = cache(lambda tokenizer: (tokenizer_digest(tokenizer), set(special_ids(tokenizer))))
    # A helper needs the whole class and its own chat template, so its tokenizer stands for the others.
    of_helpers = [one.settings.tokenizer for one in groups if one.settings.model is not None]
    templates = {id(one): one.chat_template for one in of_helpers}
    tokenizers = _first_equal(
        of_helpers + [one.settings.required_tokenizer() for one in groups],
        lambda a, b: signature(a) == signature(b) and (id(b) not in templates or a.chat_template == templates[id(b)]),
    )
    models = _first_equal([one.settings.model for one in groups], _same_model)
    by_tokenisation: dict[object, dict[object, tuple[KeyGroup, dict[bytes, tuple[KeyName, Format, int]]]]] = {}
    for group in groups:
        own = group.settings
        tokenizer, model = tokenizers[id(own.tokenizer)], models[id(own.model)]
        by_kind = by_tokenisation.setdefault((id(tokenizer), own.repair), {})
        # The keys of transformers' watermarks cannot be scanned together.
        apart = (group.mark.secret.reveal(), *group.mark.format.options.items()) if group.mark.format.options else ()
        if (kind := (id(model), *_kind(own), *apart)) not in by_kind:
            is_first = tokenizer is own.tokenizer and model is own.model
            by_kind[kind] = group if is_first else group.with_settings(tokenizer=tokenizer, model=model), {}
        for key_name, key in zip(group.key_names, group.keys, strict=True):
            if (twin := by_kind[kind][1].setdefault(key.secret.reveal(), (key_name, key, own.edition))[0]) != key_name:
                both = f"{twin.name!r} and {key_name.name!r}"
                raise ValueError(f"{both} have the same key and settings, so no text could tell them apart.")
    joined = []
    for first, keys in (pair for by_kind in by_tokenisation.values() for pair in by_kind.values()):
        # Receipts hold a digest of the keys in their order, so editions part a group without sorting it.
        for edition, run in groupby(keys.values(), lambda entry: entry[2]):
            key_names, formats, _ = zip(*run, strict=True)
            settings = (first if edition == first.settings.edition else first.with_settings(edition=edition)).settings
            joined.append(KeyGroup(settings, first.mark.under(formats), key_names))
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

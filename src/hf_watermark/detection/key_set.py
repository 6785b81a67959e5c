"""The keys that a `Detector` or a `Keyring` tests, with their settings. A detector is a set of one key with no name."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import groupby
from typing import Any

import torch

from hf_watermark._util.storing import digest
from hf_watermark._util.validation import fraction, refuse_table, unwrap
from hf_watermark.detection import DETECTION_VERSION
from hf_watermark.detection.results import KeyName
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.detection.text.splitters import special_ids, splitter_of, tokenizer_digest
from hf_watermark.formats.base import Key
from hf_watermark.generation.mark import Mark, derived_mark
from hf_watermark.keys import Secret, slips_of
from hf_watermark.settings import ONLY_FOR_MARKING, DetectorOptions

# Each key takes about 1.5 KiB once it has been used.
MAX_KEYS = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class KeyGroup:
    """Keys with the same settings, so that a text's terms are selected once for all."""

    settings: DetectorSettings
    keys: tuple[Key, ...]
    key_names: Sequence[KeyName] = ()

    @classmethod
    def of(cls, mark: Mark, **settings: Any) -> "KeyGroup":
        """Return the group of one key, from the other fields of `DetectorSettings`."""
        group = cls(DetectorSettings(watermark=mark.options, **settings), mark.keys)
        if group.settings.tokenizer is not None:
            splitter_of(group.settings.tokenizer)  # An unfit one is refused now, and not at the first text.
        return group

    @cached_property
    def mark(self) -> Mark:
        return Mark(self.settings.watermark, self.keys)

    def with_settings(self, **changes: Any) -> "KeyGroup":
        return replace(self, settings=replace(self.settings, **changes))

    def named(self, name: str) -> "KeyGroup":
        if not isinstance(name, str) or not name:
            raise TypeError(f"A key's name must be a string that is not empty, got {type(name).__name__}.")
        return replace(self, key_names=[KeyName(name)])

    def in_entry(self, entry: str, *, revoked: bool) -> "KeyGroup":
        return replace(self, key_names=[KeyName(key_name.name, entry, revoked) for key_name in self.key_names])

    @classmethod
    def derived(cls, settings: DetectorSettings, key: bytes, names: Iterable[str], *, slips: bool) -> "KeyGroup":
        """Return the keys of these names under `key`. With `slips`, also those of their misspellings."""
        if isinstance(names, str):
            raise TypeError("names must be a list of names, not one string.")
        refuse_table(names, "names")
        names = list(names)
        if slips:
            known = set(names)
            names += dict.fromkeys(slip for name in names for slip in slips_of(name) if slip not in known)
        _check_size(len(names))
        return cls(settings, derived_mark(key, names, settings.watermark).keys, list(map(KeyName, names)))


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
        runs = groupby(enumerate(self.groups), lambda numbered: numbered[1].settings.tokenisation)
        return [list(run) for _, run in runs]

    @property
    def has_names(self) -> bool:
        return bool(self.groups[0].key_names)

    @cached_property
    def has_revoked(self) -> bool:
        return any(key_name.revoked for group in self.groups for key_name in group.key_names)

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
            return self.groups[0].keys[0]
        material = (key.reveal() for group in self.groups for key in group.keys)
        return Secret(hashlib.sha256(b"".join(material)).digest())

    def identity(self) -> dict[str, Any]:
        """Return everything but the keys that verdicts depend on."""
        if not self.has_names:
            return self.groups[0].settings.identity()
        entries = [(group.settings.identity() | {"alpha": None}, group.key_names) for group in self.groups]
        return {"alpha": self.alpha, "keyring": digest(entries)}

    def digest(self) -> str:
        """Return a digest that changes with any key or setting, and is too slow to guess keys with."""
        settings = digest([DETECTION_VERSION, self.identity()])
        return digest([settings, self.secret.fingerprint(bytes.fromhex(settings))])[:32]


def _check_size(size: int) -> None:
    if not 0 < size <= MAX_KEYS:
        raise ValueError(f"A keyring holds from 1 to {MAX_KEYS:,} keys, got {size:,}.")


def group_of(detector: object) -> KeyGroup:
    """Return the key and settings of a `Detector`."""
    if (keys := unwrap(detector, KeySet, "a Detector")).has_names:
        raise TypeError("Expected a Detector, got a Keyring.")
    return keys.groups[0]


def ring_of(groups: Sequence[KeyGroup], alpha: float) -> KeySet:
    """Join named groups that differ only in their keys, so that as few groups as possible share the work."""
    key_names = [key_name for group in groups for key_name in group.key_names]
    _check_size(len(key_names))
    # Two entries may derive one name, from an old and a new secret.
    commonest, count = Counter(key_names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"The name {commonest.name!r} is in the keyring twice.")

    # Equal tokenizers, and equal models, become one object.
    tokenizers = _shared_tokenizers([group.settings for group in groups])
    models = _first_equal([group.settings.model for group in groups], _same_model)
    alike: dict[object, dict[object, list[KeyGroup]]] = defaultdict(lambda: defaultdict(list))
    for group in groups:
        tokenizer, model = tokenizers[id(group.settings.tokenizer)], models[id(group.settings.model)]
        members = alike[id(tokenizer), group.settings.repair][id(model), _shared_settings(group)]
        if not members and (tokenizer is not group.settings.tokenizer or model is not group.settings.model):
            members.append(group.with_settings(tokenizer=tokenizer, model=model))
        else:
            members.append(group)
    joined = [_joined(members) for by_settings in alike.values() for members in by_settings.values()]
    return KeySet(joined, fraction(alpha, "alpha"))


def _joined(groups: list[KeyGroup]) -> KeyGroup:
    """Return the keys of all groups under the settings of the first."""
    keys = tuple(key for group in groups for key in group.keys)
    key_names, names_by_secret = [name for group in groups for name in group.key_names], dict[bytes, KeyName]()
    for key, key_name in zip(keys, key_names, strict=True):
        if (twin := names_by_secret.setdefault(key.reveal(), key_name)) != key_name:
            both = f"{twin.name!r} and {key_name.name!r}"
            raise ValueError(f"{both} have the same key and settings, so no text could tell them apart.")
    return KeyGroup(groups[0].settings, keys, key_names)


def _shared_settings(group: KeyGroup) -> tuple[Any, ...]:
    """Return what must be equal for keys to be scanned together, apart from the tokenizer and the model."""
    settings = group.settings
    # The warm-up changes nothing in detection either, and a keyring has an α of its own.
    of_watermark = settings.watermark.to_dict() | dict.fromkeys(("warmup_tokens", *ONLY_FOR_MARKING))
    of_detector = DetectorOptions.pick(vars(settings)) | {"alpha": None}
    calibration = None if settings.calibration is None else settings.calibration.numpy().tobytes()
    # The keys of transformers' watermarks cannot be scanned together.
    lone_key = group.keys[0].reveal() if settings.watermark.format_options else None
    others = settings.ignore, settings.device, calibration, lone_key
    return *of_watermark.items(), *of_detector.items(), *others


def _shared_tokenizers(all_settings: list[DetectorSettings]) -> dict[int, Any]:
    """Map each tokenizer's id to the one that stands for it."""
    signature = cache(lambda tokenizer: (tokenizer_digest(tokenizer), set(special_ids(tokenizer))))
    # A helper needs the whole class and its own chat template, so its tokenizer stands for the others.
    of_helpers = [settings.tokenizer for settings in all_settings if settings.model is not None]
    templates = {id(tokenizer): tokenizer.chat_template for tokenizer in of_helpers}

    def can_replace(first: Any, other: Any) -> bool:
        keeps_template = id(other) not in templates or first.chat_template == templates[id(other)]
        return signature(first) == signature(other) and keeps_template

    return _first_equal(of_helpers + [settings.required_tokenizer() for settings in all_settings], can_replace)


def _first_equal(items: list[Any], are_equal: Callable[[Any, Any], bool]) -> dict[int, Any]:
    """Map each item's id to the first item that equals it."""
    firsts: dict[int, Any] = {}
    for item in {id(item): item for item in items}.values():
        firsts[id(item)] = next((first for first in firsts.values() if are_equal(first, item)), item)
    return firsts


def _same_model(first: Any, second: Any) -> bool:
    if first is None or second is None or type(first) is not type(second) or first.name_or_path != second.name_or_path:
        return False
    first_weights, second_weights = list(first.parameters()), list(second.parameters())
    return len(first_weights) == len(second_weights) and all(
        a.device == b.device and a.dtype == b.dtype and not a.is_meta and torch.equal(a, b)
        for a, b in zip(first_weights, second_weights, strict=True)
    )

"""A `Detector` or a `Keyring` is pickled as its keys and settings, so that inner classes are free to change."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from hf_watermark.detection.key_set import KeyGroup, KeySet
from hf_watermark.detection.results import KeyName
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.generation import callers
from hf_watermark.keys import Secret
from hf_watermark.marking.mark import Mark
from hf_watermark.migrations import migrated
from hf_watermark.options import WatermarkOptions, without_idle_delta
from hf_watermark.watermark import is_left_out_by_torch, reduced_for_hashing

_VERSION = 1


class PickledAsSettings:
    __wrapped__: KeySet

    def __reduce_ex__(self, protocol: Any) -> Any:
        if callers.is_hashed_by_datasets():
            state = self.__getstate__()
            for group in state["__wrapped__"]["groups"]:
                del group["secrets"]
            return reduced_for_hashing((type(self), state), self.__wrapped__.secret)
        return (type(None), ()) if is_left_out_by_torch(self) else super().__reduce_ex__(protocol)

    def __getstate__(self) -> dict[str, Any]:
        """A subclass's own attributes are kept as they are."""
        keys = self.__wrapped__
        plain = {"version": _VERSION, "alpha": keys.alpha, "groups": list(map(_plain, keys.groups))}
        return {name: value for name, value in vars(self).items() if name != "_watermark"} | {"__wrapped__": plain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state := migrated(state))
        if (stored := state["__wrapped__"])["version"] > _VERSION:
            raise ValueError("This pickle was made by a later release. Upgrade hf-watermark.")
        self.__wrapped__ = KeySet([_group(**group) for group in stored["groups"]], stored["alpha"])


def _plain(group: KeyGroup) -> dict[str, Any]:
    settings = {field.name: getattr(group.settings, field.name) for field in fields(DetectorSettings) if field.init}
    return {
        "settings": settings | {"watermark": group.mark.options.to_dict()},
        "secrets": [key.secret.reveal() for key in group.keys],
        "names": [key_name.name for key_name in group.key_names],
        "entries": [key_name[1:] for key_name in group.key_names],
    }


def _group(settings: dict[str, Any], names: list[str], secrets: list[bytes], entries: Sequence[Any] = ()) -> KeyGroup:
    options = WatermarkOptions.from_dict(settings["watermark"])
    key_names = [KeyName(name, *entry) for name, entry in zip(names, entries or [()] * len(names), strict=True)]
    mark = Mark.restored(map(Secret, secrets), options)
    settings = without_idle_delta(settings) | {"watermark": options}
    return KeyGroup(DetectorSettings(**settings), mark, key_names)

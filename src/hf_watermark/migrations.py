"""Loads what earlier releases pickled.

Those pickles name modules that are gone, and an import hook serves each. A class that has moved is found in its present
module. Any other becomes a placeholder, which only holds the stored attributes. The first two releases pickled a
detector with all its inner objects: its key and settings are read off the placeholders, and the rest is built anew.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from hf_watermark.settings import WatermarkOptions

_GUMBEL, _INVERSE = "schemes.gumbel", "schemes.inverse"
# Each retired module, with the present modules of the classes that must really work.
_RETIRED = {
    "hub": (),
    "hub.detector": ("detector",),
    "samplers": (),
    "samplers.mark": (),
    "samplers.gumbel": ("marking.samplers", _GUMBEL),
    "samplers.inverse": ("marking.samplers", _INVERSE),
    "stats.testing": ("scoring.sum_test",),
    **dict.fromkeys(("stats.rule", "stats.tables"), ("scoring.rule",)),
    "stats.laws": (_GUMBEL, _INVERSE),
    "stats.rules": (_GUMBEL, _INVERSE),
    **dict.fromkeys(("detection.assistant", "detection.reader", "detection.scorer", "detection.examiner"), ()),
    **dict.fromkeys(("detection.families", "detection.ring", "detection.assisted", "detection.sampling"), ()),
    **dict.fromkeys((f"detection.assisted.{name}" for name in ("assistant", "informed", "reader")), ()),
}
_SETTINGS = ("tokenizer", "rule", "delta", "alpha", "device", "calibration", "measured")


class _Placeholder:
    pass


class _RetiredModules:
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        is_retired = name.startswith("hf_watermark.") and name.partition(".")[2] in _RETIRED
        return ModuleSpec(name, self, is_package=True) if is_retired else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes = [vars(import_module(f"hf_watermark.{home}")) for home in _RETIRED[module.__name__.partition(".")[2]]]

        def find(name: str) -> Any:
            if not name.lstrip("_")[:1].isupper():
                raise AttributeError(name)
            return next((home[name] for home in homes if name in home), _Placeholder)

        vars(module)["__getattr__"] = find


def serve_retired_modules() -> None:
    sys.meta_path.append(_RetiredModules())


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a pickled `Detector` or `Keyring` of any release in today's form."""
    state = dict(state)
    inner = state.get("__wrapped__")
    if inner is None:  # The first release's detector.
        old = {name: state.pop(f"_{name}", None) for name in (*_SETTINGS, "sampling")}
        model = getattr(state.pop("_scorer").assistant, "model", None)
        old |= {"model": model, "repair": False, "ignore": (), "prior": 1}
        groups = [_group(old, (), state["_watermark"].__wrapped__.keys, state["_watermark"].to_dict())]
    elif not isinstance(inner, _Placeholder):
        return state
    elif "fronts" in (old := vars(inner)):  # The second release's keyring.
        families = [family for front in old["fronts"] for family in front]
        groups = [_group(vars(family.examiner), family.names, family.keys) for family in families]
    else:
        groups = [_group(old, (), [old["mark"].format])]
    return state | {"__wrapped__": {"version": 1, "alpha": old["alpha"], "groups": groups}}


def _options_of(mark: Any) -> dict[str, Any]:
    """Return the options of a mark that the second release pickled. Its format holds any that only it has."""
    names = {"scheme": mark.scheme.name, "format": mark.format.name}
    sizes = {"context_width": mark.width, "warmup_tokens": mark.warmup_tokens, "variety": mark.stated_variety}
    return WatermarkOptions.pick(vars(mark.format)) | names | sizes


def _group(old: dict[str, Any], names: Any, keys: Any, watermark: dict[str, Any] | None = None) -> dict[str, Any]:
    settings = {name: old[name] for name in (*_SETTINGS, "model", "repair", "ignore", "prior")} | vars(old["sampling"])
    # What `score_function` returned is a method of a rule, whose cached tables have changed since.
    if isinstance(rule := getattr(old["rule"], "__self__", None), import_module("hf_watermark.stats.rule").Rule):
        settings["rule"] = type(rule)(rule.distribution, rule.delta, getattr(rule, "prior", 1)).score
    secrets = [key.secret.reveal() for key in keys]
    settings |= {"watermark": watermark or _options_of(old["mark"]), "edition": 1}
    return {"settings": settings, "names": names, "secrets": secrets}

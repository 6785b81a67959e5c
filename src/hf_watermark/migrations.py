"""Loads the detectors and keyrings that the first two releases pickled with all their inner objects.

Those pickles name modules that are gone. An import hook serves each as a module of placeholders, which only hold the
stored attributes. The key and the settings are read off those, and the rest is built anew.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_GUMBEL, _INVERSE = "schemes.gumbel", "schemes.inverse"
# Each retired module, with the present modules of the classes that must really work.
_RETIRED = {
    "hub": (),
    "hub.detector": ("detector",),
    "stats.testing": ("scoring.sum_test",),
    **dict.fromkeys(("stats.rule", "stats.tables"), ("scoring.rule",)),
    "stats.laws": (_GUMBEL, _INVERSE),
    "stats.rules": (_GUMBEL, _INVERSE),
    **dict.fromkeys(("detection.assistant", "detection.reader", "detection.scorer", "detection.examiner"), ()),
    **dict.fromkeys(("detection.families", "detection.ring", "detection.assisted"), ()),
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
    if inner is None:
        scorer, sampling = state.pop("_scorer"), state.pop("_sampling")
        own = {name: state.pop(f"_{name}", None) for name in _SETTINGS}
        own |= {"model": getattr(scorer.assistant, "model", None), "repair": False, "ignore": (), "prior": 1}
        mark = state["_watermark"].__wrapped__
        groups = [_group(own | {"mark": mark, "sampling": sampling}, (), [mark.format])]
    elif not isinstance(inner, _Placeholder):
        return state
    elif "fronts" in (own := vars(inner)):
        groups = [_group(vars(one.examiner), one.names, one.keys) for front in own["fronts"] for one in front]
    else:
        groups = [_group(own, (), [own["mark"].format])]
    return state | {"__wrapped__": {"version": 1, "alpha": own["alpha"], "groups": groups}}


def _group(old: dict[str, Any], names: Any, keys: Any) -> dict[str, Any]:
    settings = {name: old[name] for name in (*_SETTINGS, "model", "repair", "ignore", "prior")} | vars(old["sampling"])
    # What `score_function` returned is a method of a rule, whose cached tables have changed since.
    if isinstance(rule := getattr(old["rule"], "__self__", None), import_module("hf_watermark.scoring.rule").Rule):
        settings["rule"] = type(rule)(rule.distribution, rule.delta, getattr(rule, "prior", 1)).score
    secrets = [key.secret.reveal() for key in keys]
    return {
        "settings": {"watermark": old["mark"].settings, **settings, "edition": 1},
        "names": names,
        "secrets": secrets,
    }

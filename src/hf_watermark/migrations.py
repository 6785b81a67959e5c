"""Opens what earlier releases stored. Nothing else in the package knows their layouts."""

import os
import pickle
import sys
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

from hf_watermark.detection import DETECTION_VERSION
from hf_watermark.settings import WatermarkOptions, without_idle_delta

_State = dict[str, Any]

# The modules that pickles of 0.3 name and that are gone, with the present place of each class.
_MOVED_SINCE_0_3 = {
    "marking": {},
    "marking.samplers": dict.fromkeys(("GumbelMaxSampler", "InverseTransformSampler"), "generation.samplers"),
    "scoring": {},
    "scoring.rule": {"ScoreTable": "stats.rule"},
    "scoring.sum_test": {"PivotTests": "stats.sum_test"},
    "generation.calls": {"Policy": "generation.attachment"},
}
# Every class of 0.1 and 0.2 that must really work is now in one of these.
_HOMES = (
    *("watermark", "detector", "keyring", "keys", "formats.native", "formats.vllm", "formats.sglang"),
    *("schemes.gumbel", "schemes.inverse", "stats.sum_test", "detection.results"),
    *("generation.samplers", "generation.processor", "generation.attachment"),
)
_RENAMED = {"GumbelLaw": "GumbelDistribution", "InverseLaw": "InverseDistribution"}
# A detector's inner objects had these names too, and are built anew.
_INNER = ("Mark", "SumTest", "ScoreTable", "Sampling")
_SETTINGS = ("tokenizer", "rule", "delta", "alpha", "device", "calibration", "measured", "model", "repair", "ignore")


def load_pickle(path: str | os.PathLike[str]) -> Any:
    """Open a pickle of hf-watermark 0.1 or 0.2, which `pickle.load` cannot. Pickle the result again to upgrade it.

    Like any pickle, it can run code, so open only your own.

    Args:
        path: a file that `pickle.dump` or `torch.save` wrote.

    Returns:
        What was stored. Watermarks keep their keys, and detectors find the same marks, though their p-values may move.

    Raises:
        OSError: if the file cannot be read.
        pickle.UnpicklingError: if it is no pickle.
    """
    if zipfile.is_zipfile(path):
        import torch

        return torch.load(path, weights_only=False, pickle_module=SimpleNamespace(Unpickler=_Unpickler, __name__=""))
    with Path(path).open("rb") as file:
        return _Unpickler(file).load()


def current_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings of a saved or pickled detector of any release as today's detection takes them."""
    settings = without_idle_delta(stored)
    version = settings.pop("detection_version", settings.pop("edition", 1))
    # Error rates hold only for the detection that they were measured with. Version 5 only finds more lists than 4.
    if settings.pop("prior", None) == 1 or version not in (4, DETECTION_VERSION):
        settings["measured"] = None
    return settings


def rates_in_first_evaluation(results: Mapping[str, Any], scheme: str, rule: str) -> dict[str, Any]:
    """Return the rates for a detector's card from version 1 of `evaluation.json`, whose texts had one length."""
    run, rates = results["settings"], {"rows": results["by_length"][scheme][rule]}
    natural = results.get("natural", {}).get(scheme)
    if natural and rule in natural["detected"] and run["answer_alpha"] == run["alpha"]:
        rates["natural"] = natural | {"detected": natural["detected"][rule], "limit": run["answer_limit"]}
    return rates


def name_moved_modules() -> None:
    """Let `pickle.load` find the five classes that have moved since 0.3."""
    for old_module, homes in _MOVED_SINCE_0_3.items():
        module = sys.modules[f"hf_watermark.{old_module}"] = ModuleType(f"hf_watermark.{old_module}")
        vars(module)["__getattr__"] = partial(_moved_class, homes)


def _moved_class(homes: Mapping[str, str], name: str) -> Any:
    if name not in homes:
        raise AttributeError(name)
    return _present(homes[name], name)


def _present(module: str, name: str) -> Any:
    return getattr(import_module(f"hf_watermark.{module}"), name, None)


class _Placeholder:
    """Stands for an inner object of an earlier release, and only holds its attributes."""

    def __init__(self, *arguments: object) -> None:
        """Some were pickled with the arguments to build them from."""


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = None
        if module.partition(".")[0] != "hf_watermark":
            found = super().find_class(module, name)
        elif name not in _INNER:
            found = next(filter(None, (_present(home, _RENAMED.get(name, name)) for home in _HOMES)), None)
        # A user's subclass has the same state.
        bases = [base.__name__ for base in getattr(found, "__mro__", ()) if base.__module__.startswith("hf_watermark.")]
        convert = next((_CONVERTERS[base] for base in bases if base in _CONVERTERS), None)
        if convert is not None:
            return _converting(found, convert)
        return _Placeholder if found is None else found


def _converting(present: Any, convert: Callable[[_State], _State]) -> type:
    """Return a class whose objects become those of the `present` one as soon as they get their state."""

    def set_state(self: Any, state: _State) -> None:
        object.__setattr__(self, "__class__", present)
        getattr(self, "__setstate__", vars(self).update)(convert(state))

    return type(present.__name__, (present,), {"__setstate__": set_state})


def _watermark(state: _State) -> _State:
    """The first release kept the key in a sampler."""
    return state | {"keyed_format": state["_sampler"].__wrapped__.key} if "_sampler" in state else state


def _rule(state: _State) -> _State:
    """A score function is a method of its rule. The tables that it had cached are left out."""
    return {"distribution": state.get("law") or state["distribution"], "delta": state["delta"]}


def _stand_in(state: _State) -> _State:
    if "_watermark" in state:
        watermark = state.pop("_watermark")
        state["_policy"] = watermark and _present("generation.attachment", "Policy")(watermark, "sample")
    return state


def _text_checker(state: _State) -> _State:
    """0.1 pickled a detector with all its inner objects. Its keys and settings are read off their placeholders."""
    inner = state.get("__wrapped__")
    if isinstance(inner, dict):
        return state
    if inner is None:
        old = {name: state.pop(f"_{name}", None) for name in (*_SETTINGS, "sampling")}
        old |= {"model": getattr(state.pop("_scorer").assistant, "model", None), "repair": True, "ignore": ()}
        watermark = state.pop("_watermark")
        groups = [_group(old, (), watermark.__wrapped__.keys, dict(watermark))]
    elif "fronts" in (old := dict(vars(inner))):
        families = [family for front in old["fronts"] for family in front]
        groups = [_group(vars(family.examiner), family.names, family.keys) for family in families]
    else:
        groups = [_group(old, (), [old["mark"].format])]
    return state | {"__wrapped__": {"version": 1, "alpha": old["alpha"], "groups": groups}}


def _group(old: _State, names: Any, keys: Any, watermark: _State | None = None) -> _State:
    if watermark is None:
        mark = old["mark"]
        watermark = WatermarkOptions.pick(vars(mark.format)) | {"scheme": mark.scheme.name, "format": mark.format.name}
        watermark |= {"context_width": mark.width, "warmup_tokens": mark.warmup_tokens, "variety": mark.stated_variety}
    settings = {name: old[name] for name in _SETTINGS} | vars(old["sampling"]) | {"watermark": watermark}
    return {"settings": settings, "names": names, "secrets": [key.reveal() for key in keys]}


_CONVERTERS = {"Watermark": _watermark, "Rule": _rule, "_StandIn": _stand_in, "TextChecker": _text_checker}

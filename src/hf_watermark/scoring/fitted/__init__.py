"""What `fit_distributions.py` and `fit_near_ties.py` in `benchmarks/` fitted. A released file never changes."""

import json
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from hf_watermark._util.tensors import Array

# The editions that brought each part anew. Detectors of an earlier one could not have had a rule that needs it.
_EDITIONS = {"tokens": (2,), "chat_helper": (2,), "near_ties": (3,)}


@dataclass(frozen=True, eq=False)
class FittedClasses:
    """For the contextual rule. A token's class is the number of `edges` that the sum of its `effects` reaches.

    Attributes:
        counts: `(classes, certainties)`: how often a token of each class had each true certainty.
    """

    effects: dict[str, Array]
    edges: Array
    counts: Array


@cache
def has_fitted_classes(scheme: str) -> bool:
    return scheme in _stored("tokens", _EDITIONS["tokens"][-1])


@cache
def fitted_classes(edition: int, scheme: str) -> FittedClasses:
    if (stored := _stored("tokens", edition).get(scheme)) is None:
        raise ValueError(f"This rule has no distributions for the {scheme} scheme. Use the rule 'optimal'.")
    effects = {name: np.array(table) for name, table in stored["effects"].items()}
    return FittedClasses(effects, np.array(stored["edges"]), np.array(stored["counts"]))


@cache
def classes_among_near_ties(edition: int, scheme: str) -> FittedClasses:
    """The same classes, with the certainties that their tokens have in text that was sampled among near-ties."""
    return replace(fitted_classes(edition, scheme), counts=np.array(_stored("near_ties", edition)[scheme]))


def chat_helper_counts(edition: int, scheme: str) -> Array | None:
    """Return a calibration that was made with chat models, if there is one for this edition and scheme."""
    counts = _stored("chat_helper", edition).get(scheme) if edition >= _EDITIONS["chat_helper"][0] else None
    return None if counts is None else np.array(counts)


def _stored(part: str, edition: int) -> Any:
    latest = max((fitted for fitted in _EDITIONS[part] if fitted <= edition), default=_EDITIONS[part][0])
    return json.loads((resources.files(__name__) / f"edition_{latest}.json").read_text())[part]

"""What `benchmarks/fit_distributions.py` fitted to chat answers and news. A released edition's file never changes."""

import json
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from hf_watermark._util.tensors import Array

# The editions that brought new distributions. Detectors of an earlier one could not have had a rule that needs any.
_EDITIONS = (2,)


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
def fitted_classes(edition: int, scheme: str) -> FittedClasses:
    if (stored := _stored(edition)["tokens"].get(scheme)) is None:
        raise ValueError(f"The contextual rule has no distributions for the {scheme} scheme. Use the rule 'optimal'.")
    effects = {name: np.array(table) for name, table in stored["effects"].items()}
    return FittedClasses(effects, np.array(stored["edges"]), np.array(stored["counts"]))


def chat_helper_counts(edition: int, scheme: str) -> Array | None:
    """Return a calibration that was made with chat models, if there is one for this edition and scheme."""
    counts = _stored(edition)["chat_helper"].get(scheme) if edition >= _EDITIONS[0] else None
    return None if counts is None else np.array(counts)


def _stored(edition: int) -> Any:
    latest = max((fitted for fitted in _EDITIONS if fitted <= edition), default=_EDITIONS[0])
    return json.loads((resources.files(__name__) / f"edition_{latest}.json").read_text())

"""Laws that `benchmarks/fit_laws.py` fitted to chat answers and news. A released edition's file never changes."""

import json
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from hf_watermark._util.tensors import Array

# The editions that brought new laws. Detectors of an earlier one could not have had a rule that needs any.
_EDITIONS = (2,)


@dataclass(frozen=True, eq=False)
class TokenLaws:
    """For the contextual rule. A token's class is the number of `edges` that the sum of its `effects` reaches.

    Attributes:
        counts: `(classes, certainties)`: how often a token of each class had each true certainty.
    """

    effects: dict[str, Array]
    edges: Array
    counts: Array


@cache
def token_laws(edition: int, scheme: str) -> TokenLaws:
    if (stored := _stored(edition)["tokens"].get(scheme)) is None:
        raise ValueError(f"The contextual rule has no laws for the {scheme} scheme. Use the rule 'optimal'.")
    effects = {name: np.array(table) for name, table in stored["effects"].items()}
    return TokenLaws(effects, np.array(stored["edges"]), np.array(stored["counts"]))


def chat_helper_counts(edition: int, scheme: str) -> Array | None:
    """Return a calibration that was made with chat models, if there is one for this edition and scheme."""
    counts = _stored(edition)["chat_helper"].get(scheme) if edition >= _EDITIONS[0] else None
    return None if counts is None else np.array(counts)


def _stored(edition: int) -> Any:
    latest = max((one for one in _EDITIONS if one <= edition), default=_EDITIONS[0])
    return json.loads((resources.files(__name__) / f"edition_{latest}.json").read_text())

"""The marked passages of many texts at once."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from hf_watermark.detection.evidence import spans_of
from hf_watermark.detection.families import Family
from hf_watermark.detection.results import NamedSpan
from hf_watermark.detection.scorer import Prepared
from hf_watermark.detection.text.tokenising import Tokenised
from hf_watermark.detection.verdicts import corrected, strongest
from hf_watermark.stats.arrays import Array


class PassageSearch:
    """Gathers what each family of a ring of `num_keys` finds, at `alpha` for the whole ring."""

    def __init__(self, alpha: float, num_keys: int) -> None:
        self._alpha, self._num_keys = alpha, num_keys
        self._found: dict[int, list[NamedSpan]] = defaultdict(list)

    def add(self, family: Family, prepared: Prepared, tokenised: Tokenised, members: list[int]) -> None:
        """Search a batch, whose rows are these `members` of `tokenised.rows`."""
        owned = [tokenised.owned_readings[row] for row in members]
        shares = np.array([reading.weight for _, reading in owned]) / self._num_keys
        scored, offsets = prepared.positions.scored.cpu().numpy(), dict[int, Array]()
        for row, key, stretches in family.stretches(prepared, self._alpha * shares):
            text, reading = owned[row]
            if row not in offsets:
                offsets[row] = reading.rewritten.origins(tokenised.splitter.ids_and_offsets(reading.text)[1])
            for span in spans_of(stretches, scored[row].nonzero()[0], offsets[row], family.examiner.mark.width):
                named = NamedSpan(**vars(span), name=family.names[key])
                self._found[text].append(replace(corrected(named, shares[row]), repairs=reading.repairs))

    def spans(self, text: int) -> list[NamedSpan]:
        return strongest(self._found.get(text, ()))

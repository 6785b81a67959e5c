"""Everything that is done to texts before a key is needed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from hf_watermark.detection.text.patching import ids_of
from hf_watermark.detection.text.readings import TextReading, readings
from hf_watermark.detection.text.splitters import Ids, Splitter
from hf_watermark.stats.arrays import Array


@dataclass(frozen=True)
class Tokenised:
    """The `readings` of each of some texts, and the ids of all those readings in one list of `rows`."""

    readings: list[list[TextReading]]
    rows: list[Ids]
    splitter: Splitter

    @classmethod
    def of(cls, texts: Sequence[str], splitter: Splitter, *, repair: bool) -> "Tokenised":
        of_each = [readings(text, splitter.count, repair=repair) for text in texts]
        return cls(of_each, ids_of(of_each, splitter), splitter)

    @cached_property
    def owned_readings(self) -> list[tuple[int, TextReading]]:
        """For each row, the number of its text and its reading."""
        return [(text, reading) for text, of_one in enumerate(self.readings) for reading in of_one]


@dataclass(frozen=True)
class Placed:
    """One reading of a document, with each token's characters `(tokens, 2)` in the document as it was given."""

    reading: TextReading
    ids: Array
    offsets: Array

    @classmethod
    def all_of(cls, document: str, splitter: Splitter, *, repair: bool) -> list["Placed"]:
        placed = []
        for reading in readings(document, splitter.count, repair=repair):
            ids, offsets = splitter.ids_and_offsets(reading.text)
            placed.append(cls(reading, ids, reading.rewritten.origins(offsets)))
        return placed


def spellings(wording: Sequence[str], splitter: Splitter) -> list[Ids]:
    """Return the ids that known wording may have inside other texts: in any reading, unwrapped, and after a space."""
    forms = {form for text in wording for form in (text, " ".join(text.split()))}
    return Tokenised.of([before + form for form in sorted(forms) for before in ("", " ")], splitter, repair=True).rows

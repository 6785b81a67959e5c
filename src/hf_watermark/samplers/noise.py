"""The noise that a key gives."""

from dataclasses import dataclass

from torch import Tensor

from hf_watermark.formats.base import Format


@dataclass(frozen=True)
class KeyedNoise:
    """The noise of the steps whose contexts gave `seeds` `(..., candidates, words)`."""

    format: Format
    seeds: Tensor

    def labels(self, tokens: Tensor) -> Tensor:
        return self.format.labels(self.seeds, tokens)

    def uniform(self) -> Tensor:
        return self.format.uniform(self.seeds)

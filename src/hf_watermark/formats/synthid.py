"""transformers' SynthID (Dathathri et al., 2024): a token's g-values are bits of one table.

An n-gram's hash gives a *place* without any key, and each key shifts it. So there are only as many vectors of g-values
as the table has bits. A token's uniform is the rank of its weighted sum among theirs, and so exactly uniform.
"""

import base64
import hashlib
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark._util.validation import whole_number
from hf_watermark.formats.base import Repeats
from hf_watermark.formats.of_transformers import TransformersKey
from hf_watermark.keys import Secret
from hf_watermark.settings import WatermarkOptions

_MULTIPLIER = 6364136223846793005
_PLACES_AT_ONCE = 2**16
# Each layer of the tournament leaves less choice to the next, so its bias towards 1 falls: at about this rate on a chat
# model's answers. Weights in proportion to the biases are the best for small ones. Saved detectors depend on it.
_DECAY = 0.065


class SynthIdKey(TransformersKey):
    name, only_scheme, config_class = "synthid", "synthid", "SynthIDTextWatermarkingConfig"
    defaults: ClassVar = {
        "ngram_len": None,
        "sampling_table_size": 2**16,
        "sampling_table_seed": 0,
        "context_history_size": 1024,
        "skip_first_ngram_calls": False,
        "debug_mode": False,
    }
    secret_fields = ("keys", "sampling_table_seed")
    way_around = "Save a detector on a machine that has one: it holds SynthID's table, and works anywhere."

    def __init__(self, secret: Secret, options: WatermarkOptions) -> None:
        super().__init__(secret, options)
        if self.options["marked_on"] != "cpu" and "sampling_table" not in self.options:
            packed = np.packbits(self._drawn_table()).tobytes()
            self.options = {**self.options, "sampling_table": base64.b64encode(packed).decode()}
            self.record_gpu(self.options["sampling_table_size"])

    @classmethod
    def checked_options(cls, config: dict[str, Any], vocab_size: int | None) -> dict[str, Any]:
        keys, size = config["keys"], whole_number(config["sampling_table_size"], "sampling_table_size", 2**10, 2**24)
        numbers = [*keys, config["sampling_table_seed"]] if isinstance(keys, list | tuple) and keys else [None]
        if not all(type(number) is int and abs(number) < 2**63 for number in numbers):
            raise ValueError("SynthID's keys must be a list of whole numbers, and its sampling_table_seed one too.")
        if size & (size - 1):
            raise ValueError("SynthID can be detected only with a sampling_table_size that is a power of two.")
        public = {name: config[name] for name in cls.defaults if name not in cls.secret_fields}
        return public | {
            "context_width": whole_number(config["ngram_len"], "ngram_len", 2, 1024) - 1,
            "depth": len(keys),
        }

    def config(self) -> dict[str, Any]:
        return {name: self.options.get(name) for name in self.defaults} | self.secret_values()

    @staticmethod
    def repeats(options: WatermarkOptions) -> Repeats:
        """transformers leaves the token after a repeated context unmarked."""
        return Repeats(partial(places, size=options.format_options["sampling_table_size"]), by_context=True)

    def token_uniforms(self, seeds: Tensor, tokens: Tensor) -> Tensor:
        size = self.options["sampling_table_size"]
        return self._ranks.to(seeds.device)[places(seeds, tokens, size)].double().add_(0.5).div_(size)

    def g_values(self, at: Array) -> Array:
        """Return the g-values `(..., depth)` at these places."""
        shifted = (at[..., None] + np.array(self.secret_values()["keys"])) * _MULTIPLIER + 1
        return np.asarray(self._table[shifted & (len(self._table) - 1)])

    @cached_property
    def _table(self) -> Array:
        if (stored := self.options.get("sampling_table")) is None:
            return self._drawn_table()
        return np.unpackbits(
            np.frombuffer(base64.b64decode(stored), np.uint8), count=self.options["sampling_table_size"]
        )

    def _drawn_table(self) -> Array:
        generator = self.generator(self.secret_values()["sampling_table_seed"])
        bits = torch.randint(2, (self.options["sampling_table_size"],), generator=generator, device=generator.device)
        return bits.cpu().numpy().astype(np.uint8)

    @cached_property
    def _ranks(self) -> Tensor:
        # The key shuffles the places first, so that it decides ties too.
        seed = int.from_bytes(hashlib.sha256(self.reveal()).digest()[:4], "big")
        shuffled = np.random.RandomState(seed).permutation(len(self._table))
        parts = np.array_split(shuffled, -(-len(shuffled) // _PLACES_AT_ONCE))
        weights = np.exp(-_DECAY * np.arange(self.options["depth"]))
        scores = np.concatenate([self.g_values(part) @ weights for part in parts])
        ranks = np.empty(len(shuffled), np.int32)
        ranks[shuffled[scores.round(9).argsort(kind="stable")]] = np.arange(len(ranks))
        return torch.from_numpy(ranks)


def places(contexts: Tensor, tokens: Tensor, size: int) -> Tensor:
    """Return transformers' hash of each n-gram, modulo the table's `size`."""
    hashes: Any = 1
    for ids in (*contexts.unbind(-1), tokens):
        hashes = (hashes + ids) * _MULTIPLIER + 1
    return hashes & (size - 1)  # type: ignore[no-any-return]

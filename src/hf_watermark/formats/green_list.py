"""transformers' green list (Kirchenbauer et al., 2023): a seed permutes the vocabulary, whose start is green."""

import warnings
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.validation import fraction, look_up, whole_number
from hf_watermark.formats.base import Repeats
from hf_watermark.formats.of_transformers import TransformersKey
from hf_watermark.keys import Secret
from hf_watermark.settings import WatermarkOptions

_PUBLIC_KEY = 15485863
_TABLE_SIZE = 1_000_003
# At 128,000 tokens, these take 125 MiB.
_LISTS_KEPT = 8192


class GreenListKey(TransformersKey):
    """With a share γ of green tokens, a green token's uniform is 1 − γ / 2, and any other's (1 − γ) / 2."""

    name, only_scheme, config_class = "green-list", "green-list", "WatermarkingConfig"
    defaults: ClassVar = {"greenlist_ratio": 0.25, "bias": 2.0, "seeding_scheme": "lefthash", "context_width": 1}
    secret_fields = ("hashing_key",)

    def __init__(self, secret: Secret, options: WatermarkOptions) -> None:
        super().__init__(secret, options)
        self.generator(0)
        has_table = self.options["seeding_scheme"] == "selfhash"
        self.record_gpu(max(self.options["vocab_size"], _TABLE_SIZE * has_table))

    @classmethod
    def checked_options(cls, config: dict[str, Any], vocab_size: int | None) -> dict[str, Any]:
        if vocab_size is None:
            raise ValueError(
                "A green list depends on the model's vocabulary size, which may differ from the tokenizer's. Give "
                "vocab_size (--vocab-size), from the model's config.json."
            )
        if type(key := config["hashing_key"]) is not int or not -(2**63) <= key < 2**64:
            raise ValueError("hashing_key must be a whole number of at most 64 bits.")
        if key == _PUBLIC_KEY:
            warnings.warn(
                "This is transformers' default hashing_key, which everyone knows. Anyone can forge its mark, and a "
                "find says nothing of whose model wrote the text.",
                stacklevel=5,
            )
        hashed = whole_number(config["context_width"], "context_width", 1, 1024)
        # "lefthash" looks at one token whatever its width, and the width of "selfhash" counts the new token.
        width = look_up({"lefthash": 1, "selfhash": max(hashed - 1, 1)}, config["seeding_scheme"], "seeding_scheme")
        options = {name: config[name] for name in ("bias", "seeding_scheme")} | {
            "greenlist_ratio": fraction(config["greenlist_ratio"], "greenlist_ratio"),
            "vocab_size": whole_number(vocab_size, "vocab_size", 2, 2**24),
        }
        if not green_share(options):
            raise ValueError("greenlist_ratio is so small that no token is green.")
        return options | {"context_width": width, "hashed_tokens": hashed}

    def config(self) -> dict[str, Any]:
        public = {name: self.options[name] for name in self.defaults}
        return public | {"context_width": self.options["hashed_tokens"]} | self.secret_values()

    @staticmethod
    def repeats(options: WatermarkOptions) -> Repeats:
        if options.format_options["seeding_scheme"] == "selfhash":
            # The key picks the one token of the context that counts, so any two places of a token may be repeats.
            return Repeats(lambda _, tokens: tokens, by_context=False)
        # After token 0, the seed is 0 under every key.
        return Repeats(lambda last, tokens: (last[..., -1] << 32 | tokens).where(last[..., -1] != 0, -1), False)

    def token_uniforms(self, seeds: Tensor, tokens: Tensor) -> Tensor:
        size, share = self.options["vocab_size"], green_share(self.options)
        ids = tokens.expand(seeds.shape[:-1]).cpu()
        sources, which = self._sources(seeds.cpu(), ids).flatten().unique(return_inverse=True)
        order, flat = which.argsort().numpy(), ids.flatten().numpy()
        is_green, known = np.zeros(len(flat), bool), flat.clip(0, size - 1)
        # torch draws one permutation at a time, so each is drawn once for all the tokens that need it.
        groups = np.split(order, which.bincount().cumsum(0)[:-1].numpy())
        for source, rows in zip(sources.tolist(), groups, strict=False):
            bits = _green_bits(self._seed_of(source), size, round(share * size), self.options["marked_on"])
            is_green[rows] = bits[known[rows] >> 3] >> (known[rows] & 7) & 1
        uniforms = np.where(is_green & (flat == known), 1 - share / 2, (1 - share) / 2)
        return torch.from_numpy(uniforms).view(ids.shape).to(seeds.device)

    @cached_property
    def _key(self) -> int:
        return int(self.secret_values()["hashing_key"])

    @cached_property
    def _table(self) -> Tensor:
        generator = self.generator(self._key)
        return torch.randperm(_TABLE_SIZE, generator=generator, device=generator.device).add_(1).int().cpu()

    def _sources(self, contexts: Tensor, tokens: Tensor) -> Tensor:
        """Return what each seed comes from. As in transformers, products of tensors wrap around at 64 bits."""
        if self.options["seeding_scheme"] == "lefthash":
            return contexts[..., -1]
        hashed = torch.cat([contexts, tokens[..., None]], -1)[..., -self.options["hashed_tokens"] :]
        entries = self._table[hashed % _TABLE_SIZE].long()
        return (self._key * entries * entries[..., -1:]).amin(-1)

    def _seed_of(self, source: int) -> int:
        return (source * self._key if self.options["seeding_scheme"] == "lefthash" else source) % (2**64 - 1)


def green_share(settings: Mapping[str, Any]) -> float:
    return float(int(settings["vocab_size"] * settings["greenlist_ratio"]) / settings["vocab_size"])


@lru_cache(_LISTS_KEPT)
def _green_bits(seed: int, size: int, count: int, device: str) -> Any:
    is_green = np.zeros(size, bool)
    order = torch.randperm(size, generator=torch.Generator(device).manual_seed(seed), device=device)
    is_green[order[:count].cpu().numpy()] = True
    return np.packbits(is_green, bitorder="little")

"""The formats of transformers' own watermarks, the green list and SynthID. We only read them, and never mark."""

import base64
import hashlib
import json
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark._util.validation import fraction, look_up, whole_number
from hf_watermark.formats.base import Key, Repeats
from hf_watermark.keys import Secret
from hf_watermark.settings import WatermarkOptions

# torch starts its threads in blocks. A T4 runs the fewest of the GPUs that commonly serve models.
_BLOCK, _FEWEST_THREADS = 256, 40 * 1024


class TransformersKey(Key):
    """Its `secret` is the JSON of the config's secret fields. A uniform is the pivot, and needs the whole context."""

    config_class: ClassVar[str]
    # The fields of the config with their defaults. Of the `secret_fields`, the first tells this config from others.
    defaults: ClassVar[dict[str, Any]]
    secret_fields: ClassVar[tuple[str, ...]]
    # What to do on a machine without the kind of device that generated.
    way_around: ClassVar[str] = "Detect on a machine that has one."

    def __init__(self, secret: Secret, options: WatermarkOptions) -> None:
        super().__init__(secret, options)
        self.options: Mapping[str, Any] = {"context_width": options.context_width, **options.format_options}

    @classmethod
    @abstractmethod
    def checked_options(cls, config: dict[str, Any], vocab_size: int | None) -> dict[str, Any]:
        """Return the settings that verdicts depend on, among them the `context_width` as a detector counts it."""

    @abstractmethod
    def config(self) -> dict[str, Any]:
        """Return the arguments of the `config_class`, with the key."""

    def secret_values(self) -> dict[str, Any]:
        return dict(json.loads(self.reveal()))

    def generator(self, seed: int) -> torch.Generator:
        """Each kind of device draws other numbers from the same seed."""
        try:
            return torch.Generator(self.options["marked_on"]).manual_seed(seed)
        except (RuntimeError, AssertionError):
            raise ValueError(
                f"The text was marked on {self.options['marked_on']}, and this machine has no such device, so it "
                f"cannot repeat the mark's random numbers. {self.way_around}"
            ) from None

    def record_gpu(self, num_drawn: int) -> None:
        """Record this GPU's threads. Raise if the one that generated drew other numbers; warn if it may have.

        Each of torch's threads has its own stream of numbers, and a draw starts no more threads than the GPU can run
        (`calc_execution_policy` in ATen/native/cuda/DistributionTemplates.h). So two GPUs agree on `num_drawn` numbers
        only if both run at least that many threads, or both run equally many.
        """
        if self.options["marked_on"] != "cuda":
            return
        gpu, recorded = torch.cuda.get_device_properties(torch.cuda.current_device()), self.options.get("gpu_threads")
        threads = gpu.multi_processor_count * (gpu.max_threads_per_multi_processor // _BLOCK * _BLOCK)
        if recorded is None:
            self.options = {**self.options, "gpu_threads": threads}
        if recorded not in (None, threads) and num_drawn > min(threads, recorded):
            raise ValueError(
                f"This mark's random numbers depend on the model of GPU. This detector was made on one that runs "
                f"{recorded:,} threads at once, and this one ({gpu.name}) runs {threads:,}, so no text would be found. "
                "Detect on the model of GPU that generated."
            )
        if recorded is None and num_drawn > min(threads, _FEWEST_THREADS):
            needed = f"runs at least {num_drawn:,} threads at once" if threads >= num_drawn else "is of the same model"
            warnings.warn(
                f"This mark's random numbers depend on the model of GPU. This GPU ({gpu.name}) repeats them only if "
                f"the one that generated {needed}. Otherwise marked text is reported as not found, so check a text "
                "that you know to be marked.",
                stacklevel=6,
            )

    def seeds(self, contexts: Tensor) -> Tensor:
        return contexts[..., None, :]


_PUBLIC_KEY = 15485863
_TABLE_SIZE = 1_000_003
# At 128,000 tokens, these take 125 MiB.
_LISTS_KEPT = 8192


class GreenListKey(TransformersKey):
    """The green list (Kirchenbauer et al., 2023): a seed permutes the vocabulary, whose start is green.

    With a share γ of green tokens, a green token's uniform is 1 − γ / 2, and any other's (1 − γ) / 2.
    """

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


_MULTIPLIER = 6364136223846793005
_PLACES_AT_ONCE = 2**16
# Each layer of the tournament leaves less choice to the next, so its bias towards 1 falls: at about this rate on a chat
# model's answers. Weights in proportion to the biases are the best for small ones. Saved detectors depend on it.
_DECAY = 0.065


class SynthIdKey(TransformersKey):
    """SynthID (Dathathri et al., 2024): a token's g-values are bits of one table.

    An n-gram's hash gives a *place* without any key, and each key shifts it. So there are only as many vectors of
    g-values as the table has bits. A token's uniform is the rank of its weighted sum among theirs, and so exactly
    uniform.
    """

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

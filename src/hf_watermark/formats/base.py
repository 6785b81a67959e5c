"""What every format provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.keys import GivenKey, Secret
from hf_watermark.options import WatermarkOptions

# Stands where a context reaches past the start of its text. As a uint32 it is 0xFFFFFFFF.
FILL = -1
WORD = 0xFFFFFFFF
NUM_BUCKETS = 256


class Repeats(NamedTuple):
    """Which terms of a text have the same pivot under every key, so that only the first of them is scored.

    Attributes:
        identity: from contexts `(..., width)` and tokens `(...)` to a number that such terms share; −1 for a term
            whose pivot does not depend on the key.
        by_context: whether a repeated context is left out too, whatever its token.
    """

    identity: Callable[[Tensor, Tensor], Tensor]
    by_context: bool


class NumpyHash:
    """A format's functions on NumPy arrays, for the CPU. These call its torch code, and a subclass may be faster."""

    # With fewer candidates than this share of the vocabulary, their exact uniforms cost less than all tokens' buckets.
    candidate_share: ClassVar[float] = 1 / 8

    def __init__(self, format: "Format") -> None:
        self._format = format

    @staticmethod
    def seeds(keys: Sequence["Format"], contexts: Array) -> Array:
        """Return the seeds `(keys, ..., candidates, words)` of `contexts` `(keys or 1, ..., width)`.

        Only a subclass that a format offers is asked for this.
        """
        raise NotImplementedError

    def token_uniforms(self, seeds: Array, tokens: Array) -> Array:
        return self._format.token_uniforms(torch.from_numpy(seeds), torch.from_numpy(tokens)).numpy()

    def step_uniform(self, seeds: Array) -> Array:
        return self._format.step_uniform(torch.from_numpy(seeds)).numpy()

    def buckets(self, seeds: Array, start: int, out: Array, scratch: Array) -> None:
        """Write ⌊256 u⌋ to the int64 `out` `(rows, n)`, for the uniforms u of the n tokens from `start` on."""
        uniforms = self.token_uniforms(seeds, np.arange(start, start + out.shape[1]))
        np.minimum(uniforms * NUM_BUCKETS, NUM_BUCKETS - 1, out=out, casting="unsafe")


class Format(ABC):
    """A keyed hash in two steps: a context gives a seed, and a seed gives every token a uniform number in (0, 1)."""

    name: ClassVar[str]
    # None where it can carry any scheme.
    only_scheme: ClassVar[str | None] = "gumbel"
    # If not, contexts hold generated tokens alone, so a detector can score a text from its first token.
    context_includes_prompt: ClassVar[bool] = True
    has_adaptive_contexts: ClassVar[bool] = False
    max_scored_tokens: ClassVar[int | None] = None
    seed_type: ClassVar[torch.dtype] = torch.int64
    # The fast paths that a format may offer: its own NumPy code, and whether `kernels/` computes its hash.
    numpy_hash: ClassVar[type[NumpyHash] | None] = None
    has_kernels: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # A fast path repeats the formulas of the class that offers it, and a subclass may have others.
        cls.numpy_hash, cls.has_kernels = vars(cls).get("numpy_hash"), vars(cls).get("has_kernels", False)

    def __init__(self, secret: Secret, options: WatermarkOptions) -> None:
        self.secret = secret

    @classmethod
    def without_key(cls) -> "Format":
        """Return the format with no key. It cannot hash a context, but it can turn seeds into uniforms."""
        return cls.__new__(cls)

    @classmethod
    def secret_of(cls, key: GivenKey, options: WatermarkOptions) -> Secret:
        """Check a key, and return the material that the hash needs of it."""
        raise NotImplementedError

    @classmethod
    def completed_key(cls, key: GivenKey, saved: WatermarkOptions | None = None) -> GivenKey:
        """Add any part of the key that the environment holds. `saved` are a saved detector's options, if any."""
        return key

    @classmethod
    def completed_options(cls, key: GivenKey, options: WatermarkOptions) -> WatermarkOptions:
        """Add any default that depends on the key."""
        return options

    @staticmethod
    def repeats(options: WatermarkOptions) -> Repeats | None:
        """None stands for the usual case: each context counts once."""
        return None

    @staticmethod
    def second_seed_chance(options: WatermarkOptions) -> float | None:
        """If a context has two candidate seeds, and so a token two pivots, return the chance of the second."""
        return None

    def pick_seeds(self, candidates: Tensor, draw: Callable[[], Tensor]) -> Tensor:
        """Return the seeds `(rows, 1, words)` to mark with. `draw` gives fresh uniform numbers `(rows,)`."""
        return candidates

    @abstractmethod
    def seeds(self, contexts: Tensor) -> Tensor:
        """Hash contexts `(..., width)` to integer seeds `(..., candidates, words)` on the same device.

        There is one candidate, unless the format has a `second_seed_chance`.
        """

    @classmethod
    def seeds_of_each(cls, keys: Sequence["Format"], contexts: Tensor) -> Tensor:
        """Return the seeds `(keys, ...)` of `contexts` `(keys, ..., width)`, or `(1, ..., width)` for all keys."""
        if cls.numpy_hash is None:
            by_key = contexts.expand(len(keys), *contexts.shape[1:])
            return torch.stack([key.seeds(of_key) for key, of_key in zip(keys, by_key, strict=True)])
        return torch.from_numpy(cls.numpy_hash.seeds(keys, contexts.cpu().numpy())).to(contexts.device)

    @abstractmethod
    def token_uniforms(self, seeds: Tensor, tokens: Tensor) -> Tensor:
        """Return the float64 uniforms of `tokens`, which broadcast against `seeds[..., 0]`."""

    def step_uniform(self, seeds: Tensor) -> Tensor:
        """Return one more uniform number U for each seed. Only formats that carry any scheme have one."""
        raise NotImplementedError


def signed(value: int, bits: int) -> int:
    """Return the signed integer with the same bits: torch has no arithmetic on unsigned words."""
    value %= 1 << bits
    return value - (1 << bits) if value >> (bits - 1) else value


def shift_right(words: Tensor, places: int) -> Tensor:
    """Shift signed words to the right as if they were unsigned."""
    return (words >> places).bitwise_and_((1 << (8 * words.element_size() - places)) - 1)

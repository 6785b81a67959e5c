"""What every format provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from hf_watermark.keys import GivenKey, Secret
from hf_watermark.settings import WatermarkOptions

# Stands where a context reaches past the start of its text. As a uint32 it is 0xFFFFFFFF.
FILL = -1
WORD = 0xFFFFFFFF


class Repeats(NamedTuple):
    """Which terms of a text have the same pivot under every key, so that only the first of them is scored.

    Attributes:
        identity: from contexts `(..., width)` and tokens `(...)` to a number that such terms share; −1 for a term
            whose pivot does not depend on the key.
        by_context: whether a repeated context is left out too, whatever its token.
    """

    identity: Callable[[Tensor, Tensor], Tensor]
    by_context: bool


class Key(Secret, ABC):
    """A key's material, in one format. Its class is that format.

    It hashes in two steps: a context gives a seed, and a seed gives every token a uniform number in (0, 1).
    """

    name: ClassVar[str]
    # None where it can carry any scheme.
    only_scheme: ClassVar[str | None] = "gumbel"
    # If not, contexts hold generated tokens alone, so a detector can score a text from its first token.
    context_includes_prompt: ClassVar[bool] = True
    has_adaptive_contexts: ClassVar[bool] = False
    max_scored_tokens: ClassVar[int | None] = None
    seed_type: ClassVar[torch.dtype] = torch.int64

    def __init__(self, secret: Secret, options: WatermarkOptions) -> None:
        super().__init__(secret.reveal())
        self.key_b_probability = options.key_b_probability

    # What is cached for a key, such as the warnings given, belongs to that one object.
    __hash__ = object.__hash__

    def __getstate__(self) -> dict[str, Any]:
        return {"secret": Secret(self.reveal()), "key_b_probability": self.key_b_probability}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__init__(state["secret"].reveal())
        self.key_b_probability = state.get("key_b_probability")

    @classmethod
    def without_secret(cls) -> "Key":
        """Return a key with no material. It cannot hash a context, but it can turn seeds into uniforms."""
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

    def pick_seeds(self, candidates: Tensor, draws: Tensor) -> Tensor:
        """Return the seeds `(rows, 1, words)` to mark with. Of two candidates, the uniform `draws` `(rows,)` pick."""
        return torch.where(draws[:, None, None] < (self.key_b_probability or 0), candidates[:, 1:], candidates[:, :1])

    @abstractmethod
    def seeds(self, contexts: Tensor) -> Tensor:
        """Hash contexts `(..., width)` to integer seeds `(..., candidates, words)` on the same device.

        There is one candidate, unless the format has a `second_seed_chance`.
        """

    @classmethod
    def seeds_of_each(cls, keys: Sequence["Key"], contexts: Tensor) -> Tensor:
        """Return the seeds `(keys, ...)` of `contexts` `(keys, ..., width)`, or `(1, ..., width)` for all keys."""
        by_key = contexts.expand(len(keys), *contexts.shape[1:])
        return torch.stack([key.seeds(of_key) for key, of_key in zip(keys, by_key, strict=True)])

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

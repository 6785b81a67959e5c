"""What every format provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from hf_watermark.keys import Secret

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


class Format(ABC):
    """A keyed hash in two steps: a context gives a seed, and a seed gives every token a uniform in (0, 1)."""

    name: ClassVar[str]
    # None where it can carry any scheme.
    only_scheme: ClassVar[str | None] = "gumbel"
    # If not, contexts hold generated tokens alone, so a detector can score a text from its first token.
    context_includes_prompt: ClassVar[bool] = True
    max_scored_tokens: ClassVar[int | None] = None
    takes_key_b: ClassVar[bool] = False
    seed_type: ClassVar[torch.dtype] = torch.int64

    secret: Secret
    key_b_probability: float | None = None
    # Any further settings. They are no secret.
    options: Mapping[str, Any] = {}

    @staticmethod
    def repeats(settings: Mapping[str, Any]) -> Repeats | None:
        """None stands for the usual case: each context counts once."""
        return None

    @staticmethod
    def hidden_key_b_probability(key_b_probability: float | None) -> float | None:
        """Return that chance if text does not show which of two keys a step used. Tokens then have two pivots."""
        return None

    @abstractmethod
    def __init__(
        self, key: str | int, *, scheme: str, width: int, key_b: str | None, key_b_probability: float | None
    ) -> None: ...

    @classmethod
    def restored(cls, secret: Secret, key_b_probability: float | None) -> "Format":
        """Return the format whose constructor derived this `secret`."""
        keyed = cls.__new__(cls)
        keyed.secret, keyed.key_b_probability = secret, key_b_probability
        return keyed

    @abstractmethod
    def seeds(self, contexts: Tensor) -> Tensor:
        """Hash contexts `(..., width)` to integer seeds `(..., candidates, words)` on the same device.

        There is one candidate, or two with two hidden keys.
        """

    @classmethod
    def seeds_of_each(cls, formats: Sequence["Format"], contexts: Tensor) -> Tensor:
        """Return the seeds `(keys, ...)` of `contexts` `(keys, ..., width)`, or `(1, ..., width)` for all keys."""
        own = contexts.expand(len(formats), *contexts.shape[1:])
        return torch.stack([keyed.seeds(part) for keyed, part in zip(formats, own, strict=True)])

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

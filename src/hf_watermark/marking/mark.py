"""A scheme under one key: what a `Watermark` wraps, and what generation and detection work with."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hf_watermark._util.tensors import uncompiled
from hf_watermark._util.validation import look_up, unwrap
from hf_watermark.formats import ALL_FORMATS, FORMATS
from hf_watermark.formats.base import Format
from hf_watermark.keys import KEY_VARIABLE, GivenKey, Secret, derived_key
from hf_watermark.marking import gpu
from hf_watermark.options import WatermarkOptions
from hf_watermark.schemes import ALL_SCHEMES, SCHEMES
from hf_watermark.schemes.base import KeyedNoise, Scheme


@dataclass(frozen=True, eq=False, repr=False)
class Mark:
    """Options with their `keys`. Several keys belong to the entries along the contexts' first dimension."""

    options: WatermarkOptions
    keys: tuple[Format, ...]

    @classmethod
    def of(cls, key: GivenKey, options: WatermarkOptions) -> "Mark":
        """Check that the key, the scheme and the format go together, and derive the key's material."""
        if key.value is None or key.value == "":
            raise ValueError(
                f"No key was given. Make one with `hf-watermark keygen` or generate_key(), keep it secret "
                f"(in {KEY_VARIABLE}, say), and pass it as `key`."
            )
        format = checked_format(options)
        options = format.completed_options(key, options)
        return cls(options, (format(format.secret_of(key, options), options),))

    @classmethod
    def restored(cls, secrets: Iterable[Secret], options: WatermarkOptions) -> "Mark":
        """Return the mark of keys whose material has been derived already."""
        format = ALL_FORMATS[options.format]
        return cls(options, tuple(format(secret, options) for secret in secrets))

    @property
    def scheme(self) -> Scheme:
        return ALL_SCHEMES[self.options.scheme]

    @property
    def format(self) -> Format:
        """The first key, for all that the keys have in common."""
        return self.keys[0]

    def with_keys(self, keys: Iterable[Format]) -> "Mark":
        return Mark(self.options, tuple(keys))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Mark) and self._identity() == other._identity())

    def __hash__(self) -> int:
        return hash(tuple(self.options.to_dict().items()))

    def _identity(self) -> tuple[dict[str, Any], list[Secret]]:
        return self.options.to_dict(), [key.secret for key in self.keys]

    def seeds(self, contexts: Tensor) -> Tensor:
        """Hash `contexts` `(..., width)` to seeds `(..., candidates, words)` on their device."""
        if (by_kernel := gpu.seeds(self.keys, contexts)) is not None:
            return by_kernel
        return self.format.seeds(contexts) if len(self.keys) == 1 else self.format.seeds_of_each(self.keys, contexts)

    def noise(self, contexts: Tensor) -> KeyedNoise:
        return KeyedNoise(self.format, self.seeds(contexts))

    def pivots(self, tokens: Tensor, contexts: Tensor) -> Tensor:
        """Return the pivots `(...)` of `tokens` `(...)`, or `(..., 2)` where a context has two candidate seeds."""
        if torch.compiler.is_compiling():
            return uncompiled(self.pivots, tokens, contexts)
        return self.scheme.pivot(tokens[..., None], self.noise(contexts)).squeeze(-1)


def checked_format(options: WatermarkOptions) -> type[Format]:
    """Return the format that the options name, if it can carry their scheme."""
    look_up(SCHEMES, options.scheme, "scheme")
    format = look_up(FORMATS, options.format, "format")
    if format.only_scheme not in (None, options.scheme):
        raise ValueError(
            f"The {options.format} format has no {options.scheme} scheme. "
            f"Use scheme={format.only_scheme!r}, or format='native'."
        )
    if options.is_adaptive and not format.has_adaptive_contexts:
        raise ValueError(f"The {options.format} format has no adaptive contexts. Give a number, or format='native'.")
    return format


def derived_mark(parent: bytes, names: Iterable[str], options: WatermarkOptions) -> Mark:
    """Return the mark that has the key `derive_key(parent, name)` for each name. `parent` has been checked."""
    format = checked_format(options)
    if options.format != "native":
        raise ValueError(f"Keys can be derived only for the native format, and not for {options.format}.")
    keys = (GivenKey(derived_key(parent, name), is_exact=True) for name in names)
    return Mark.restored((format.secret_of(key, options) for key in keys), options)


def mark_of(watermark: object) -> Mark:
    """Return what a `Watermark` or a sampler wraps."""
    return unwrap(watermark, Mark, "a Watermark, as in Watermark(key=...)")


def is_watermark(value: object) -> bool:
    return isinstance(getattr(value, "__wrapped__", None), Mark)

"""A scheme under a key: what a `Watermark` wraps, and what generation and detection work with.

The config of one of transformers' own watermarks gives a mark too, which can only be detected.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hf_watermark._util.tensors import uncompiled
from hf_watermark._util.validation import look_up, python_scalar, unwrap
from hf_watermark.formats import ALL_FORMATS, FORMATS, TRANSFORMERS_FORMATS
from hf_watermark.formats.base import Key
from hf_watermark.formats.of_transformers import TransformersKey
from hf_watermark.generation import gpu
from hf_watermark.keys import KEY_VARIABLE, GivenKey, Secret, config_in, derived_key
from hf_watermark.schemes import ALL_SCHEMES, SCHEMES
from hf_watermark.schemes.base import KeyedNoise, Scheme
from hf_watermark.settings import WatermarkOptions


@dataclass(frozen=True, eq=False, repr=False)
class Mark:
    """Options with their `keys`. Several keys belong to the entries along the contexts' first dimension."""

    options: WatermarkOptions
    keys: tuple[Key, ...]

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
    def key(self) -> Key:
        """The first key, for all that the keys have in common."""
        return self.keys[0]

    def with_keys(self, keys: Iterable[Key]) -> "Mark":
        return Mark(self.options, tuple(keys))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Mark) and self._identity() == other._identity())

    def __hash__(self) -> int:
        return hash(tuple(self.options.to_dict().items()))

    def _identity(self) -> tuple[dict[str, Any], list[Key]]:
        return self.options.to_dict(), list(self.keys)

    def seeds(self, contexts: Tensor) -> Tensor:
        """Hash `contexts` `(..., width)` to seeds `(..., candidates, words)` on their device."""
        if (by_kernel := gpu.seeds(self.keys, contexts)) is not None:
            return by_kernel
        return self.key.seeds(contexts) if len(self.keys) == 1 else self.key.seeds_of_each(self.keys, contexts)

    def noise(self, contexts: Tensor) -> KeyedNoise:
        return KeyedNoise(self.key, self.seeds(contexts))

    def pivots(self, tokens: Tensor, contexts: Tensor) -> Tensor:
        """Return the pivots `(...)` of `tokens` `(...)`, or `(..., 2)` where a context has two candidate seeds."""
        if torch.compiler.is_compiling():
            return uncompiled(self.pivots, tokens, contexts)
        return self.scheme.pivot(tokens[..., None], self.noise(contexts)).squeeze(-1)


def checked_format(options: WatermarkOptions) -> type[Key]:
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


# They change how strong the mark is, and not how it is detected.
_OF_MARKING = ("bias", "context_history_size", "skip_first_ngram_calls", "debug_mode")


def mark_of_config(key: object, vocab_size: int | None, marked_on: str | torch.device | None) -> Mark:
    """`key` is a config, its dictionary or its JSON."""
    format, secret, public = _parts(key, vocab_size)
    if marked_on is None:
        raise ValueError(
            "This watermark depends on the kind of device that generated the text. Say which with marked_on "
            "(--marked-on): cpu or cuda, for example. With the wrong one, no text is found."
        )
    try:
        device = torch.device(marked_on).type
    except (RuntimeError, TypeError):
        raise ValueError("marked_on must be a kind of device, such as cpu or cuda.") from None
    settings = {"scheme": format.name, "format": format.name, "warmup_tokens": 0}
    keyed = format(secret, WatermarkOptions.from_dict(settings | public | {"marked_on": device}))
    # The format may have added to its options what it drew on that device.
    return Mark(WatermarkOptions.from_dict({**settings, **keyed.options}), (keyed,))


def mark_as_saved(key: object, saved: WatermarkOptions) -> Mark:
    """Return the mark of this key under a saved detector's options. Its fingerprint has yet to be checked."""
    if config_in(key) is None:
        raise ValueError(
            f"Wrong key: this detector reads transformers' {saved.format}, whose key is its config as JSON."
        )
    stored = saved.to_dict()
    _, secret, public = _parts(key, stored.get("vocab_size", 2**16))
    if differing := [name for name in public if name not in _OF_MARKING and public[name] != stored.get(name)]:
        raise ValueError(f"Wrong key: the config differs from the saved detector's in {', '.join(differing)}.")
    return Mark.restored([secret], saved)


def config_of(key: TransformersKey) -> Any:
    import transformers

    return getattr(transformers, key.config_class)(**key.config())


def _parts(key: object, vocab_size: int | None) -> tuple[type[TransformersKey], Secret, dict[str, Any]]:
    """Return a config's format, its secret fields, and its public ones."""
    given = {name: _in_python(value) for name, value in (config_in(key) or {}).items()}
    format = next(format for format in TRANSFORMERS_FORMATS.values() if format.secret_fields[0] in given)
    if given.keys() - {*format.defaults, *format.secret_fields}:
        # A field's name may be a key in the wrong place, so none is repeated.
        raise ValueError(f"The config has a field that we do not know. These are known: {', '.join(format.defaults)}.")
    config = format.defaults | given
    public = format.checked_options(config, vocab_size)
    return format, Secret(json.dumps({name: config[name] for name in format.secret_fields}).encode()), public


def _in_python(value: Any) -> Any:
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return list(map(python_scalar, value)) if is_sequence else python_scalar(value)

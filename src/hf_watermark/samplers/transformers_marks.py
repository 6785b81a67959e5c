"""A `Mark` from the config of one of transformers' own watermarks, and back."""

import json
from collections.abc import Mapping
from typing import Any

import torch

from hf_watermark.formats import TRANSFORMERS_FORMATS
from hf_watermark.formats.of_transformers import TransformersFormat
from hf_watermark.keys import Secret, config_in
from hf_watermark.samplers.mark import Mark
from hf_watermark.schemes import OF_TRANSFORMERS

# They change how strong the mark is, and not how it is detected.
_OF_MARKING = ("bias", "context_history_size", "skip_first_ngram_calls", "debug_mode")
_OF_EVERY_MARK = ("scheme", "format", "warmup_tokens", "key_b_probability", "variety")


def mark_of_config(key: object, vocab_size: int | None, marked_on: str | torch.device | None) -> Mark:
    """`key` is a config, its dictionary or its JSON."""
    kind, secret, options = _parts(key, vocab_size)
    if marked_on is None:
        raise ValueError(
            "This watermark depends on the kind of device that generated the text. Say which with marked_on "
            "(--marked-on): cpu or cuda, for example. With the wrong one, no text is found."
        )
    try:
        device = torch.device(marked_on).type
    except (RuntimeError, TypeError):
        raise ValueError("marked_on must be a kind of device, such as cpu or cuda.") from None
    return _mark(kind(secret, options | {"marked_on": device}))


def mark_as_saved(key: object, saved: Mapping[str, Any]) -> Mark:
    """Return the mark of this key under a saved detector's settings. Its fingerprint has yet to be checked."""
    if config_in(key) is None:
        raise ValueError(
            f"Wrong key: this detector reads transformers' {saved['format']}, whose key is its config as JSON."
        )
    kind, secret, options = _parts(key, saved.get("vocab_size", 2**16))
    if other := [name for name in options if name not in _OF_MARKING and options[name] != saved.get(name)]:
        raise ValueError(f"Wrong key: the config differs from the saved detector's in {', '.join(other)}.")
    return _mark(restored_format({**saved, "format": kind.name}, secret))


def restored_format(settings: Mapping[str, Any], secret: Secret) -> TransformersFormat:
    options = {name: value for name, value in settings.items() if name not in _OF_EVERY_MARK}
    return TRANSFORMERS_FORMATS[settings["format"]](secret, options)


def config_of(format: TransformersFormat) -> Any:
    import transformers

    return getattr(transformers, format.config_class)(**format.config())


def _parts(key: object, vocab_size: int | None) -> tuple[type[TransformersFormat], Secret, dict[str, Any]]:
    given = config_in(key) or {}
    kind = next(kind for kind in TRANSFORMERS_FORMATS.values() if kind.secret_fields[0] in given)
    if given.keys() - {*kind.defaults, *kind.secret_fields}:
        # A field's name may be a key in the wrong place, so none is repeated.
        raise ValueError(f"The config has a field that we do not know. These are known: {', '.join(kind.defaults)}.")
    config = kind.defaults | given
    options = kind.checked_options(config, vocab_size)
    return kind, Secret(json.dumps({name: config[name] for name in kind.secret_fields}).encode()), options


def _mark(format: TransformersFormat) -> Mark:
    return Mark(OF_TRANSFORMERS[format.name], format, format.options["context_width"])

"""A `Mark` from the config of one of transformers' own watermarks, and back."""

import json
from typing import Any

import torch

from hf_watermark._util.validation import python_scalar
from hf_watermark.formats import TRANSFORMERS_FORMATS
from hf_watermark.formats.of_transformers import TransformersFormat
from hf_watermark.keys import Secret, config_in
from hf_watermark.marking.mark import Mark
from hf_watermark.options import WatermarkOptions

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


def config_of(format: TransformersFormat) -> Any:
    import transformers

    return getattr(transformers, format.config_class)(**format.config())


def _parts(key: object, vocab_size: int | None) -> tuple[type[TransformersFormat], Secret, dict[str, Any]]:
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

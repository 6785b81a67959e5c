"""Warnings about calls that do not do what the caller probably thinks. Each is given once for each watermark."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary

from hf_watermark.formats.base import Format
from hf_watermark.marking.mark import Mark

_given: WeakKeyDictionary[Format, set[str]] = WeakKeyDictionary()


def is_left_unmarked(mark: Mark, config: Any, greedy: str) -> bool:
    """Apply `attach`'s choice of what to do with `greedy` calls to a call's final generation `config`."""
    if config.do_sample or greedy == "sample":
        return False
    if greedy == "raise":
        raise ValueError(
            "This call asks for greedy text, which cannot carry a watermark, and the model was attached with "
            "greedy='raise'. Pass do_sample=True with your sampling settings."
        )
    _warn_once(mark, "unmarked", "This call is greedy, so its text is UNMARKED, as greedy='unmarked' says.")
    return True


def warn_of_surprises(mark: Mark, config: Any, new_tokens: int | None) -> None:
    """Look at a call's final generation `config`, which allows at most `new_tokens`."""
    if not config.do_sample:
        _warn_once(
            mark,
            "greedy",
            "This call does not set do_sample=True, but a watermark always samples, and transformers has dropped "
            "temperature, top_k and top_p. So tokens come from the whole vocabulary, and the text may be much worse. "
            "Pass do_sample=True with your settings; Whisper heeds them only with a temperature above 0.",
        )
    warmup = mark.options.effective_warmup
    if new_tokens is not None and new_tokens < 2 * warmup:
        share = "all" if new_tokens <= warmup else "most"
        _warn_once(
            mark,
            "short",
            f"This call writes at most {new_tokens} new tokens, and the first {warmup} of every call are "
            f"warm-up, so {share} of them are UNMARKED. To build a text from short calls, use "
            "Watermark(..., warmup_tokens=0, variety=0.04), which marks from the first token.",
        )


def _warn_once(mark: Mark, topic: str, message: str) -> None:
    given = _given.setdefault(mark.format, set())
    if topic not in given:
        warnings.warn(message, stacklevel=2)
        given.add(topic)  # Not before: where warnings are errors, every such call must fail.

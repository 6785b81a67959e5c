"""The one policy for greedy requests, which cannot carry a watermark, and the warnings about a call's settings."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

from hf_watermark._util.validation import look_up
from hf_watermark.formats.base import Format
from hf_watermark.marking.mark import Mark

# The settings that decide whether a request is greedy.
SETTINGS = ("do_sample", "temperature", "top_k")
# Logits that are divided by less may overflow.
_LEAST_TEMPERATURE = 1e-5
_OUTCOMES = {"sample": "are sampled at temperature 1", "raise": "are refused", "unmarked": "get UNMARKED text"}

_warned_of: WeakKeyDictionary[Format, set[str]] = WeakKeyDictionary()


def outcome(policy: str) -> str:
    """Check the `policy`, and say what it does to greedy requests."""
    return look_up(_OUTCOMES, policy, "value of greedy")


def is_greedy(temperature: object, top_k: object, do_sample: object = True) -> bool:
    is_cold = isinstance(temperature, Real) and 0 <= float(temperature) < _LEAST_TEMPERATURE
    return not do_sample or top_k == 1 or is_cold


def replacement(policy: str, temperature: object, top_k: Any, do_sample: object = True) -> dict[str, Any]:
    """Return the `temperature` and `top_k` to sample a greedy request with; for any other request, nothing.

    Raises:
        ValueError: if the request is greedy and the policy is "raise".
    """
    if not is_greedy(temperature, top_k, do_sample):
        return {}
    if policy == "raise":
        raise ValueError(
            "This request asks for greedy text (no sampling, temperature 0 or top_k 1), which cannot carry the "
            "watermark, and the setting is greedy='raise'. Sample instead: give a temperature above 0, and in "
            "generate() pass do_sample=True."
        )
    if policy == "unmarked":
        return {"temperature": 1.0, "top_k": 1}  # Sampling from one token gives the greedy text.
    return {"temperature": 1.0, "top_k": 0 if top_k == 1 else top_k}


def changes_to_call(mark: Mark, policy: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `SETTINGS` to replace before transformers builds a call's processors.

    Under `do_sample=False` it builds none that narrow the scores, so nothing need change then.
    """
    if policy != "sample" or not settings["do_sample"] or not (changes := replacement(policy, **settings)):
        return {}
    _warn_once(mark, "sampled", f"This call is greedy, and such calls {outcome(policy)}, to carry the watermark.")
    return {name: value for name, value in changes.items() if value != settings[name]}


def check_call(mark: Mark, policy: str, config: Any, new_tokens: int | None) -> bool:
    """Apply the policy to a call's final generation `config`, and say whether to pass its scores on unmarked.

    Each warning is given once for each watermark.
    """
    greedy = replacement(policy, config.temperature, config.top_k, config.do_sample)
    if greedy and policy == "unmarked":
        _warn_once(mark, "unmarked", "This call is greedy, so its text is UNMARKED, as greedy='unmarked' says.")
        # With sampling on, the step finds one token left and takes it. A request of a batch may then set its own.
        return not config.do_sample
    if greedy and config.do_sample:
        _warn_once(
            mark,
            "narrowed",
            "This call has top_k=1 or a temperature of nearly 0, which leaves no choice, so its text is UNMARKED. "
            "Allow more tokens, or use watermark.attach(model), which samples or refuses such calls.",
        )
    elif greedy:
        _warn_once(
            mark,
            "greedy",
            "This call does not set do_sample=True, but a watermark always samples, and transformers has dropped "
            "temperature, top_k and top_p. So tokens come from the whole vocabulary, and the text may be much worse. "
            "Pass do_sample=True with your settings; Whisper heeds them only with a temperature above 0.",
        )
    warmup = mark.options.effective_warmup
    if new_tokens is not None and new_tokens < 2 * warmup:
        _warn_once(
            mark,
            "short",
            f"This call writes at most {new_tokens} new tokens, and the first {warmup} of every call are warm-up, so "
            f"{'all' if new_tokens <= warmup else 'most'} of them are UNMARKED. To build a text from short calls, use "
            "Watermark(..., warmup_tokens=0, variety=0.04), which marks from the first token.",
        )
    return False


def _warn_once(mark: Mark, topic: str, message: str) -> None:
    topics = _warned_of.setdefault(mark.format, set())
    if topic not in topics:
        warnings.warn(message, stacklevel=2)
        topics.add(topic)  # Not before: where warnings are errors, every such call must fail.

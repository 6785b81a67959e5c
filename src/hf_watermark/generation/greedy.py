"""The one policy for greedy requests, and the warnings about a call's settings."""

import warnings
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

from hf_watermark._util.validation import look_up
from hf_watermark.formats.base import Format
from hf_watermark.generation.narrowing import SWITCHED_OFF, Narrowing, setting_of, too_narrow, warpers_of
from hf_watermark.marking.mark import Mark
from hf_watermark.options import WatermarkOptions

_OUTCOMES = {"sample": "are sampled at temperature 1", "raise": "are refused", "unmarked": "get UNMARKED text"}
# transformers refuses to sample at a temperature of 0. This one is as greedy.
_NEARLY_ZERO = 1e-6

_warned_of: WeakKeyDictionary[Format, set[str]] = WeakKeyDictionary()


def outcome(policy: str) -> str:
    """Check the `policy`, and say what it does to greedy requests where there are no near-ties."""
    return look_up(_OUTCOMES, policy, "value of greedy")


def near_ties(options: WatermarkOptions, policy: str, narrowing: Narrowing) -> float:
    """Return the ratio of the near-ties to sample a request among, or 0 if they are not for this request."""
    return 0.0 if narrowing.is_greedy and policy in ("raise", "unmarked") else narrowing.near_ties(options)


def replacement(policy: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings to change in a greedy request that gets no near-ties; for any other request, nothing.

    Raises:
        ValueError: if the request is greedy and the policy is "raise".
    """
    if not Narrowing.of_settings(settings).is_greedy:
        return {}
    _refuse_if(policy == "raise")
    if policy == "unmarked":
        return {"temperature": 1.0, "top_k": 1}  # Sampling from one token gives the greedy text.
    truncations = {name: settings.get(name) for name in SWITCHED_OFF if name != "temperature"}
    dropped = map(setting_of, too_narrow(warpers_of(truncations)))
    return {name: SWITCHED_OFF[name] for name in ("temperature", *dropped)}


def _refuse_if(is_refused: bool) -> None:
    if is_refused:
        raise ValueError(
            "This request asks for greedy text, which cannot carry the watermark, and the setting is greedy='raise'. "
            "A request is greedy if it does not sample, or if its settings or the model's defaults leave only one "
            "token to choose. Temperature 0, top_k 1, a tiny top_p and min_p 1 all do that. Give a temperature such as "
            "0.7, and loosen top_k, top_p and min_p. In generate(), also pass do_sample=True."
        )


def accepted_temperature(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the change without which transformers would refuse to sample at a temperature of 0."""
    return {"temperature": _NEARLY_ZERO} if settings["do_sample"] and settings.get("temperature") == 0 else {}


def loosened(mark: Mark, policy: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings to replace in a batch's request, so that a greedy one that is to be sampled has a choice.

    Under `do_sample=False` transformers builds no warpers, so nothing need change then.
    """
    if not (settings["do_sample"] and policy == "sample" and mark.options.near_ties is None):
        return {}
    return {name: value for name, value in replacement(policy, settings).items() if value != settings.get(name)}


def check_call(mark: Mark, policy: str, narrowing: Narrowing) -> bool:
    """Apply the policy to the settings that a call asks for, and say whether it leaves the call's text unmarked.

    Each warning is given once for each watermark.
    """
    if not narrowing.is_greedy or near_ties(mark.options, policy, narrowing):
        return False
    _refuse_if(policy == "raise")
    if policy == "unmarked":
        _warn_once(mark, "unmarked", "This call is greedy, so its text is UNMARKED, as greedy='unmarked' says.")
    elif narrowing.do_sample:
        _warn_once(mark, "sampled", f"This call is greedy, and such calls {outcome(policy)}, to carry the watermark.")
    else:
        _warn_once(
            mark,
            "greedy",
            "This call does not set do_sample=True, but a watermark always samples, and transformers has dropped "
            "temperature, top_k and top_p. So tokens come from the whole vocabulary, and the text may be much "
            "worse. Pass do_sample=True with your settings; Whisper heeds them only with a temperature above 0. "
            "Or give the Watermark near_ties, which changes greedy text far less.",
        )
    return policy == "unmarked"


def _warn_once(mark: Mark, topic: str, message: str) -> None:
    topics = _warned_of.setdefault(mark.format, set())
    if topic not in topics:
        warnings.warn(message, stacklevel=2)
        topics.add(topic)  # Not before: where warnings are errors, every such call must fail.

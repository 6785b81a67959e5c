"""How much choice a request's settings leave, and the one policy for those that leave none.

transformers calls the processors that apply temperature, top-k, top-p and other truncation *warpers*.
"""

import math
import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
import transformers
from torch import Tensor
from transformers import EtaLogitsWarper, LogitsProcessor, TemperatureLogitsWarper

from hf_watermark._util.validation import look_up
from hf_watermark.formats.base import Key
from hf_watermark.generation.mark import Mark
from hf_watermark.settings import WatermarkOptions

# Each setting's warper, and the value that switches it off, in the order in which transformers applies them.
_WARPERS: dict[str, tuple[Any, float]] = {
    "temperature": (TemperatureLogitsWarper, 1.0),
    "top_h": (transformers.TopHLogitsWarper, 1.0),
    "top_k": (transformers.TopKLogitsWarper, 0),
    "top_p": (transformers.TopPLogitsWarper, 1.0),
    "min_p": (transformers.MinPLogitsWarper, 0.0),
    "typical_p": (transformers.TypicalLogitsWarper, 1.0),
    "epsilon_cutoff": (transformers.EpsilonLogitsWarper, 0.0),
}
SWITCHED_OFF = {name: off for name, (_, off) in _WARPERS.items()}
SETTINGS = (*_WARPERS, "do_sample")
# The top-k that keeps every token. In continuous batching, a request's own top-k of 0 would keep only one.
ALL_TOKENS = 2**31 - 1
# Eta's cutoff never parts two tokens that are nearly equal, so it makes no request greedy.
_CLASSES = {EtaLogitsWarper, *(warper for warper, _ in _WARPERS.values())}

# The logits of two steps that are as open as steps get: each token is 95% as likely as the one before it. One step has
# two such tokens, and the other a hundred.
OPEN_GAP = -math.log(0.95)
_OPEN_STEPS = (-OPEN_GAP * torch.arange(100, dtype=torch.float64, device="cpu")).repeat(2, 1)
_OPEN_STEPS[0, 2:] = -1e4
NEARLY_CERTAIN = 0.99


class Narrowing(NamedTuple):
    """What a request's settings do to the model's distribution.

    Attributes:
        is_greedy: whether it does not sample, or its settings make one token nearly certain even in an open step.
    """

    temperature: float
    is_greedy: bool
    do_sample: bool

    @classmethod
    def of_settings(cls, settings: Mapping[str, Any]) -> "Narrowing":
        """Take the `SETTINGS` that are there, in their order. Any value that is no number counts as off."""
        do_sample = bool(settings.get("do_sample", True))
        if settings.get("temperature") == 0:
            return cls(0.0, True, do_sample)
        return cls.of_processors(warpers_of(settings), do_sample)

    @classmethod
    def of_processors(cls, processors: Iterable[Any], do_sample: bool) -> "Narrowing":
        """Run those of the `processors` that are warpers on the open steps, and look at what is left."""
        temperature, logits = 1.0, _OPEN_STEPS
        for warper in filter(is_warper, processors):
            temperature *= getattr(warper, "temperature", 1.0)
            if not isinstance(warper, EtaLogitsWarper):
                logits = warper(None, logits)
        has_choice = bool((logits.softmax(-1).amax(-1) < NEARLY_CERTAIN).any())
        return cls(temperature, not (do_sample and has_choice), do_sample)

    def near_ties(self, options: WatermarkOptions) -> float:
        """Return the options' ratio if the request is cold, and 0 if it is warm or they have none."""
        # A temperature that has been through float32 must not fall below a threshold that it equals.
        is_cold = self.is_greedy or self.temperature < options.cold_below * (1 - 1e-6)
        return (options.near_ties or 0.0) if is_cold else 0.0


def is_warper(processor: object) -> bool:
    """A subclass is the user's own processor, and may do anything."""
    return type(processor) in _CLASSES


def warpers_of(settings: Mapping[str, Any]) -> list[Any]:
    """Return the warpers of those `settings` that are switched on, in their order."""
    numbers = {name: value for name, value in settings.items() if name in _WARPERS and isinstance(value, Real)}
    return [warper for name, value in numbers.items() if (warper := _warper(name, value)) is not None]


def setting_of(warper: object) -> str:
    """Return the name of the setting that one of `warpers_of` applies."""
    return next(name for name, (warper_class, _) in _WARPERS.items() if type(warper) is warper_class)


def too_narrow(processors: Iterable[Any]) -> list[Any]:
    """Return the warpers that must go for these `processors` to leave a choice, or none if they leave one."""

    def are_greedy(some: list[Any]) -> bool:
        return Narrowing.of_processors(some, do_sample=True).is_greedy

    if not are_greedy(warpers := list(filter(is_warper, processors))):
        return []
    kept = [warper for warper in warpers if type(warper) is not TemperatureLogitsWarper and not are_greedy([warper])]
    # The others may leave no choice together, and then they go too.
    return warpers if are_greedy(kept) else [warper for warper in warpers if warper not in kept]


def _warper(name: str, value: Any) -> Any:
    """Engines take values at which transformers' warpers raise, such as a top-k of −1 for "off"."""
    warper, off = _WARPERS[name]
    if name == "top_k":
        return warper(int(min(value, 2**31))) if value >= 1 else None
    if name == "temperature":
        return warper(float(value)) if value > 0 and value != off else None
    share = min(max(float(value), 0.0), 1.0)
    return None if share == off else warper(min(max(share, 1e-9), 1 - 1e-9))


class WarperForWarmRows(LogitsProcessor):
    """Stands in for a `warper`, and leaves alone the rows that are cold: all, or those that `is_cold` `(rows, 1)`."""

    def __init__(self, warper: Any, is_cold: Tensor | None) -> None:
        self.warper, self._is_cold = warper, is_cold

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if self._is_cold is None:
            return scores
        return torch.where(self._is_cold.to(scores.device), scores, self.warper(input_ids, scores))


_OUTCOMES = {"sample": "are sampled at temperature 1", "raise": "are refused", "unmarked": "get UNMARKED text"}
# transformers refuses to sample at a temperature of 0. This one is as greedy.
_NEARLY_ZERO = 1e-6

_warned_of: WeakKeyDictionary[Key, set[str]] = WeakKeyDictionary()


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
    topics = _warned_of.setdefault(mark.key, set())
    if topic not in topics:
        warnings.warn(message, stacklevel=2)
        topics.add(topic)  # Not before: where warnings are errors, every such call must fail.

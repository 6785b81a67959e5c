"""How much choice a request leaves: its temperature, and its top-k, top-p and other truncation.

transformers calls the processors that apply these settings *warpers*.
"""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor
from transformers import EtaLogitsWarper, LogitsProcessor, TemperatureLogitsWarper

from hf_watermark.options import WatermarkOptions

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

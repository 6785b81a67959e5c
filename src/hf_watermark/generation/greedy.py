"""How much choice a request's settings leave, and the one policy for those that leave little or none.

transformers calls the processors that apply temperature, top-k, top-p and other truncation *warpers*.
"""

import math
import warnings
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache
from numbers import Real
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
import transformers
from torch import Tensor
from transformers import EtaLogitsWarper, LogitsProcessor, TemperatureLogitsWarper

from hf_watermark._util.validation import look_up
from hf_watermark.formats.base import Key
from hf_watermark.generation.mark import Mark
from hf_watermark.settings import RECOMMENDED_NEAR_TIES, WatermarkOptions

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


# What a request gets. A weak one keeps every token's probability, but leaves the mark too little choice.
Treatment = Literal["marked", "near-ties", "weak", "greedy-unmarked"]
# Settings are compared with these temperatures, and get the first that leaves as much choice. Rounding up lets a mild
# truncation, such as most models' default, pass.
_TENTHS = [tenths / 10 for tenths in range(1, 21)]


class Narrowing(NamedTuple):
    """What a request's settings do to the model's distribution.

    Attributes:
        temperature: its own, or a lower one if that alone leaves as much choice as all of its settings together.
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
        return _narrowing_of(tuple(_numbers_in(settings).items()), do_sample)

    @classmethod
    def of_processors(cls, processors: Iterable[Any], do_sample: bool) -> "Narrowing":
        """Run those of the `processors` that are warpers on open steps and on typical ones, and see what is left."""
        temperature, open_steps, typical = 1.0, _OPEN_STEPS, _typical_steps()
        for warper in filter(is_warper, processors):
            temperature *= getattr(warper, "temperature", 1.0)
            if not isinstance(warper, EtaLogitsWarper):
                open_steps, typical = warper(None, open_steps), warper(None, typical)
        has_choice = bool((open_steps.softmax(-1).amax(-1) < NEARLY_CERTAIN).any())
        entropy = _entropy(typical)
        alone = next((tenth for tenth, own in _entropy_by_temperature().items() if own >= entropy), math.inf)
        return cls(min(temperature, alone), not (do_sample and has_choice), do_sample)

    def treatment(self, options: WatermarkOptions, policy: str) -> Treatment:
        """Say what a request with these settings gets.

        Raises:
            ValueError: if it is greedy and the `policy` is "raise".
        """
        if self.is_greedy:
            refuse_if(policy == "raise")
            return "greedy-unmarked" if policy == "unmarked" else "near-ties"
        # A temperature that has been through float32 must not fall below a threshold that it equals.
        if self.temperature >= options.cold_below * (1 - 1e-6):
            return "marked"
        return "weak" if options.near_ties is None else "near-ties"

    def near_ties(self, options: WatermarkOptions, policy: str = "sample") -> float:
        """Return the ratio with which the request is paced, or 0 if it is not."""
        is_paced = not (self.is_greedy and policy == "raise") and self.treatment(options, policy) == "near-ties"
        return (options.near_ties or RECOMMENDED_NEAR_TIES) if is_paced else 0.0


@lru_cache(maxsize=1024)
def _narrowing_of(numbers: tuple[tuple[str, Any], ...], do_sample: bool) -> Narrowing:
    """A server meets the same few settings again and again."""
    return Narrowing.of_processors(warpers_of(dict(numbers)), do_sample)


@cache
def _typical_steps() -> Tensor:
    """Return the 100 highest logits of 64 steps, from open to nearly certain. Settings narrow them as a chat model's.

    The gap after the k-th logit is exponential, with a mean of the step's steepness over k.
    """
    steepness, ranks = np.geomspace(1.3, 6, 64)[:, None], np.arange(1, 100)
    evenly_spread = np.arange(1, 65)[:, None] * np.sqrt(ranks + 0.3) % 1
    gaps = -np.log1p(-evenly_spread.clip(max=0.99)) * steepness / ranks
    return torch.from_numpy(np.pad(-gaps.cumsum(1), ((0, 0), (1, 0))))


@cache
def _entropy_by_temperature() -> dict[float, float]:
    return {temperature: _entropy(_typical_steps() / temperature) for temperature in _TENTHS}


def _entropy(logits: Tensor) -> float:
    return float(torch.special.entr(logits.softmax(-1)).numpy().sum(-1).mean())


def is_warper(processor: object) -> bool:
    """A subclass is the user's own processor, and may do anything."""
    return type(processor) in _CLASSES


def warpers_of(settings: Mapping[str, Any]) -> list[Any]:
    """Return the warpers of those `settings` that are switched on, in their order."""
    return [warper for name, value in _numbers_in(settings).items() if (warper := _warper(name, value)) is not None]


def _numbers_in(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name in _WARPERS and isinstance(value, Real)}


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
    """Stands in for a `warper`, and leaves alone the rows that are cold: all, or those that `is_cold` `(rows, 1)`.

    Pacing needs their scores as they were, so the chooser applies the warper to those itself.
    """

    def __init__(self, warper: Any, is_cold: Tensor | None) -> None:
        self.warper, self._is_cold = warper, is_cold

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if self._is_cold is None:
            return scores
        return torch.where(self._is_cold.to(scores.device), scores, self.warper(input_ids, scores))


_OUTCOMES = {"sample": "are paced", "raise": "are refused", "unmarked": "get UNMARKED text"}
# transformers refuses to sample at a temperature of 0. This one is as greedy.
_NEARLY_ZERO = 1e-6

# At a ratio of 0.3, about half of a small chat model's long answers are missed.
_FEW_NEAR_TIES = 0.2

_warned_of: WeakKeyDictionary[Key, set[str]] = WeakKeyDictionary()


def outcome(policy: str) -> str:
    """Check the `policy`, and say what it does to greedy requests."""
    return look_up(_OUTCOMES, policy, "value of greedy")


def refuse_if(is_refused: bool) -> None:
    if is_refused:
        raise ValueError(
            "This request asks for greedy text, which the watermark would change, and the setting is greedy='raise'. "
            "A request is greedy if it does not sample, or if its settings or the model's defaults leave only one "
            "token to choose. Temperature 0, top_k 1, a tiny top_p and min_p 1 all do that. Give a temperature such as "
            "0.7, and loosen top_k, top_p and min_p. In generate(), also pass do_sample=True."
        )


def accepted_temperature(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the change without which transformers would refuse to sample at a temperature of 0."""
    return {"temperature": _NEARLY_ZERO} if settings["do_sample"] and settings.get("temperature") == 0 else {}


def end_tokens_in(eos_token_id: Any) -> list[int]:
    """transformers takes None, one id, a list or a tensor."""
    return [] if eos_token_id is None else [int(token) for token in torch.as_tensor(eos_token_id, device="cpu").ravel()]


def advice_on_near_ties(options: WatermarkOptions) -> str | None:
    if (options.near_ties or 0) < _FEW_NEAR_TIES:
        return None
    return (
        f"With near_ties={options.near_ties}, pacing has so few tokens to choose from that many long answers are "
        f"missed. We recommend {RECOMMENDED_NEAR_TIES}."
    )


def check_call(mark: Mark, policy: str, narrowing: Narrowing, max_new_tokens: int | None = None) -> bool:
    """Apply the policy to the settings that a call asks for, and say whether it leaves the call's text unmarked.

    Each warning is given once for each watermark.
    """
    options = mark.options
    treatment = narrowing.treatment(options, policy)
    if treatment == "greedy-unmarked":
        _warn_once(mark, treatment, "This call is greedy, so its text is UNMARKED, as greedy='unmarked' says.")
    elif treatment == "weak":
        _warn_once(
            mark,
            treatment,
            "This call's temperature, top_k and top_p together leave so little choice that its text will seldom be "
            f"found. Use Watermark(key, near_ties={RECOMMENDED_NEAR_TIES}), which steers long answers so that they are "
            "found, or loosen those settings.",
        )
    elif treatment == "near-ties" and (advice := advice_on_near_ties(options)):
        _warn_once(mark, treatment, advice)
    elif options.near_ties is None and narrowing.is_greedy and (max_new_tokens or math.inf) <= options.grace_tokens:
        _warn_once(
            mark,
            "grace",
            f"This call is greedy and ends within its first {options.grace_tokens} tokens, which are left as they are. "
            "So its text is UNMARKED. Raise max_new_tokens, pass do_sample=True, or give the Watermark grace_tokens=0.",
        )
    return treatment == "greedy-unmarked"


def _warn_once(mark: Mark, topic: str, message: str) -> None:
    topics = _warned_of.setdefault(mark.key, set())
    if topic not in topics:
        warnings.warn(message, stacklevel=2)
        topics.add(topic)  # Not before: where warnings are errors, every such call must fail.

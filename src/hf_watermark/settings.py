"""Every setting of a watermark and of a detector, declared once with its default, its help and its check.

Python's arguments, the command line's flags, keyring files, servers and saved detectors are all read into these
classes. They hold no key, and import nothing heavy.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields
from functools import partial
from numbers import Real
from typing import Any, Final, Literal, TypeVar

from hf_watermark._util.validation import flag, fraction, python_scalar, whole_number

AnyOptions = TypeVar("AnyOptions", bound="Options")

# With fewer scored tokens even a well-marked text is often missed, so it is called too short to say.
FEW_TOKENS = 25
ADAPTIVE: Final = "adaptive"
LONGEST_ADAPTIVE = 4
Width = int | Literal["adaptive"]
# Chosen with benchmarks/quality/variety.py.
_DEFAULT_VARIETY = 0.04
# A call is at least this many times as long as its warm-up.
_CALL_PER_WARMUP = 8

# Detection does not depend on these settings, so a saved detector takes other values for them.
ONLY_FOR_MARKING = ("variety", "near_ties", "cold_below", "grace_tokens")
# A greedy call gets this ratio where none is stated.
RECOMMENDED_NEAR_TIES = 0.02
GREEDY_ARGUMENTS: Final = {"do_sample": False, "num_beams": 1}
NEAR_TIES_HELP = (
    "Pace cold requests, so that their long answers are found. The mark may then put in tokens that have at least this "
    f"share of the best token's probability. We recommend {RECOMMENDED_NEAR_TIES}. This CHANGES what the model writes. "
    "Default: off, unless HF_WATERMARK_NEAR_TIES is set when generating."
)
_WIDTH_HELP = (
    "How many earlier tokens seed each step's random numbers. With adaptive, more of the mark "
    "survives edits, but it is easier to forge. Default: 4."
)
COLD_BELOW_HELP = "A request is cold if its settings leave less choice than this temperature alone. Default: 0.5."
GRACE_TOKENS_HELP = (
    "How many of a paced answer's first tokens are left as the request asked for them. Give 0 if many short calls must "
    "not add up to unmarked text. Default: 32."
)

_count = partial(whole_number, minimum=0)
_share = partial(fraction, zero=True)
_probability = partial(fraction, zero=True, one=True)


def _width(value: Any, name: str) -> Width:
    if isinstance(value, str) and value == ADAPTIVE:
        return ADAPTIVE
    try:
        return whole_number(value, name, 1, 1024)
    except ValueError:
        raise ValueError(f"{name} must be a whole number from 1 to 1024, or {ADAPTIVE!r}, got {value!r}.") from None


def _temperature(value: Any, name: str) -> Any:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be above 0, got {value!r}.")
    return value


def _threshold(value: Any, name: str) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise ValueError(f"{name} must be a temperature of 0 or more, got {value!r}.")
    return float(value)


def setting(text_type: Any, default: Any, help: str, check: Callable[[Any, str], Any] | None = None) -> Any:
    """Declare a field of an `Options` class.

    Args:
        text_type: the type of its value on the command line and in a keyring file.
        check: from a value and the field's name to the value to keep. It raises for a bad one.
    """
    return field(default=default, metadata={"text_type": text_type, "help": help, "check": check})


@dataclass(frozen=True)
class Options:
    """Checks its settings when it is built, and keeps NumPy's scalars as Python's, so that JSON can hold them."""

    def __post_init__(self) -> None:
        for declared in self.declared():
            value, check = python_scalar(getattr(self, declared.name)), declared.metadata["check"]
            is_unset = value is None and declared.default is None
            vars(self)[declared.name] = value if is_unset or check is None else check(value, declared.name)

    @classmethod
    def declared(cls) -> list["Field[Any]"]:
        return [declared for declared in fields(cls) if declared.metadata]

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of the `values` that are settings of this class."""
        return {declared.name: values[declared.name] for declared in cls.declared() if declared.name in values}

    @classmethod
    def of(cls: type[AnyOptions], values: Mapping[str, Any]) -> AnyOptions:
        """Take this class's settings out of `values`, and leave the others."""
        return cls(**cls.pick(values))


@dataclass(frozen=True)
class WatermarkOptions(Options):
    """The arguments of `Watermark`, but for the keys."""

    scheme: str = setting(str, "gumbel", "How tokens are chosen: gumbel (default) or inverse.")
    context_width: Width = setting(int | str, 4, _WIDTH_HELP, _width)
    warmup_tokens: int | None = setting(
        int,
        None,
        "How many of an answer's first tokens are unmarked, up to an eighth. Default: the context width.",
        _count,
    )
    format: str = setting(str, "native", "Whose hash function to use: native (default), vllm or sglang.")
    key_b_probability: float | None = setting(
        float, None, "The chance that vLLM or SGLang uses its second key.", _probability
    )
    variety: float | None = setting(
        float, None, "The share of randomness that does not come from the key, so that answers vary.", _share
    )
    near_ties: float | None = setting(float, None, NEAR_TIES_HELP, fraction)
    cold_below: float = setting(float, 0.5, COLD_BELOW_HELP, _threshold)
    grace_tokens: int = setting(int, 32, GRACE_TOKENS_HELP, _count)
    # The public fields of a watermarking config of transformers'.
    format_options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @property
    def is_adaptive(self) -> bool:
        return self.context_width == ADAPTIVE

    @property
    def longest_context(self) -> int:
        """The number of ids that are hashed. A shorter adaptive context is padded to it."""
        return LONGEST_ADAPTIVE if isinstance(self.context_width, str) else self.context_width

    @property
    def effective_warmup(self) -> int:
        return self.longest_context if self.warmup_tokens is None else self.warmup_tokens

    def warmup_for(self, max_new_tokens: int | None) -> int:
        """Return the warm-up of one call. It is a small part of it, or short calls would add up to unmarked text."""
        warmup = self.effective_warmup
        if max_new_tokens is None or max_new_tokens >= _CALL_PER_WARMUP * warmup:
            return warmup
        # Adaptive contexts look at the text of earlier calls only where there is no warm-up at all.
        return 0 if self.is_adaptive else max(max_new_tokens, 0) // _CALL_PER_WARMUP

    @property
    def effective_variety(self) -> float:
        """Without a warm-up one prompt gives one text, and programs rely on that, so the default is then 0."""
        if self.variety is not None:
            return self.variety
        return _DEFAULT_VARIETY if self.effective_warmup else 0.0

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as saved detectors and pickles store them."""
        warmup = self.effective_warmup
        resolved = {"warmup_tokens": warmup, "variety": self.variety if warmup else self.effective_variety}
        return {**self.pick(vars(self)), **resolved, **self.format_options}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "WatermarkOptions":
        """Undo `to_dict`. A setting that an earlier release did not have gets its default."""
        settings = cls.pick(stored)
        return cls(**settings, format_options={name: stored[name] for name in stored if name not in settings})


@dataclass(frozen=True)
class Sampling(Options):
    """How a text was, or will be, sampled. None is "unknown" to a detector, and "off" to generation."""

    temperature: float | None = setting(float, None, "Tell --model the temperature that wrote the text.", _temperature)
    top_k: int | None = setting(int, None, "Tell --model the top-k that wrote the text.", _count)
    top_p: float | None = setting(
        float, None, "Tell --model the top-p that wrote the text.", partial(fraction, one=True)
    )

    def generate_arguments(self) -> dict[str, Any]:
        """Return the arguments that make `generate()` sample so, whatever the model's own defaults."""
        return {
            "do_sample": True,
            "num_beams": 1,
            "temperature": float(self.temperature or 1),
            "top_k": self.top_k or 0,
            "top_p": self.top_p or 1.0,
        }


@dataclass(frozen=True)
class DetectorOptions(Sampling):
    """The arguments of `Detector` that are plain values. `rule` may also be a score function."""

    rule: str | Callable[[Any], Any] | None = setting(
        str,
        None,
        "How tokens are scored. Default: contextual, or optimal with --delta. The others are aaronson, log, indicator, "
        "negative and near-ties.",
    )
    delta: float | None = setting(
        float, None, "Tune the optimal rule for steps whose top probability is at most 1 − DELTA.", fraction
    )
    alpha: float = setting(float, 0.001, "The false-positive rate to accept. Default: 0.001.", fraction)
    repair: bool = setting(bool, True, "Undo damage such as wrapped lines. Default: on, or as saved.", flag)

    @property
    def sampling(self) -> Sampling:
        return Sampling.of(vars(self))


def without_idle_delta(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return stored settings without a Δ that their rule does not use. A Δ for another rule may lie beside them."""
    return dict(stored) if stored.get("rule") in (None, "optimal") else {**stored, "delta": None}

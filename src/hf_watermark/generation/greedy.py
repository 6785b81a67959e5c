"""The one policy for greedy requests, and the warnings about a call's settings."""

import warnings
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor

from hf_watermark._util.validation import look_up
from hf_watermark.formats.base import Format
from hf_watermark.generation.narrowing import SWITCHED_OFF, Narrowing
from hf_watermark.marking.mark import Mark
from hf_watermark.options import FEW_TOKENS, WatermarkOptions

# The policy where nothing is attached. It is "sample", but a call's settings are left as they are.
UNATTACHED = "unattached"
_OUTCOMES = {"sample": "are sampled at temperature 1", "raise": "are refused", "unmarked": "get UNMARKED text"}
# transformers refuses to sample at a temperature of 0. This one is as greedy.
_NEARLY_ZERO = 1e-6
# A token whose logit lies further below the best has less than a thousandth of its chance.
_NEGLIGIBLE_GAP = 7.0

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
    truncations = {
        name: settings[name] for name in SWITCHED_OFF if name != "temperature" and settings.get(name) is not None
    }
    greedy_alone = [name for name, value in truncations.items() if Narrowing.of_settings({name: value}).is_greedy]
    others = {name: value for name, value in truncations.items() if name not in greedy_alone}
    # The others may leave no choice together, and then they go too.
    dropped = list(truncations) if Narrowing.of_settings(others).is_greedy else greedy_alone
    return {name: SWITCHED_OFF[name] for name in ("temperature", *dropped)}


def _refuse_if(is_refused: bool) -> None:
    if is_refused:
        raise ValueError(
            "This request asks for greedy text, which cannot carry the watermark, and the setting is greedy='raise'. "
            "A request is greedy if it does not sample, or if its settings or the model's defaults leave only one "
            "token to choose. Temperature 0, top_k 1, a tiny top_p and min_p 1 all do that. Give a temperature such as "
            "0.7, and loosen top_k, top_p and min_p. In generate(), also pass do_sample=True."
        )


def changes_to_call(mark: Mark, policy: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings to replace before transformers builds a call's processors.

    Under `do_sample=False` it builds none that narrow the scores, so nothing need change then.
    """
    if not settings["do_sample"]:
        return {}
    if policy == "sample" and mark.options.near_ties is None and (changes := replacement(policy, settings)):
        _warn_once(mark, "sampled", f"This call is greedy, and such calls {outcome(policy)}, to carry the watermark.")
        return {name: value for name, value in changes.items() if value != settings.get(name)}
    return {"temperature": _NEARLY_ZERO} if settings.get("temperature") == 0 else {}


def check_call(mark: Mark, policy: str, narrowing: Narrowing, new_tokens: int | None) -> bool:
    """Apply the policy to a call's final settings, and say whether it leaves the call's text unmarked.

    Each warning is given once for each watermark.
    """
    if narrowing.is_greedy and not near_ties(mark.options, policy, narrowing):
        _refuse_if(policy == "raise")
        if policy == "unmarked":
            _warn_once(mark, "unmarked", "This call is greedy, so its text is UNMARKED, as greedy='unmarked' says.")
            return True
        if narrowing.do_sample:
            _warn_once(
                mark,
                "narrowed",
                "This call has top_k=1, a tiny top_p, min_p=1 or a temperature of nearly 0, perhaps from the model's "
                "generation_config. That leaves no choice, so its text is UNMARKED. Loosen those settings, give the "
                "Watermark near_ties, or use watermark.attach(model), which samples or refuses such calls.",
            )
        else:
            _warn_once(
                mark,
                "greedy",
                "This call does not set do_sample=True, but a watermark always samples, and transformers has dropped "
                "temperature, top_k and top_p. So tokens come from the whole vocabulary, and the text may be much "
                "worse. Pass do_sample=True with your settings; Whisper heeds them only with a temperature above 0. "
                "Or give the Watermark near_ties, which changes greedy text far less.",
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


class ChoiceCheck:
    """Warns if a call's first steps all leave one token. No setting shows that of a user's own processors."""

    def __init__(self, mark: Mark) -> None:
        self._mark, self._num_steps = mark, 0
        self._had_choice: bool | Tensor = False

    def __call__(self, scores: Tensor) -> None:
        """Look at the final `scores` `(rows, vocabulary)` of one step."""
        if self._had_choice is True or self._num_steps == FEW_TOKENS:
            return
        self._num_steps += 1
        num_likely = (scores > scores.amax(-1, keepdim=True) - _NEGLIGIBLE_GAP).sum()
        self._had_choice = self._had_choice | (num_likely > len(scores))
        # Reading the result waits for the device, so off the CPU it is read only once.
        if scores.is_cpu or self._num_steps == FEW_TOKENS:
            self._had_choice = bool(self._had_choice)
        if self._num_steps == FEW_TOKENS and not self._had_choice:
            _warn_once(
                self._mark,
                "no choice",
                f"Each of this call's first {FEW_TOKENS} steps left a single token, so that text is UNMARKED. Check "
                "whether a logits processor, a constraint or a low temperature makes the call greedy.",
            )


def _warn_once(mark: Mark, topic: str, message: str) -> None:
    topics = _warned_of.setdefault(mark.format, set())
    if topic not in topics:
        warnings.warn(message, stacklevel=2)
        topics.add(topic)  # Not before: where warnings are errors, every such call must fail.

"""Marks a `llama_cpp.Llama`: our choice is the last link in each of its chains of samplers.

Its logits processors would not do: they run before its samplers, and their errors are swallowed.
"""

import ctypes
import inspect
import secrets
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch

from hf_watermark._util.validation import check_version
from hf_watermark.generation import greedy
from hf_watermark.generation.attachment import Attachment
from hf_watermark.generation.calls import warn_of_unsaved_attachment
from hf_watermark.generation.chooser import Chooser
from hf_watermark.generation.narrowing import SWITCHED_OFF, Narrowing
from hf_watermark.marking.mark import Mark

# llama.cpp's `llama_token_data`.
_CANDIDATE = np.dtype([("id", np.intc), ("logit", np.single), ("p", np.single)])
_RANDOM_SEED = 2**32 - 1
# llama.cpp's names for the sampling settings, in the order in which it applies them.
_NAMES = {"top_k": "top_k", "typical_p": "typical_p", "top_p": "top_p", "min_p": "min_p", "temperature": "temp"}
_SAMPLING_OPTIONS = {*_NAMES.values(), "mirostat_mode"}


class LlamaAttachment(Attachment):
    """Stands in for three methods of one `Llama`."""

    def __init__(self, mark: Mark, llama: Any, policy: str) -> None:
        check_version("llama-cpp-python")
        greedy.outcome(policy)
        builder = getattr(type(llama), "_init_sampler", None)
        if builder is None or not inspect.signature(builder).parameters.keys() >= _SAMPLING_OPTIONS:
            raise RuntimeError("This llama-cpp-python builds its samplers in another way. Upgrade hf-watermark.")
        self._mark, self._llama, self._policy = mark, llama, policy
        self._is_active, self._is_in_sample = True, False
        methods: dict[str, Callable[..., Any]]
        methods = {"_init_sampler": self._init_sampler, "sample": self._sample, "__getstate__": self._getstate}
        self._previous = {name: vars(llama).get(name) for name in methods}
        self._installed = {name: partial(method, getattr(llama, name)) for name, method in methods.items()}
        # `sample()` would go on with the unmarked chain of an earlier call.
        vars(llama).update(self._installed, _sampler=None)

    def remove(self) -> None:
        """Give the `Llama` its own methods back. A stream that has begun goes on marking."""
        self._is_active, attributes = False, vars(self._llama)
        for name, method in self._installed.items():
            # If something has wrapped ours since, ours stays and only passes calls on.
            if attributes.get(name) is method:
                del attributes[name]
                if self._previous[name] is not None:
                    attributes[name] = self._previous[name]

    def _sample(self, sample: Callable[..., int], *args: Any, **options: Any) -> int:
        self._is_in_sample = True
        try:
            return sample(*args, **options)
        finally:
            self._is_in_sample = False

    def _getstate(self, getstate: Callable[[], Any]) -> Any:
        if self._is_active:
            warn_of_unsaved_attachment()
        return getstate()

    def _init_sampler(self, build: Callable[..., Any], **options: Any) -> Any:
        if not self._is_active:
            return build(**options)
        if options["mirostat_mode"] and options["temp"] > 0:
            raise ValueError("Mirostat picks each token itself, so it cannot carry the watermark. Leave it out.")
        # Below a temperature of 0, llama.cpp applies none of them.
        settings = {name: options[llama_name] for name, llama_name in _NAMES.items()} if options["temp"] >= 0 else {}
        narrowing = Narrowing.of_settings(settings)
        if near_ties := greedy.near_ties(self._mark.options, self._policy, narrowing):
            # A min-p that is safely below the ratio keeps every tie, and spares us a copy of the whole vocabulary.
            changes = {name: SWITCHED_OFF[name] for name in _NAMES} | {"min_p": near_ties / 2}
        elif changes := greedy.replacement(self._policy, settings):
            warnings.warn(f"This call is greedy, and such calls {greedy.outcome(self._policy)}.", stacklevel=2)
            if self._policy == "unmarked":
                return build(**options)
        chain = build(**options | {_NAMES[name]: value for name, value in changes.items()} | {"mirostat_mode": 0})
        # A chain that `sample()` builds lasts for one token, so with a warm-up it would never mark.
        make_chooser = partial(Chooser, self._mark, narrowing=narrowing)
        return _MarkedChain(chain, make_chooser, self._llama, warms_up=not self._is_in_sample)


class _MarkedChain:
    """Acts as the chain of samplers that it extends."""

    def __init__(self, chain: Any, make_chooser: Callable[..., Chooser], llama: Any, *, warms_up: bool) -> None:
        self._chain, self._make_chooser, self._llama, self._warms_up = chain, make_chooser, llama, warms_up
        seed = vars(llama)["_seed"] % 2**32
        nonce = secrets.randbits(62) if seed == _RANDOM_SEED else seed
        # By the prompt's length, which changes only if the caller adds tokens of its own.
        self._chooser = lru_cache(1)(partial(make_chooser, nonce=nonce))
        self._steps = self._length = 0
        self._error: BaseException | None = None
        chain.add_custom(self._select)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._chain, name)

    def sample(self, context: Any, index: int = -1) -> int:
        """`index` counts back from the last token that was evaluated, which may be a draft's."""
        self._length = self._llama.n_tokens + index + 1
        self._error = RuntimeError("llama.cpp did not call the watermark's sampler, so its token is withheld.")
        token: int = self._chain.sample(context, index)
        if self._error is not None:
            raise self._error
        self._steps += 1
        return token

    def _select(self, pointer: Any) -> None:
        """Called from C, which drops an exception, even Ctrl+C."""
        try:
            array = pointer.contents
            candidates = np.frombuffer(ctypes.string_at(array.data, array.size * _CANDIDATE.itemsize), _CANDIDATE)
            array.selected = int(np.flatnonzero(candidates["id"] == self._choose(candidates))[0])
            self._error = None
        except BaseException as error:
            self._error = error

    def _choose(self, candidates: Any) -> int:
        logits = np.full((1, self._llama.n_vocab()), -np.inf, np.float32)
        logits[0, candidates["id"]] = candidates["logit"]
        ids = torch.from_numpy(self._llama.input_ids[None, : self._length].astype(np.int64))
        chooser = self._chooser(self._length - self._steps) if self._warms_up else self._make_chooser()
        return chooser.next_token(ids, torch.from_numpy(logits))

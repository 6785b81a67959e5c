"""Marks a `llama_cpp.Llama`: our choice is the last link in each of its chains of samplers.

Its logits processors would not do: they run before its samplers, and their errors are swallowed.
"""

import ctypes
import inspect
import math
import secrets
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch

from hf_watermark._util import hooks
from hf_watermark.generation import greedy, pacing, self_test
from hf_watermark.generation.attachment import Attachment, warn_of_unsaved_attachment
from hf_watermark.generation.chooser import Chooser
from hf_watermark.generation.greedy import SWITCHED_OFF, Narrowing
from hf_watermark.generation.mark import Mark

# llama.cpp's `llama_token_data`.
_CANDIDATE = np.dtype([("id", np.intc), ("logit", np.single), ("p", np.single)])
_RANDOM_SEED = 2**32 - 1
# llama.cpp's top-k cuts through equal logits at random, so it gets some room.
_LEAST_TOP_K = 2 * pacing.NUM_CANDIDATES
# llama.cpp's names for the sampling settings, in the order in which it applies them.
_NAMES = {"top_k": "top_k", "typical_p": "typical_p", "top_p": "top_p", "min_p": "min_p", "temperature": "temp"}

ENGINE = "llama-cpp-python"
HOOKS = {
    "llama_cpp:Llama._init_sampler": "self, *, top_k, typical_p, top_p, min_p, temp, mirostat_mode, grammar",
    "llama_cpp:Llama._create_completion": "self, *, prompt, max_tokens",
    "llama_cpp:Llama.sample": "self",
    "llama_cpp:Llama.create_chat_completion": "self, messages, *, temperature, top_k, typical_p, top_p, min_p",
    "llama_cpp._internals:LlamaSampler.add_custom": "self, apply_func",
    "llama_cpp._internals:LlamaSampler.sample": "self, ctx, idx",
}


class Call(NamedTuple):
    """The `mark` of the call that is running, or None for plain text, and whether it is part of a chat that samples."""

    mark: Mark | None
    is_in_sampling_chat: bool


def attach_to_llama(mark: Mark, llama: Any, policy: str) -> "LlamaAttachment":
    """Check the installed version, and attach. The self-test takes some steps, so only an untried one gets it."""
    hooks.check_hooks(ENGINE, HOOKS)
    if not hooks.is_tried(ENGINE):
        with hooks.refusing_on_error(ENGINE, self_test.FAILURE):
            _run_self_test(self_test.mark_like(mark), llama)
        hooks.warn_if_untried(ENGINE)
    return LlamaAttachment(mark, llama, policy)


def _run_self_test(mark: Mark, llama: Any) -> None:
    state = llama.save_state()
    try:
        with LlamaAttachment(mark, llama, "raise"):
            prompt = llama.tokenize(self_test.PROMPT.encode())
            tokens = llama.generate(prompt, temp=self_test.TEMPERATURE, top_k=0, top_p=1.0, min_p=0.0)
            self_test.check_answer(mark, list(islice(tokens, self_test.length(mark))))
    finally:
        llama.load_state(state)


def sampling_settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the `arguments` of a completion that llama.cpp will apply. Below a temperature of 0, none."""
    settings = {name: arguments[name] for name in _NAMES if name in arguments}
    return settings if settings.get("temperature", 1.0) >= 0 else {}


def refuse_mirostat(arguments: Mapping[str, Any]) -> None:
    if arguments["mirostat_mode"] and arguments["temperature"] > 0:
        raise ValueError("Mirostat picks each token itself, so it cannot carry the watermark. Leave it out.")


class LlamaAttachment(Attachment):
    """Stands in for five methods of one `Llama`. A server passes `current_call`, since each request has its own key."""

    def __init__(self, mark: Mark, llama: Any, policy: str, current_call: Callable[[], Call] | None = None) -> None:
        greedy.outcome(policy)
        self._llama, self._policy = llama, policy
        self._is_active, self._is_in_sample, self._is_in_sampling_chat = True, False, False
        self._mark, self._current_call = mark, current_call
        self._max_tokens: int | None = None
        methods: dict[str, Callable[..., Any]] = {
            "_init_sampler": self._init_sampler,
            "_create_completion": self._complete,
            "sample": self._sample,
            "create_chat_completion": self._chat,
            "__getstate__": self._getstate,
        }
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

    @cached_property
    def _end_tokens(self) -> list[int]:
        library = sys.modules["llama_cpp"]
        vocabulary = library.llama_model_get_vocab(self._llama.model)
        return [token for token in range(self._llama.n_vocab()) if library.llama_vocab_is_eog(vocabulary, token)]

    def _sample(self, sample: Callable[..., int], *args: Any, **options: Any) -> int:
        self._is_in_sample = True
        try:
            return sample(*args, **options)
        finally:
            self._is_in_sample = False

    def _complete(self, complete: Callable[..., Iterator[Any]], *args: Any, **options: Any) -> Iterator[Any]:
        """Note the length of a completion for its chain, which is built before the first result is yielded."""
        limit = options.get("max_tokens")
        results, self._max_tokens = complete(*args, **options), limit if limit and limit > 0 else None
        try:
            first = list(islice(results, 1))
        finally:
            self._max_tokens = None
        yield from first
        yield from results

    def _chat(self, chat: Callable[..., Any], *args: Any, **options: Any) -> Any:
        # A subclass may take any arguments, and only pass them on.
        call = inspect.signature(sys.modules["llama_cpp"].Llama.create_chat_completion).bind_partial(None, *args)
        call.apply_defaults()
        self._is_in_sampling_chat = not Narrowing.of_settings(sampling_settings(call.arguments | options)).is_greedy
        try:
            return chat(*args, **options)
        finally:
            self._is_in_sampling_chat = False

    def _getstate(self, getstate: Callable[[], Any]) -> Any:
        if self._is_active:
            warn_of_unsaved_attachment()
        return getstate()

    def _init_sampler(self, build: Callable[..., Any], **options: Any) -> Any:
        if not self._is_active:
            return build(**options)
        mark, is_in_sampling_chat = (
            self._current_call() if self._current_call else (self._mark, self._is_in_sampling_chat)
        )
        # A function-calling handler picks a tool with a greedy call of its own, under a grammar of the tools' names.
        picks_a_tool = is_in_sampling_chat and options["temp"] == 0 and options.get("grammar") is not None
        if mark is None or picks_a_tool:
            return build(**options)
        arguments = options | {"temperature": options["temp"]}
        refuse_mirostat(arguments)
        settings = sampling_settings(arguments)
        narrowing = Narrowing.of_settings(settings)
        if greedy.check_call(mark, self._policy, narrowing, self._max_tokens):
            return build(**options)
        of_pacing: dict[str, Any] = {}
        if narrowing.near_ties(mark.options):
            # Pacing needs the likeliest tokens as they are, so the chooser applies the settings. Top-k comes first, so
            # the chain can still apply one that keeps those, and spare us a copy of the whole vocabulary.
            top_k = 1 if narrowing.is_greedy else settings.get("top_k", 0)
            options |= {theirs: SWITCHED_OFF[name] for name, theirs in _NAMES.items()}
            options["top_k"] = max(top_k, _LEAST_TOP_K) if top_k > 0 else 0
            of_pacing = {"warpers": greedy.warpers_of(settings), "end_tokens": self._end_tokens}
        chain = build(**options | {"mirostat_mode": 0})
        # A chain that `sample()` builds lasts for one token, so with a warm-up or a grace it would never mark.
        make_chooser = partial(Chooser, mark, narrowing=narrowing, max_new_tokens=self._max_tokens, **of_pacing)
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
            # Top-p and min-p often leave one token, and then there is nothing to choose.
            is_certain = len(candidates) == 1 and math.isfinite(candidates["logit"][0])
            array.selected = 0 if is_certain else int((candidates["id"] == self._choose(candidates)).argmax())
            self._error = None
        except BaseException as error:
            self._error = error

    def _choose(self, candidates: Any) -> int:
        ids = torch.from_numpy(self._llama.input_ids[None, : self._length].astype(np.int64))
        chooser = self._chooser(self._length - self._steps) if self._warms_up else self._make_chooser()
        return chooser.next_token(ids, candidates["id"], candidates["logit"])

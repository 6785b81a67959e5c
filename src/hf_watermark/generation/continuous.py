"""Marking in transformers' continuous batching, where processors see no ids and run inside a compiled graph.

So the host finds and hashes each request's context, and hands the seeds over in further rows of the processors' int32
arguments. The last row says which requests have failed, so that an error stops no other: transformers would stop all.
"""

import copy
import gc
import importlib
import logging
import secrets
import weakref
from array import array
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from itertools import takewhile
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np
import torch
import transformers
from packaging.version import Version
from torch import Tensor
from transformers import LogitsProcessor

from hf_watermark._util.tensors import Array, of_similar_length, with_float64
from hf_watermark.formats import FORMATS
from hf_watermark.generation import choice_log, gpu, greedy, pacing
from hf_watermark.generation.batch import PaddedBatch, Plan, Seeds, Steering, fresh_nonce
from hf_watermark.generation.greedy import ALL_TOKENS, SETTINGS, Narrowing, check_call, is_warper
from hf_watermark.generation.mark import Mark, mark_of
from hf_watermark.generation.step import choose_tokens, find_contexts
from hf_watermark.generation.truncation import NO_TRUNCATION, Truncation, only_forbids
from hf_watermark.settings import WatermarkOptions, Width

logger = logging.getLogger(__name__)

_OPTION = "watermarking_config"
# A request's int64 words are those of its keyed seed, and then these: the seed of its fresh noise, the bits of its
# variety, those of its temperature, top-k, top-p and min-p, of its steering weight and of its plan, and its status.
_WARM_PLAN = np.array(pacing.plan_as_numbers(None))
_STATUS, _PLAN = -1, -1 - len(_WARM_PLAN)
_WEIGHT, _TEMPERATURE, _VARIETY, _FRESH = _PLAN - 1, _PLAN - 5, _PLAN - 6, _PLAN - 7
_MARKED, _OPTED_OUT, _FAILED = 0, 1, 1 << 32
# Keyed seeds come masked with this: vLLM's hold its key, and transformers prints a step's arguments in reprs. Only the
# opaque operation takes it off, so that no compiled graph holds so large an integer.
_SEED_MASK = secrets.randbits(62)
# The most ids in one padded batch of histories.
_IDS_AT_ONCE = 2**18
# A warm-up that never ends samples as if there were no watermark.
_ENDLESS = 2**62


class Defaults(NamedTuple):
    """A manager's sampling `settings`, the `policy` for greedy requests, and whether that `leaves_unmarked` those."""

    settings: dict[str, Any]
    policy: str
    leaves_unmarked: bool


class MarkedProcessors:
    """Stands in for a manager's `ContinuousBatchingLogitsProcessorList`, and passes on to it what is not ours."""

    do_processing = True

    def __init__(self, processors: Any, mark: Mark, nonce: int, defaults: Defaults) -> None:
        self.mark = mark
        self.leaves_unmarked = defaults.leaves_unmarked
        self._defaults = defaults
        # Lets a caller see that the manager really runs us.
        self.num_prepared = 0
        self._processors = processors
        # Pacing needs the scores from before the first warper, so we run the processors up to there ourselves.
        self._penalties = list(takewhile(lambda entry: not _narrows(entry), processors.logits_processor))
        del processors.logits_processor[: len(self._penalties)]
        # The step stands in for the warpers only if it can for all, since each finds its arguments by its place.
        warpers = list(map(_as_in_generate, processors.logits_processor))
        self._truncation, count = Truncation.of_last(warpers)
        self._replaces_warpers = count == len(warpers)
        if self._replaces_warpers:
            processors.logits_processor.clear()
        self._ranks_tokens = self._replaces_warpers and self._truncation.ranks_tokens
        self._generator = np.random.default_rng(nonce)
        # By the identity of a request's state. Its id would not do, since users may give one twice.
        self._histories: dict[int, _History] = {}
        example = mark.seeds(torch.zeros(1, mark.options.longest_context, dtype=torch.int64, device="cpu"))
        self._prepared: tuple[list[Any], Tensor] = [], example
        self._num_words = example.shape[-1] - _FRESH
        self._first_row: int = 0 if self._replaces_warpers else processors.tensors_required
        self.tensors_required = self._first_row + 2 * self._num_words

    @property
    def ignored_keys(self) -> set[str]:
        return set(self._processors.ignored_keys)

    @property
    def supported_keys(self) -> dict[str, type]:
        """The options that a request may have, with their types."""
        return {**self._processors.supported_keys, _OPTION: object}

    def __repr__(self) -> str:
        return f"MarkedProcessors({self._processors!r})"

    def check_kwargs(self, kwargs: dict[str, Any]) -> None:
        """transformers fails the request, and no other, if this raises."""
        mark = self._mark_for(kwargs)
        if mark is not None and _fixed_settings(mark) != _fixed_settings(self.mark):
            raise ValueError(
                "A request's watermark may differ from its manager's in its key, context width, warm-up, variety and "
                "near-ties. The scheme and the format are compiled into the manager's step."
            )
        self._processors.check_kwargs({name: value for name, value in kwargs.items() if name != _OPTION})
        if mark is not None and (of_request := self._sampling_in(kwargs)):
            policy, settings = self._defaults.policy, self._defaults.settings | of_request
            greedy.check_call(mark, policy, Narrowing.of_settings(settings))
            changes = {"top_k": ALL_TOKENS} if of_request.get("top_k", 1) < 1 else {}
            changes |= greedy.accepted_temperature(settings)
            # These are the request's own options, from which its warpers will read.
            kwargs |= {name: value or ALL_TOKENS for name, value in self._sampling_in(changes).items()}

    def fill_defaults(self, int32_tensor: Tensor) -> None:
        self._processors.fill_defaults(int32_tensor)
        int32_tensor[self._first_row :] = 0

    def prepare_tensor_args(self, requests_in_batch: list[Any], arg_storage: Tensor) -> Tensor:
        self._processors.prepare_tensor_args(requests_in_batch, arg_storage)
        states = [request.state for request in requests_in_batch if request.has_new_token]
        self._prepared = states, arg_storage
        if states:
            halves = torch.from_numpy(self._words_or_failures(states).view(np.int32))
            arg_storage[self._first_row : self.tensors_required, : len(states)] = halves.T.to(arg_storage.device)
            self.num_prepared += len(states)
        return arg_storage

    def check_kernels(self, model: Any) -> None:
        """The kernels' check of themselves waits for the device, so it cannot run inside a graph."""
        if gpu.supports(self.mark.key, model.device):
            logits = torch.zeros(1, model.config.get_text_config().vocab_size, device=model.device, dtype=torch.float32)
            words = logits.new_zeros(1, self._num_words, dtype=torch.int64)
            _choose(logits, None, words, self.mark.options.scheme, self.mark.options.format, self._ranks_tokens)

    def failed_states(self) -> list[Any]:
        """After a step, return the states of the requests whose tokens must be dropped."""
        states, arguments = self._prepared
        flags = arguments[self.tensors_required - 1, : len(states)].cpu().numpy() if states else ()
        return [states[row] for row in np.flatnonzero(flags)]

    def __call__(self, input_ids: Tensor, scores: Tensor, logits_processor_args: Tensor) -> Tensor:
        """Return scores `(rows, vocabulary)` that are 0 for each row's token, and `-inf` elsewhere."""
        halves = logits_processor_args[self._first_row : self.tensors_required, : len(scores)].T.to(scores.device)
        words = (halves[:, 1::2].long() << 32) | (halves[:, ::2].long() & 0xFFFFFFFF)
        for processor in self._penalties:
            scores = processor(input_ids, scores)
        logits, narrowed = with_float64(scores), None
        if self._processors.logits_processor:
            scores = self._processors(input_ids, scores.clone(), logits_processor_args)
            narrowed = with_float64(scores)
        words, options = words.to(logits.device), self.mark.options
        choose = torch.ops.hf_watermark.choose if torch.compiler.is_compiling() else _choose
        tokens, top = choose(logits, narrowed, words, options.scheme, options.format, self._ranks_tokens)

        is_sound = top.isfinite().to(scores.device)
        logits_processor_args[self.tensors_required - 1, : len(scores)] |= ~is_sound
        places = tokens[:, None].to(scores.device)
        if self._defaults.settings["do_sample"]:
            return torch.full_like(scores, -torch.inf).scatter_(1, places, 0.0)
        keeps_scores = ((words[:, _STATUS] == _OPTED_OUT).to(scores.device) & is_sound)[:, None]
        chosen = torch.where(keeps_scores, scores.gather(1, places), 0.0)
        return torch.where(keeps_scores, scores, -torch.inf).scatter_(1, places, chosen)

    def _mark_for(self, kwargs: dict[str, Any]) -> Mark | None:
        if _OPTION not in kwargs:
            # Where the manager samples, a request may bring settings that are not greedy.
            return None if self.leaves_unmarked and not self._defaults.settings["do_sample"] else self.mark
        return None if kwargs[_OPTION] is None else mark_of(kwargs[_OPTION])

    def _sampling_in(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return those of the options that a request may set for itself."""
        return {name: value for name, value in options.items() if name in self._processors.supported_keys}

    def _narrowing_of(self, kwargs: dict[str, Any]) -> Narrowing:
        return Narrowing.of_settings(self._defaults.settings | self._sampling_in(kwargs))

    def _truncation_of(self, kwargs: dict[str, Any]) -> Truncation:
        if not self._replaces_warpers:
            return NO_TRUNCATION
        settings = {"do_sample": True} | self._truncation._asdict() | self._sampling_in(kwargs)
        return Truncation.of_last(greedy.warpers_of(settings | greedy.accepted_temperature(settings)))[0]

    def _words_or_failures(self, states: list[Any]) -> Array:
        try:
            return self._words(states)
        except Exception:
            if len(states) > 1:
                return np.concatenate([self._words_or_failures([state]) for state in states])
            logger.exception("The watermark could not prepare a step, so a request is stopped.")
            return np.array([[0] * (self._num_words - 1) + [_FAILED]], np.int64)

    def _words(self, states: list[Any]) -> Array:
        """Return `(requests, words)`."""
        words = np.zeros((len(states), self._num_words), np.int64)
        words[:, _TEMPERATURE:_WEIGHT], words[:, _STATUS] = _bits_of([NO_TRUNCATION]), _OPTED_OUT
        by_width: dict[Width, dict[int, _History]] = defaultdict(dict)
        for row, state in enumerate(states):
            # The manager only takes the best token, so we sample for the requests that have opted out too.
            mark = self._mark_for(state.logit_processor_kwargs)
            if mark is not None or self._defaults.settings["do_sample"]:
                history = self._history_of(state, mark)
                by_width[history.mark.options.context_width][row] = history

        for by_row in by_width.values():
            all_rows, histories = np.array(list(by_row)), list(by_row.values())
            for members in of_similar_length(np.array([len(history.ids) for history in histories]), _IDS_AT_ONCE):
                rows = all_rows[members]
                seeds = find_contexts(*_gathered([histories[member] for member in members])).hashed()
                words[rows, _FRESH] = np.asarray(seeds.fresh)[:, 0]
                words[rows, :_FRESH] = seeds.keyed[:, 0].long().numpy() ^ _SEED_MASK
                words[rows, _VARIETY] = np.asarray(seeds.variety)[:, 0].view(np.int64)
                if seeds.steering is not None:
                    words[rows, _WEIGHT] = seeds.steering.weights[:, 0].numpy().view(np.int64)
                    words[rows, _PLAN:_STATUS] = np.array([histories[member].plan for member in members]).view(np.int64)
            words[all_rows, _TEMPERATURE:_WEIGHT] = _bits_of([history.truncation for history in histories])
            words[all_rows, _STATUS] = _MARKED
        return words

    def _history_of(self, state: Any, mark: Mark | None) -> "_History":
        if id(state) not in self._histories:
            options, nonce = state.logit_processor_kwargs, int(self._generator.integers(2**63))
            history = _History(state, mark or self.mark, nonce, self._truncation_of(options))
            if mark is None:
                history.warmup = _ENDLESS
            else:
                narrowing = self._narrowing_of(options)
                # A manager that does not sample gets here only with requests that are to be marked.
                policy = self._defaults.policy if narrowing.do_sample else "sample"
                if near_ties := narrowing.near_ties(mark.options, policy):
                    history.pace(near_ties, greedy.end_tokens_in(state.eos_token_id), is_greedy=narrowing.is_greedy)
            self._histories[id(state)] = history
            weakref.finalize(state, self._histories.pop, id(state))
        self._histories[id(state)].catch_up(state.generated_tokens)
        return self._histories[id(state)]


def _narrows(processor: Any) -> bool:
    """The warpers that take each request's own settings are classes of their own."""
    return is_warper(processor) or hasattr(processor, "supported_kwargs")


def _as_in_generate(processor: Any) -> Any:
    """Return the warper that one of transformers' warpers for each request was made from, and any other as it is."""
    if type(processor).__module__.startswith(_PACKAGE) and only_forbids(processor):
        warpers = greedy.warpers_of({name: getattr(processor, name, None) for name in processor.supported_kwargs})
        return warpers[0] if len(warpers) == 1 else processor
    return processor


def _bits_of(truncations: list[Truncation]) -> Array:
    return np.array([settings.values for settings in truncations], np.float64).view(np.int64)


def _fixed_settings(mark: Mark) -> tuple[Any, ...]:
    return mark.options.scheme, mark.options.format, mark.key.second_seed_chance(mark.options)


class _History:
    """A request's ids in an array that grows, so that no step converts all of them again."""

    def __init__(self, state: Any, mark: Mark, nonce: int, truncation: Truncation) -> None:
        self.mark, self.nonce, self.truncation, self.plan = mark, nonce, truncation, _WARM_PLAN
        self.ids = array("q", state.initial_tokens)
        self._num_initial = len(self.ids)
        # A request that was preempted has its earlier output among its initial tokens. This view tells them apart.
        self._prompt_length = len(state.to_generation_output().prompt_ids)
        self._limit = None if state.max_new_tokens is None else state.max_new_tokens + self.answer_length
        self.warmup = mark.options.warmup_for(self._limit)

    def pace(self, near_ties: float, end_tokens: list[int], *, is_greedy: bool) -> None:
        of_request: dict[str, Any] = {"is_greedy": is_greedy, "max_new_tokens": self._limit, "end_tokens": end_tokens}
        self.plan = np.array(
            pacing.plan_as_numbers(pacing.plan_of(self.mark.options, near_ties, answer_start=0, **of_request))
        )
        if is_greedy:
            self.nonce, self.truncation = 0, NO_TRUNCATION

    @property
    def answer_length(self) -> int:
        return len(self.ids) - self._prompt_length

    def catch_up(self, generated: list[int]) -> None:
        self.ids.extend(generated[len(self.ids) - self._num_initial :])


def _gathered(histories: list[_History]) -> tuple[Mark, PaddedBatch]:
    """Return the requests' keys as one mark, and their ids as one batch."""
    longest = max(len(history.ids) for history in histories)
    # The fill is −1, all of whose bytes are 0xFF.
    padded = bytearray().join(history.ids.tobytes().rjust(8 * longest, b"\xff") for history in histories)
    ids = torch.from_numpy(np.frombuffer(padded, np.int64).reshape(len(histories), longest))
    marks = [history.mark for history in histories]

    def column(values: list[Any]) -> Tensor:
        return torch.from_numpy(np.array(values)[:, None])

    answer_lengths = column([history.answer_length for history in histories])
    warmups = column([history.warmup for history in histories])
    nonces = column([history.nonce for history in histories])
    varieties = column([mark.options.effective_variety for mark in marks])
    keys = [marks[0].key] if all(mark is marks[0] for mark in marks) else [mark.key for mark in marks]
    plan = None
    if any(history.plan is not _WARM_PLAN for history in histories):
        plan = Plan.of_columns(torch.from_numpy(np.array([history.plan for history in histories])))
        plan = plan._replace(answer_start=longest - answer_lengths)
    return marks[0].with_keys(keys), PaddedBatch(ids, answer_lengths, warmups, varieties, nonces, plan=plan)


def _choose(
    logits: Tensor, narrowed: Tensor | None, words: Tensor, scheme: str, format: str, ranks_tokens: bool
) -> tuple[Tensor, Tensor]:
    """Return the tokens `(rows,)` and the rows' largest logits `(rows,)`."""
    keyed = (words[:, None, :_FRESH] ^ _SEED_MASK).to(FORMATS[format].seed_type)
    numbers = words.view(torch.float64)
    steering = Steering(Plan.of_columns(numbers[:, _PLAN:_STATUS]), numbers[:, _WEIGHT, None])
    seeds = Seeds(keyed, words[:, _FRESH, None], numbers[:, _VARIETY, None], steering)
    settings = NO_TRUNCATION.with_values(numbers[:, _TEMPERATURE:_WEIGHT].split(1, dim=1))
    if not ranks_tokens:
        settings = settings._replace(top_k=NO_TRUNCATION.top_k, top_p=NO_TRUNCATION.top_p)
    choice = choose_tokens(_options_of(scheme, format), logits, seeds, settings, narrowed)
    return choice.tokens, choice.top


@cache
def _options_of(scheme: str, format: str) -> WatermarkOptions:
    return WatermarkOptions(scheme, format=format)


# Our hashes rely on integers that wrap around, and Inductor's code does not promise that. So a compiler gets the choice
# as one operation that it cannot look into.
@torch.library.custom_op("hf_watermark::choose", _choose, mutates_args=()).register_fake
def _shapes(logits: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return logits.new_empty(logits.shape[0], dtype=torch.int64), logits.new_empty(logits.shape[0], dtype=torch.float64)


_PACKAGE = "transformers.generation.continuous_batching"
# A manager sizes its tensors in the first of these that is called.
_BEGINNINGS = ("warmup", "start")
_LIST_INTERFACE = ("tensors_required", "logits_processor", "check_kwargs", "fill_defaults", "prepare_tensor_args")
_STEP = "_generation_step"
_OLDEST = (5, 11)
_TOO_OLD = (
    f"Continuous batching cannot carry the watermark in transformers {transformers.__version__}. Before 5.11 it lacks "
    "the hooks for it, or gives wrong results with them. Upgrade transformers, or use generate() on padded batches."
)


class Reservation(LogitsProcessor):
    """A placeholder in a new manager's list of processors, which does not exist yet when we are asked for one."""

    supports_continuous_batching = True

    def __init__(self, mark: Mark) -> None:
        self.mark = mark

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        raise RuntimeError("This manager began without its start() or warmup(), so it cannot carry the watermark.")


def reserve(mark: Mark, manager: Any, batching_config: Any) -> Reservation:
    """Arrange for a `manager` that is still being built to mark its requests."""
    try:
        _refuse(manager, batching_config)
        if getattr(batching_config, "use_async_batching", None):
            raise ValueError(
                "Asynchronous batching cannot carry the watermark: it prepares a step before the last token is known. "
                "Leave out use_async_batching."
            )
        install = _checked_installer(mark, manager, choice_log.greedy_policy())
    except ValueError:
        # It has switched the model's attention already, and only stopping it would switch that back.
        if attention := getattr(manager, "_original_attn_impl", None):
            manager.model.set_attn_implementation(attention)
        raise
    _before_beginning(manager, install)
    return Reservation(mark)


def adopt_managers(model: Any, mark: Mark, greedy: str) -> Callable[[], None]:
    """Have a model's unmarked managers mark, or refuse, when they are started. Return the function that undoes this."""
    unmarked = WeakSet(manager for manager in _managers_of(model) if mark_of_manager(manager) is None)
    if any(manager.is_running() for manager in unmarked):
        raise RuntimeError(
            "A continuous-batching manager is running unmarked on this model, and cannot be changed. Stop it, "
            "attach the watermark, and make a new one."
        )

    def adopt(manager: Any) -> None:
        if manager in unmarked and mark_of_manager(manager) is None:
            if manager.batch_processor is not None:
                raise RuntimeError("This manager was warmed up before the watermark was attached. Make a new one.")
            _refuse(manager, getattr(manager, "continuous_batching_config", None))
            _checked_installer(mark, manager, greedy)()

    for manager in unmarked:
        _before_beginning(manager, partial(adopt, manager))
    return unmarked.clear


def mark_of_manager(manager: Any) -> Mark | None:
    processors = manager.logit_processor
    entries = [processors, *getattr(processors, "logits_processor", ())]
    return next((entry.mark for entry in entries if isinstance(entry, MarkedProcessors | Reservation)), None)


def kept_manager(model: Any) -> Any:
    """Return the persistent manager that will serve the model's next batch whatever its config, or None."""
    return getattr(model, "_cached_continuous_batching_manager", None)


def _managers_of(model: Any) -> list[Any]:
    """Return the managers of a model and its parts. Only their owners keep a list, so ask the garbage collector."""
    manager_class = importlib.import_module(_PACKAGE).ContinuousBatchingManager
    referrers = gc.get_referrers(manager_class, type(model))
    if not any(item is model for item in referrers):
        # `gc.freeze()` has hidden the model from that search, and so perhaps its managers.
        gc.collect()
        gc.unfreeze()
        referrers = gc.get_referrers(manager_class)
        gc.freeze()
    managers = [item for item in referrers if type(item) is manager_class]
    parts = set(map(id, model.modules()))
    # One whose constructor has failed has no processors.
    of_model = [manager for manager in managers if id(getattr(manager, "model", None)) in parts]
    return [manager for manager in of_model if hasattr(manager, "logit_processor")]


def _refuse(manager: Any, batching_config: Any) -> None:
    if manager is None or batching_config is None or Version(transformers.__version__).release < _OLDEST:
        raise ValueError(_TOO_OLD)
    if getattr(batching_config, "return_logprobs", False):
        raise ValueError(
            "With the watermark, continuous batching cannot return log-probabilities: it would take them after the "
            "token is chosen, where all are 0. Leave out return_logprobs, or use generate() with output_scores."
        )


def _checked_installer(mark: Mark, manager: Any, greedy: str) -> Callable[[], None]:
    """Apply the policy to the manager's generation config, and return the function that installs the step."""
    settings = {name: getattr(manager.generation_config, name, None) for name in SETTINGS}
    is_unmarked = check_call(mark, greedy, Narrowing.of_settings(settings), manager.generation_config.max_new_tokens)
    return partial(_install, manager, mark, Defaults(settings, greedy, is_unmarked))


def _before_beginning(manager: Any, action: Callable[[], None]) -> None:
    """Do this when the manager is next started or warmed up."""

    def begin(method: Callable[[], None]) -> None:
        action()
        for name in _BEGINNINGS:
            vars(manager).pop(name, None)
        method()

    for name in _BEGINNINGS:
        if hasattr(manager, name):
            vars(manager)[name] = partial(begin, getattr(manager, name))


def _install(manager: Any, mark: Mark, defaults: Defaults) -> None:
    processors, config = manager.logit_processor, manager.continuous_batching_config
    if isinstance(processors, MarkedProcessors):
        return
    if not (all(hasattr(processors, name) for name in _LIST_INTERFACE) and hasattr(manager, _STEP)):
        raise ValueError(_TOO_OLD)
    listed = processors.logits_processor
    listed[:] = [entry for entry in listed if not isinstance(entry, Reservation)]
    nonce = fresh_nonce(manager.model, getattr(config, "seed", None))
    manager.logit_processor = MarkedProcessors(processors, mark, nonce, defaults)
    manager.logit_processor.check_kernels(manager.model)
    # Our scores allow one token, so the manager needs no softmax and no draw. The config may be the user's own.
    manager.generation_config = copy.copy(manager.generation_config)
    manager.generation_config.do_sample = False
    vars(manager)[_STEP] = partial(_step_and_fail, getattr(manager, _STEP), manager.logit_processor)
    # The manager's own copy, in which it may have switched this on by itself.
    config.use_async_batching = False
    for log in choice_log.open_logs():
        log.note_batching(manager.logit_processor)


def _step_and_fail(step: Callable[[], None], processors: MarkedProcessors) -> None:
    step()
    for state in processors.failed_states():
        # The manager calls this next, with the token.
        vars(state)["update_and_check_completion"] = partial(_finish_with_error, state)


def _finish_with_error(state: Any, *_: object) -> bool:
    state.error = "The watermark could not choose a token. The logits may hold NaN or +inf, or allow no token."
    state.status = type(state.status).FINISHED  # With FAILED, the manager would not deliver the result.
    return True

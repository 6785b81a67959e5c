"""The one marking step: `find_contexts`, and then `choose_tokens`. Every way of generating calls these two.

Each uses the kernels where the format and the scheme offer them, and else torch or the tuned code for the CPU.
A batch with cold rows has a `Plan`, and those rows are then steered as `pacing.py` says.
"""

from collections.abc import Sequence
from functools import partial
from math import isfinite
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array, to_device, with_float64
from hf_watermark.formats import FORMATS, adaptive
from hf_watermark.formats.base import FILL, Key
from hf_watermark.generation import gpu, numpy_step, pacing
from hf_watermark.generation.batch import (
    Batch,
    Plan,
    Seeds,
    Steering,
    TableBatch,
    TableRows,
    adapted_lengths,
    fresh_seeds,
    random_contexts,
    step_draws,
)
from hf_watermark.generation.mark import Mark
from hf_watermark.generation.truncation import NO_TRUNCATION, Truncation, is_on, truncated
from hf_watermark.schemes import SCHEMES
from hf_watermark.schemes.base import KeyedNoise, Scheme
from hf_watermark.settings import LONGEST_ADAPTIVE, WatermarkOptions


class Contexts(NamedTuple):
    """The context `ids` `(rows, width)` of each row of the `batch`, to be hashed under the `mark`.

    The rest is as in `Seeds`.
    """

    mark: Mark
    ids: Tensor
    fresh: Tensor | None = None
    variety: float | Tensor = 0.0
    batch: Batch | None = None

    @property
    def plan(self) -> Plan | None:
        return None if self.batch is None else self.batch.plan

    def hashed(self) -> Seeds:
        """Return all that the second half of the step needs of the key."""
        if self.plan is None:
            return self.seeds()
        if (by_kernel := self.paced_by_kernel(self.mark.keys)) is not None:
            return by_kernel
        return self.seeds()._replace(steering=Steering(self.plan, self.weights()))

    def seeds(self) -> Seeds:
        """The same without the steering, which costs more."""
        keyed = self.mark.seeds(self.ids)
        if keyed.shape[1] > 1:
            draws = torch.rand(len(keyed), device="cpu") if self.fresh is None else step_draws(self.fresh)
            keyed = self.mark.key.pick_seeds(keyed, draws.to(keyed.device))
        return self.with_keyed(keyed)

    def weights_of(self, rows: Array) -> Array:
        """Return how strongly these rows are steered now, `(rows, 1)`."""
        if self.batch is None or (plan := self.batch.plan) is None:
            return np.zeros((len(rows), 1))
        return pacing.steering_weights(self.mark, self.batch, plan, self.ids, rows)

    def weights(self) -> Tensor:
        return torch.from_numpy(self.weights_of(np.arange(len(self.ids))))

    def paced_by_kernel(self, keys: Sequence[Key] | Tensor) -> Seeds | None:
        """Hash a batch with cold rows under these `keys`, or their schedules, if the kernels can."""
        mark, batch, plan = self.mark, self.batch, self.plan
        if plan is None or not isinstance(batch, TableBatch):
            return None
        if mark.scheme.kernel is None or not gpu.supports(mark.key, self.ids.device):
            return None
        if (by_kernel := gpu.paced_seeds(keys, mark.options, self.ids, batch, plan)) is None:
            return None
        return self.with_keyed(by_kernel[0])._replace(steering=Steering(plan.to(self.ids.device), by_kernel[1]))

    def with_keyed(self, keyed: Tensor) -> Seeds:
        return Seeds(keyed, self.fresh if is_on(self.variety, 0) else None, self.variety)


class Choice(NamedTuple):
    """The `tokens` `(rows,)`, and the rows' largest logits `top` `(rows,)` in float64.

    Where `top` is not finite, the row had no distribution and its token means nothing. The step cannot raise for that,
    since it must not wait for a device. Its caller checks, with `check_maxima`.
    """

    tokens: Tensor
    top: Tensor

    def forced_scores(self, logits: Tensor) -> Tensor:
        """Return scores like `logits` that are 0 for each row's token, and `-inf` elsewhere."""
        if logits.is_cpu and logits.dtype == torch.float32:
            return numpy_step.forced_scores(self.tokens, logits)
        return torch.full_like(logits, -torch.inf).scatter_(1, self.tokens[:, None], 0.0)


def find_contexts(mark: Mark, batch: Batch) -> Contexts:
    """Return each row's context: its last ids, or random ones in the warm-up and where they have occurred before.

    The same noise twice in one text would bias its tokens, and could make it loop for ever. An adaptive context is
    cut from the last four ids, so it is replaced in the same steps as one of width 4.
    """
    in_torch = partial(_find_contexts_in_torch, mark)
    if (by_kernel := gpu.find_contexts(mark.key, mark.options, batch, in_torch)) is None:
        return in_torch(batch)
    ids, fresh, table = by_kernel
    return Contexts(mark, ids, fresh, _variety_of(batch), table)


def choose_tokens(
    options: WatermarkOptions,
    logits: Tensor,
    contexts: Contexts | Seeds,
    truncation: Truncation = NO_TRUNCATION,
    narrowed: Tensor | None = None,
) -> Choice:
    """Choose a token for each row of `logits` `(rows, vocabulary)`, among those that the `truncation` leaves.

    In a cold row that is the token asked for, which pacing may replace with a near-tie among the `logits`. Where a
    request has settings that no `Truncation` can hold, it samples from `narrowed`: the logits after those.

    Continuous batching hashes its contexts on the host, before the logits exist, and so passes their `Seeds`.
    """
    scheme, key = SCHEMES[options.scheme], FORMATS[options.format].without_secret()
    if (plan := contexts.plan) is None:
        return _sample(scheme, key, logits if narrowed is None else narrowed, contexts, truncation)
    if not gpu.can_choose(scheme, key, logits) and (on_host := with_float64(logits)).is_cpu:
        tokens, top = _pace_on_cpu(scheme, key, on_host, contexts, plan, truncation, narrowed)
        return Choice(tokens if logits.is_cpu else tokens.to(logits.device), top)

    seeds = _hashed(contexts, logits.device)
    sample = partial(_sample, scheme, key, contexts=seeds._replace(steering=None), truncation=truncation)
    asked = None if narrowed is None else sample(narrowed).tokens
    if gpu.can_choose(scheme, key, logits) and (by_kernel := gpu.choose(scheme, logits, seeds, truncation, asked)):
        return Choice(*by_kernel)

    if asked is None and plan.is_greedy is not True:
        asked = sample(logits).tokens
    logits, steering = logits.detach(), cast("Steering", seeds.steering)
    return Choice(
        pacing.steered(scheme, KeyedNoise(key, seeds.keyed), steering, asked, logits), logits.amax(-1).double()
    )


def _pace_on_cpu(
    scheme: Scheme,
    key: Key,
    logits: Tensor,
    contexts: Contexts | Seeds,
    plan: Plan,
    truncation: Truncation,
    narrowed: Tensor | None,
) -> Choice:
    seeds = (contexts.seeds() if isinstance(contexts, Contexts) else contexts).to(logits.device)
    ratios, are_greedy = (_for_each_row(setting, len(logits)) for setting in (plan.near_ties, plan.is_greedy))
    source = logits if narrowed is None else narrowed.cpu()
    if not any(are_greedy):
        tokens, top = (part.numpy() for part in numpy_step.choose(scheme, key, source, seeds, truncation))
    else:
        tokens, top = np.empty(len(logits), np.int64), np.empty(len(logits))
        if sampled := [row for row, is_greedy in enumerate(are_greedy) if not is_greedy]:
            of_sampled = source[sampled], seeds.of_rows(sampled), truncation.of_rows(sampled)
            tokens[sampled], top[sampled] = (part.numpy() for part in numpy_step.choose(scheme, key, *of_sampled))

    candidates = {}
    for row, values in enumerate(numpy_step.in_numpy_type(logits) if any(ratios) else ()):
        if not ratios[row]:
            continue
        best = values.argmax()
        if are_greedy[row]:
            tokens[row], top[row] = best, values[best]
        if isfinite(row_top := float(values[best])):
            own = pacing.candidates_in_row(values, row_top, ratios[row], tokens[row])
            if own is not None:
                candidates[row] = own, values[own]
    if candidates:
        noise = numpy_step.HostNoise(key, seeds.keyed.numpy())
        weights_of = contexts.weights_of if isinstance(contexts, Contexts) else seeds.weights_of
        pacing.steer_on_cpu(scheme, noise, plan, weights_of, tokens, candidates)
    return Choice(torch.from_numpy(tokens), torch.from_numpy(top))


def _for_each_row(setting: float | Tensor, num_rows: int) -> list[float]:
    return setting[:, 0].tolist() if isinstance(setting, Tensor) else [setting] * num_rows


def _sample(scheme: Scheme, key: Key, logits: Tensor, contexts: Contexts | Seeds, truncation: Truncation) -> Choice:
    device = logits.device
    if gpu.can_choose(scheme, key, logits):
        contexts = _hashed(contexts, device)
        if (by_kernel := gpu.choose(scheme, logits, contexts, truncation)) is not None:
            return Choice(*by_kernel)

    logits = with_float64(logits)
    if logits.is_cpu:
        tokens, top = numpy_step.choose(scheme, key, logits, _hashed(contexts, logits.device), truncation)
        return Choice(tokens if device.type == "cpu" else tokens.to(device), top)

    # Shortcuts would make shapes depend on data, and so stall an accelerator.
    logits = truncated(logits.detach(), truncation)
    top = top_to_check = logits.amax(-1, keepdim=True).double()
    if isinstance(contexts, Contexts):
        # The host hashes the contexts. The largest logits come along in that one copy.
        on_host = torch.cat([contexts.ids.to(device), top.view(torch.int64)], dim=1).cpu()
        top_to_check = torch.from_numpy(on_host.numpy()[:, -1:].view(np.float64))
        contexts = contexts._replace(ids=on_host[:, :-1]).hashed()
    shifted = logits - top  # A faulty row is NaN from here on, and gets any token.
    noise = contexts.to(device).noise(scheme, key)
    return Choice(scheme.decode(shifted, torch.arange(logits.shape[1], device=device), noise), top_to_check[:, 0])


def choose_among(mark: Mark, tokens: Array, logits: Array, contexts: Contexts, narrowed: Array | None = None) -> int:
    """`choose_tokens` for one row on the CPU, of which an engine gives only the `tokens` `(n,)` that are left.

    Raises:
        ValueError: if their `logits` `(n,)` give no distribution.
    """
    plan, seeds = contexts.plan, contexts.seeds()
    if plan is not None and plan.is_greedy:
        token, top = int(tokens[logits == logits.max()].min(initial=tokens.max())), float(logits.max())
    else:
        token, top = numpy_step.choose_among(
            mark.scheme, mark.key, tokens, logits if narrowed is None else narrowed, seeds
        )
    if not isfinite(top):
        check_maxima(np.array([top]))
    if plan is None:
        return token
    in_order, asked = np.lexsort((tokens, -logits))[: pacing.NUM_CANDIDATES], np.array([token])
    noise, candidates = numpy_step.HostNoise(mark.key, seeds.keyed.numpy()), {0: (tokens[in_order], logits[in_order])}
    pacing.steer_on_cpu(mark.scheme, noise, plan, contexts.weights_of, asked, candidates)
    return int(asked[0])


def _hashed(contexts: Contexts | Seeds, device: torch.device) -> Seeds:
    return (contexts.hashed() if isinstance(contexts, Contexts) else contexts).to(device)


def _find_contexts_in_torch(mark: Mark, batch: Batch) -> Contexts:
    width, history = mark.options.longest_context, batch.history()
    fresh = fresh_seeds(batch)
    if not mark.key.context_includes_prompt:
        history = _answers_of(history, batch.answer_lengths)
    ids = last_ids(history, width)

    # A plain bool stands for all rows, so that the usual step draws no random contexts.
    is_fresh = batch.answer_lengths < batch.warmup_tokens
    if is_fresh is not True:
        is_fresh = is_fresh | _is_repeated(history, ids)
        if mark.options.is_adaptive:
            ids = adaptive_contexts(ids, _answers_of(history, adapted_lengths(batch, history.shape[1])))
    if is_fresh is not False:
        random_ids = random_contexts(fresh, width).to(ids.device)
        ids = random_ids if is_fresh is True else torch.where(is_fresh, random_ids, ids)
    return Contexts(mark, ids, fresh, _variety_of(batch), batch)


def _variety_of(batch: Batch) -> float | Tensor:
    if batch.plan is None:
        return batch.variety
    least = batch.plan.variety
    return least.clamp_min(batch.variety) if isinstance(least, Tensor) else max(least, float(batch.variety))


def last_ids(history: Tensor, width: int) -> Tensor:
    """Return the last `width` ids of `history` `(..., length)`, with the fill in front if it is too short."""
    ids = history[..., -width:].long()
    missing = width - ids.shape[-1]
    return torch.nn.functional.pad(ids, (missing, 0), value=FILL) if missing else ids


def _answers_of(history: Tensor, lengths: int | Tensor) -> Tensor:
    """Return the generated ids `(rows, n)` of `history`, with the fill in front of the shorter answers."""
    if isinstance(lengths, int):
        return history[:, max(history.shape[1] - lengths, 0) :]
    return history.masked_fill(torch.arange(history.shape[1], 0, -1, device=history.device) > lengths, FILL)


def adaptive_contexts(ids: Tensor, answers: Tensor) -> Tensor:
    """Return the adaptive contexts `(rows, 4)` from the last `ids` `(rows, 4)` and the `answers` `(rows, n)`."""
    if answers.shape[1] < LONGEST_ADAPTIVE:
        answers = last_ids(answers, LONGEST_ADAPTIVE)
    if ids.is_cpu:
        return torch.from_numpy(numpy_step.adaptive_contexts(ids.numpy(), answers.numpy()))
    contexts, answers = ids.clone(), answers.long()
    adaptive.shorten(contexts, adaptive.are_common(answers), adaptive.have_occurred(answers))
    return contexts


def _is_repeated(history: Tensor, contexts: Tensor) -> Tensor | bool:
    """Say for each row `(rows, 1)` whether its context, which ends its `history`, also occurs earlier in it.

    A context that reaches past the start of its text is no repeat.
    """
    width = contexts.shape[1]
    if history.shape[1] <= width:
        return False
    if history.is_cpu:
        return numpy_step.is_repeated(history.numpy(), contexts.numpy())
    matches = (history[:, :-1].unfold(1, width, 1) == contexts[:, None]).all(-1)
    return matches.any(-1, keepdim=True) & (contexts[:, :1] != FILL)


def check_shapes(logits: Tensor, ids: Tensor) -> None:
    if logits.ndim != 2 or not logits.is_floating_point() or ids.shape[:-1] != logits.shape[:1]:
        raise ValueError(
            "Expected floating-point logits (batch, vocabulary) and ids (batch, length), "
            f"got {logits.dtype} {tuple(logits.shape)} and ids {tuple(ids.shape)}. A single row is (1, ...)."
        )


def check_maxima(top: Array) -> None:
    """Refuse a row that gives no distribution, from the rows' largest logits."""
    if np.count_nonzero(np.isfinite(top)) == len(top):
        return
    row = int(np.argmin(np.isfinite(top)))
    if top[row] == -np.inf:
        raise ValueError(
            f"Row {row} has no allowed token: all of its logits are -inf. "
            "Loosen bad_words_ids, prefix_allowed_tokens_fn or your other constraints."
        )
    raise ValueError(
        f"Row {row} of the logits holds NaN or +inf. The model may have overflowed: "
        "try bfloat16 or float32, or remove_invalid_values=True."
    )


def check_device(mark: Mark, device: torch.device) -> None:
    """Run the step on a small table with a draft, a repeat and a warm-up, beside the plain code on the CPU."""
    options, warmup, generator = mark.options, mark.options.effective_warmup, np.random.default_rng(0)
    length = 2 * options.longest_context + warmup + 2
    table = generator.integers(1000, size=(3, length), dtype=np.int32)
    table[1] = 7
    of_slots = table, [1, 1, length], [11, 22, 33]
    of_rows = [0, 0, 1, 2], [5, 6, 7, 8], [length - 2] + [length - 1] * 3, [0, 1, 0, 0]
    logits, truncation = torch.from_numpy(generator.normal(0, 1, (4, 1000))).float(), Truncation(0.7, 200, 0.9)
    # In the second round, the request with the draft is greedy.
    greedy = Plan(0.1, True, 1, 0, length, 0.0, torch.zeros(1, 1, device="cpu"))
    numbers = [pacing.plan_as_numbers(greedy if slot == 0 else None) for slot in of_rows[0]]

    def batch_on(device: torch.device, *, is_paced: bool) -> TableBatch:
        table, prompt_lengths, nonces, *rows = (torch.as_tensor(part, device=device) for part in (*of_slots, *of_rows))
        plan = Plan.of_columns(torch.tensor(numbers, dtype=torch.float64, device=device)) if is_paced else None
        return TableBatch(table, prompt_lengths, nonces, TableRows(*rows), warmup, options.effective_variety, plan)

    for is_paced in (False, True):
        in_torch = _find_contexts_in_torch(mark, batch_on(logits.device, is_paced=is_paced))
        if in_torch.plan is None:
            expected, _ = numpy_step.choose(mark.scheme, mark.key, logits, in_torch.hashed(), truncation)
        else:
            expected, _ = _pace_on_cpu(mark.scheme, mark.key, logits, in_torch, in_torch.plan, truncation, None)
        contexts = find_contexts(mark, batch_on(device, is_paced=is_paced))
        if not choose_tokens(options, logits.to(device), contexts, truncation).tokens.cpu().equal(expected):
            raise RuntimeError(f"The watermark picks other tokens on {device} than on the CPU. Try {gpu.SWITCH}=0.")


class SlotKeys:
    """Holds one key a slot, and so no more however many customers come. All keys have the options of `mark`."""

    def __init__(self, mark: Mark, num_slots: int) -> None:
        self._mark = mark
        self._keys = np.full(num_slots, mark.key, object)
        # The kernels look a row's round keys up on the device, so the host need not know which row has which slot.
        self._schedules: Tensor | None = None
        self._changed: set[int] = set()

    def assign(self, slot: int, mark: Mark) -> None:
        self._keys[slot] = mark.key
        self._changed.add(slot)

    def hashed(self, contexts: Contexts, slots: Tensor) -> Seeds:
        """Hash each row's context under the key of its slot, which `slots` `(rows,)` gives."""
        if gpu.supports(self._mark.key, contexts.ids.device):
            schedules = self._current_schedules(contexts.ids)[slots.long()]
            if contexts.plan is not None:
                if (seeds := contexts.paced_by_kernel(schedules)) is not None:
                    return seeds
            elif (keyed := gpu.seeds_under(schedules, contexts.ids)) is not None:
                return contexts.with_keyed(keyed)
        return contexts._replace(mark=self._mark.with_keys(self._keys[slots.cpu().numpy()])).hashed()

    def _current_schedules(self, like: Tensor) -> Tensor:
        if self._schedules is None:
            self._schedules = gpu.schedules_of(list(self._keys), like.device)
        elif self._changed:
            slots = np.array(list(self._changed))
            self._schedules[to_device(slots, like.device)] = gpu.schedules_of(list(self._keys[slots]), like.device)
        self._changed.clear()
        return self._schedules

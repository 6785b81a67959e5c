"""The one marking step: `find_contexts`, and then `choose_tokens`. Every way of generating calls these two.

Each uses the kernels where the format and the scheme offer them, and else torch or the tuned code for the CPU.
"""

from functools import partial
from math import isfinite
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array, to_device, with_float64
from hf_watermark.formats import FORMATS, adaptive
from hf_watermark.formats.base import FILL
from hf_watermark.generation import gpu, numpy_step
from hf_watermark.generation.batch import (
    Batch,
    Seeds,
    TableBatch,
    TableRows,
    adapted_lengths,
    fresh_seeds,
    key_draws,
    random_contexts,
)
from hf_watermark.generation.mark import Mark
from hf_watermark.generation.truncation import NO_TRUNCATION, Truncation, is_on, truncated
from hf_watermark.schemes import SCHEMES
from hf_watermark.settings import LONGEST_ADAPTIVE, WatermarkOptions


class Contexts(NamedTuple):
    """The context `ids` `(rows, width)` of each row, to be hashed under the `mark`. The rest is as in `Seeds`."""

    mark: Mark
    ids: Tensor
    fresh: Tensor | None = None
    variety: float | Tensor = 0.0

    def hashed(self) -> Seeds:
        keyed = self.mark.seeds(self.ids)
        if keyed.shape[1] > 1:
            draws = torch.rand(len(keyed), device="cpu") if self.fresh is None else key_draws(self.fresh)
            keyed = self.mark.key.pick_seeds(keyed, draws.to(keyed.device))
        return self.with_keyed(keyed)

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

    The same noise twice in one text would bias its tokens, and could make it loop for ever. A greedy row gets no
    variety, and its random ids are a function of its text. An adaptive context is cut from the last four ids, so it
    is replaced in the same steps as one of width 4.
    """
    in_torch = partial(_find_contexts_in_torch, mark)
    if (by_kernel := gpu.find_contexts(mark.key, mark.options, batch, in_torch)) is None:
        return in_torch(batch)
    return Contexts(mark, *by_kernel, _variety_of(batch))


def choose_tokens(
    options: WatermarkOptions, logits: Tensor, contexts: Contexts | Seeds, truncation: Truncation = NO_TRUNCATION
) -> Choice:
    """Choose a token for each row of `logits` `(rows, vocabulary)`, among those that the `truncation` leaves.

    Continuous batching hashes its contexts on the host, before the logits exist, and so passes their `Seeds`.
    """
    scheme, key = SCHEMES[options.scheme], FORMATS[options.format].without_secret()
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


def choose_among(mark: Mark, tokens: Array, logits: Array, contexts: Contexts, near_ties: float) -> int:
    """`choose_tokens` for one row on the CPU, of which an engine gives only the `tokens` `(n,)` that are left.

    Raises:
        ValueError: if their `logits` `(n,)` give no distribution.
    """
    token, top = numpy_step.choose_among(mark.scheme, mark.key, tokens, logits, contexts.hashed(), near_ties)
    if not isfinite(top):
        check_maxima(np.array([top]))
    return token


def _hashed(contexts: Contexts | Seeds, device: torch.device) -> Seeds:
    return (contexts.hashed() if isinstance(contexts, Contexts) else contexts).to(device)


def _find_contexts_in_torch(mark: Mark, batch: Batch) -> Contexts:
    width, history = mark.options.longest_context, batch.history()
    fresh = fresh_seeds(batch, history)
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
    return Contexts(mark, ids, fresh, _variety_of(batch))


def _variety_of(batch: Batch) -> float | Tensor:
    if isinstance(is_greedy := batch.is_greedy, Tensor):
        return is_greedy.logical_not().double() * batch.variety
    return 0.0 if is_greedy else batch.variety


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
    logits = torch.from_numpy(generator.normal(0, 1, (4, 1000))).float()
    # With near-ties, the request that repeats itself is greedy.
    greedy_slots = torch.tensor([0, options.near_ties is not None, 0], dtype=torch.int32, device="cpu")
    truncation = Truncation(0.7, 200, 0.9, greedy_slots[of_rows[0], None].double() * (options.near_ties or 0.0))

    def batch_on(device: torch.device) -> TableBatch:
        table, prompt_lengths, nonces, *rows = (torch.as_tensor(part, device=device) for part in (*of_slots, *of_rows))
        settings = warmup, options.effective_variety, greedy_slots.to(device)
        return TableBatch(table, prompt_lengths, nonces, TableRows(*rows), *settings)

    seeds = _find_contexts_in_torch(mark, batch_on(logits.device)).hashed()
    expected, _ = numpy_step.choose(mark.scheme, mark.key, logits, seeds, truncation)
    choice = choose_tokens(options, logits.to(device), find_contexts(mark, batch_on(device)), truncation.to(device))
    if not choice.tokens.cpu().equal(expected):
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
        keyed = None
        if gpu.supports(self._mark.key, contexts.ids.device):
            keyed = gpu.seeds_under(self._current_schedules(contexts.ids)[slots.long()], contexts.ids)
        if keyed is None:
            return contexts._replace(mark=self._mark.with_keys(self._keys[slots.cpu().numpy()])).hashed()
        return contexts.with_keyed(keyed)

    def _current_schedules(self, like: Tensor) -> Tensor:
        if self._schedules is None:
            self._schedules = gpu.schedules_of(list(self._keys), like.device)
        elif self._changed:
            slots = np.array(list(self._changed))
            self._schedules[to_device(slots, like.device)] = gpu.schedules_of(list(self._keys[slots]), like.device)
        self._changed.clear()
        return self._schedules

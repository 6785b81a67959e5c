"""Pacing in two kernels, with the formulas of `generation/pacing.py`.

The first hashes the contexts of an answer's last tokens together with that of its next one, and so takes the place of
the launch that hashes a warm step. The second finds the candidates in the few blocks whose largest logits are highest.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from hf_watermark.formats import adaptive
from hf_watermark.generation import pacing
from hf_watermark.generation.batch import STEP_DRAW_PLACE, STEP_STRIDE, Plan, TableBatch, TableRows
from hf_watermark.generation.kernels import aes, blocks
from hf_watermark.generation.kernels.aes import encrypted, joined
from hf_watermark.generation.kernels.blocks import (
    INFINITY,
    BlockTops,
    exactly,
    is_finite,
    loaded,
    logit_of,
    rank_of,
    top_bits,
    uniform,
    uniform_bits,
)
from hf_watermark.generation.kernels.contexts import ids_at
from hf_watermark.schemes.gumbel import MEAN_EVIDENCE, MOST_EVIDENCE
from hf_watermark.schemes.inverse import EVIDENCE_SPREAD

_STRETCH, _GOAL, _SLACK = (tl.constexpr(value) for value in (pacing.STRETCH, pacing.GOAL, pacing.SLACK))
_WEIGHT_ON_SCHEDULE = tl.constexpr(pacing.WEIGHT_ON_SCHEDULE)
_WEIGHT_PER_SHORTFALL = tl.constexpr(pacing.WEIGHT_PER_SHORTFALL)
_LARGEST_WEIGHT, _LOOP_WEIGHT = tl.constexpr(pacing.LARGEST_WEIGHT), tl.constexpr(pacing.LOOP_WEIGHT)
_MOST_EVIDENCE, _MEAN_EVIDENCE = tl.constexpr(MOST_EVIDENCE), tl.constexpr(MEAN_EVIDENCE)
_EVIDENCE_SPREAD, _THIRD = tl.constexpr(EVIDENCE_SPREAD), tl.constexpr(1 / 3)
_CANDIDATES, _OPEN_TOKENS = tl.constexpr(pacing.NUM_CANDIDATES), tl.constexpr(pacing.OPEN_TOKENS)
_LOG_OPEN_SHARE = tl.constexpr(math.log(pacing.OPEN_SHARE))
_STEP_STRIDE, _STEP_DRAW_PLACE = tl.constexpr(STEP_STRIDE), tl.constexpr(STEP_DRAW_PLACE)
_LEFT_OUT = tl.constexpr(adaptive.LEFT_OUT)
_RARE_SCALE, _RARE_BASE = tl.constexpr(adaptive.RARE_SCALE), tl.constexpr(adaptive.RARE_BASE)
# One lane for each token of a stretch, and one for the next token.
_LANES = tl.constexpr(triton.next_power_of_2(pacing.STRETCH + 1))
_COMPARED_AT_ONCE = tl.constexpr(32)
_TAKEN, _LAST_ID = tl.constexpr(-(2**63)), tl.constexpr(2**31 - 1)


def _with_stride_names(*names: str) -> list[str]:
    return [argument for name in names for argument in (name, f"{name}_stride")]


def seeds_and_weights(
    schedules: Tensor, contexts: Tensor, batch: TableBatch, plan: Plan, *, is_adaptive: bool, is_inverse: bool
) -> tuple[Tensor, Tensor]:
    """Return the seeds `(rows, 1, 2)` of `contexts` `(rows, width)` under `schedules` `(rows or 1, 60)`, and each λ.

    The `plan`'s settings must be tensors.
    """
    rows, width = contexts.shape
    seeds, weights = contexts.new_empty(rows, 1, 2), contexts.new_empty(rows, 1, dtype=torch.float64)
    # Where there is nothing to read, any pointer will do.
    table = batch.table if batch.table.numel() else contexts
    settings = blocks.with_strides(plan.near_ties, plan.answer_start, plan.grace_tokens, plan.deadline, plan.variety)
    _pace[(rows,)](
        *(
            table,
            *table.stride(),
            *(vector.contiguous() for vector in (batch.prompt_lengths, batch.nonces, *batch.rows)),
            contexts.contiguous(),
            *settings,
        ),
        *(*blocks.with_strides(schedules.expand(rows, -1)), aes.table_on(contexts.device), seeds, weights),
        *(is_adaptive, is_inverse, width),
        num_warps=8,
        **blocks.OPTIONS,
    )
    return seeds, weights


def steer(
    logits: Tensor,
    tops: BlockTops,
    seeds: Tensor,
    plan: Plan,
    weights: Tensor,
    tokens: Tensor,
    top: Tensor,
    *,
    is_inverse: bool,
) -> None:
    """In the cold rows, replace the `tokens` `(rows,)` that were asked for and the largest logits `top` `(rows,)`.

    A greedy row's need not have been filled in. The `plan`'s settings must be tensors.
    """
    num_blocks, end_tokens = tops.values.shape[1], plan.end_tokens.expand(len(logits), -1)
    _steer[(len(logits),)](
        *(logits, *logits.stride(), logits.shape[1], tops.values, *tops.values.stride(), num_blocks, seeds),
        *(*blocks.with_strides(plan.near_ties, plan.is_greedy, weights, end_tokens), end_tokens.shape[1], tokens, top),
        *(is_inverse, tops.block_size, triton.next_power_of_2(num_blocks)),
        num_warps=8,
        **blocks.OPTIONS,
    )


@triton.jit
def _evidence(seed: tl.tensor, step_word: tl.tensor, tokens: tl.tensor, INVERSE: tl.constexpr) -> tl.tensor:
    uniforms = uniform(uniform_bits(seed, tokens))
    if INVERSE:
        pivots = tl.abs(uniforms - uniform(top_bits(step_word)))
        tail = pivots * (2.0 - pivots)
        evidence = (exactly(_THIRD) - tail * tail) / exactly(_EVIDENCE_SPREAD)
    else:
        evidence = tl.minimum(-tl.log(1.0 - uniforms), exactly(_MOST_EVIDENCE)) - exactly(_MEAN_EVIDENCE)
    return evidence


@triton.jit(
    do_not_specialize=[
        *("table_stride", "prompt_lengths", "nonces"),
        *TableRows._fields,
        *_with_stride_names("ratios", "starts", "graces", "deadlines", "varieties", "schedules"),
    ]
)
def _pace(
    table: tl.tensor,
    table_stride: int,
    id_stride: int,
    prompt_lengths: tl.tensor,
    nonces: tl.tensor,
    slots: tl.tensor,
    last_ids: tl.tensor,
    positions: tl.tensor,
    offsets: tl.tensor,
    contexts: tl.tensor,
    ratios: tl.tensor,
    ratios_stride: int,
    starts: tl.tensor,
    starts_stride: int,
    graces: tl.tensor,
    graces_stride: int,
    deadlines: tl.tensor,
    deadlines_stride: int,
    varieties: tl.tensor,
    varieties_stride: int,
    schedules: tl.tensor,
    schedules_stride: int,
    aes_table: tl.tensor,
    seeds: tl.tensor,
    weights: tl.tensor,
    ADAPTIVE: tl.constexpr,
    INVERSE: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Lane m has the token that stands m places before the next one."""
    row, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, _LANES).to(tl.int64)
    slot, last = tl.load(slots + row).to(tl.int64), tl.load(positions + row).to(tl.int64)
    stored, drafted = table + slot * table_stride, last_ids + row - last
    length, num_stored = last + 1, last - tl.load(offsets + row)
    written = length - tl.load(starts + row * starts_stride).to(tl.int64)
    places, first = length - lanes, length - tl.minimum(written, _STRETCH)

    longest = _longest_matches(stored, id_stride, num_stored, drafted, length, first, places, WIDTH)
    widths = tl.full([_LANES], WIDTH, tl.int32)
    if ADAPTIVE:
        widths = 1 + tl.maximum(longest, _longest_common(stored, id_stride, num_stored, drafted, length, places, WIDTH))
    context, schedule = contexts + row * WIDTH + 0 * lanes, schedules + row * schedules_stride + 0 * lanes
    a = tl.zeros([_LANES], tl.uint32)
    b, c, d = a, a, a
    for start in range(WIDTH - (WIDTH + 3) // 4 * 4, WIDTH, 4):
        a = a ^ _in_context(stored, id_stride, num_stored, drafted, length, places, widths, context, start, WIDTH)
        b = b ^ _in_context(stored, id_stride, num_stored, drafted, length, places, widths, context, start + 1, WIDTH)
        c = c ^ _in_context(stored, id_stride, num_stored, drafted, length, places, widths, context, start + 2, WIDTH)
        d = d ^ _in_context(stored, id_stride, num_stored, drafted, length, places, widths, context, start + 3, WIDTH)
        a, b, c, d = encrypted(a, b, c, d, schedule, aes_table, lanes >= 0)
    tl.store(seeds + 2 * row + lanes, joined(a, b), mask=lanes == 0)
    tl.store(seeds + 2 * row + 1 + lanes, joined(c, d), mask=lanes == 0)

    tokens = ids_at(stored, id_stride, num_stored, drafted, length, places)
    is_scored = (lanes > 0) & (places - WIDTH >= first) & (longest < WIDTH)
    evidence = tl.where(is_scored, _evidence(joined(a, b), joined(c, d), tokens, INVERSE), 0.0)
    due = exactly(_GOAL) * (lanes + 1 - _SLACK).to(tl.float64) / (_STRETCH - _SLACK)
    shortfall = tl.max(tl.where(places >= first, due - tl.cumsum(evidence, 0), -INFINITY), 0)
    grace = tl.load(graces + row * graces_stride).to(tl.float64)
    deadline = tl.load(deadlines + row * deadlines_stride).to(tl.float64)
    if written < deadline:
        goal = exactly(_GOAL) * tl.sqrt(deadline / _STRETCH)
        of_answer = goal * ((written + 1).to(tl.float64) - grace) / tl.maximum(deadline - grace, 1.0)
        shortfall = tl.maximum(shortfall, of_answer - tl.sum(evidence, 0))
    weight = exactly(_WEIGHT_ON_SCHEDULE) + exactly(_WEIGHT_PER_SHORTFALL) * shortfall
    weight = tl.minimum(tl.maximum(weight, 0.0), exactly(_LARGEST_WEIGHT))

    is_keyed = tl.load(contexts + row * WIDTH + WIDTH - 1) == tl.sum(tl.where(lanes == 1, tokens, 0), 0)
    is_steered = (
        ((is_keyed & (length > 0)) | (weight >= _LOOP_WEIGHT))
        & (written >= grace)
        & (tl.load(ratios + row * ratios_stride) > 0)
    )
    fresh = tl.load(nonces + slot).to(tl.int64) + (length - tl.load(prompt_lengths + slot).to(tl.int64)) * _STEP_STRIDE
    draw = uniform(uniform_bits(fresh, tl.full([], _STEP_DRAW_PLACE, tl.int64)))
    jitter = 1.0 + tl.load(varieties + row * varieties_stride) * (draw - 0.5)
    tl.store(weights + row, tl.where(is_steered, weight * jitter, 0.0))


@triton.jit
def _longest_matches(
    stored: tl.tensor,
    stride: int,
    num_stored: int,
    drafted: tl.tensor,
    length: int,
    first: int,
    places: tl.tensor,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """Return how many of the ids before each of the `places` also stand together earlier, from `first` on."""
    longest, start = tl.zeros([_LANES], tl.int32), first
    while start < length:
        others = start + tl.arange(0, _COMPARED_AT_ONCE)
        is_same = others[None, :] < places[:, None]
        for back in range(1, WIDTH + 1):
            own = ids_at(stored, stride, num_stored, drafted, length, places - back).to(tl.int32)
            earlier = ids_at(stored, stride, num_stored, drafted, length, others - back).to(tl.int32)
            is_same = is_same & (own[:, None] == earlier[None, :]) & (others - back >= first)[None, :]
            longest = tl.maximum(longest, tl.max(tl.where(is_same, back, 0), 1))
        start += _COMPARED_AT_ONCE
    return longest


@triton.jit
def _longest_common(
    stored: tl.tensor,
    stride: int,
    num_stored: int,
    drafted: tl.tensor,
    length: int,
    places: tl.tensor,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """Return the width of the longest suffix before each of the `places` that is not yet rare, up to `WIDTH` - 1."""
    products, threshold = tl.full([_LANES], 1, tl.int64), tl.full([], _RARE_SCALE, tl.int64)
    widths = tl.zeros([_LANES], tl.int32)
    for back in range(WIDTH - 1):
        products *= ids_at(stored, stride, num_stored, drafted, length, places - 1 - back) + 1
        threshold *= _RARE_BASE
        widths += ((widths == back) & (products < threshold)).to(tl.int32)
    return widths


@triton.jit
def _in_context(
    stored: tl.tensor,
    stride: int,
    num_stored: int,
    drafted: tl.tensor,
    length: int,
    places: tl.tensor,
    widths: tl.tensor,
    next_context: tl.tensor,
    slot: int,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """Return the id in this `slot` of each place's context. The slots below 0 fill up its first block."""
    ids = ids_at(stored, stride, num_stored, drafted, length, places - WIDTH + slot)
    ids = tl.where(slot < 0, -1, tl.where(slot < WIDTH - widths, _LEFT_OUT, ids))
    of_next = tl.load(next_context + slot, mask=(places == length) & (slot >= 0), other=-1)
    return tl.where(places == length, of_next, ids).to(tl.uint32)


@triton.jit(
    do_not_specialize=["seeds", "num_ends", *_with_stride_names("ratios", "are_greedy", "weights", "end_tokens")]
)
def _steer(
    logits: tl.tensor,
    row_stride: int,
    stride: int,
    size: int,
    block_tops: tl.tensor,
    tops_row_stride: int,
    tops_stride: int,
    num_blocks: int,
    seeds: tl.tensor,
    ratios: tl.tensor,
    ratios_stride: int,
    are_greedy: tl.tensor,
    are_greedy_stride: int,
    weights: tl.tensor,
    weights_stride: int,
    end_tokens: tl.tensor,
    end_tokens_stride: int,
    num_ends: int,
    chosen: tl.tensor,
    row_tops: tl.tensor,
    INVERSE: tl.constexpr,
    BLOCK: tl.constexpr,
    BLOCKS: tl.constexpr,
) -> None:
    row, lanes, numbers = tl.program_id(0).to(tl.int64), tl.arange(0, _CANDIDATES), tl.arange(0, BLOCKS).to(tl.int64)
    ratio, weight = tl.load(ratios + row * ratios_stride), tl.load(weights + row * weights_stride)
    is_greedy = tl.load(are_greedy + row * are_greedy_stride) != 0
    if is_greedy | (weight > 0):
        count = tl.where(weight > 0, _CANDIDATES, 1)
        places = block_tops + row * tops_row_stride + numbers * tops_stride
        of_blocks = rank_of(tl.load(places, mask=numbers < num_blocks, other=-INFINITY), numbers ^ _LAST_ID)
        # The n likeliest tokens lie in the n blocks with the highest tops.
        in_blocks = _index_of(_highest(of_blocks, count))[:, None] * BLOCK + tl.arange(0, BLOCK)[None, :]
        values = loaded(logits + row * row_stride, stride, in_blocks, in_blocks < size, tl.full([], 1.0, tl.float32))
        ranks = _highest(tl.where(in_blocks < size, rank_of(values, in_blocks ^ _LAST_ID), _TAKEN), count)
        tokens, likeliest = _index_of(ranks), tl.where(ranks == _TAKEN, -INFINITY, logit_of(ranks)).to(tl.float64)
        top, best = tl.max(likeliest, 0), _index_of(tl.max(ranks, 0))
        asked = tl.where(is_greedy, best, tl.load(chosen + row))

        is_open = tl.sum((likeliest >= top + exactly(_LOG_OPEN_SHARE)).to(tl.int32), 0) >= _OPEN_TOKENS
        if is_open & is_finite(top):
            may_enter, end = likeliest >= top + tl.log(ratio), tl.zeros([], tl.int32)
            while end < num_ends:
                end_token = tl.load(end_tokens + row * end_tokens_stride + end).to(tl.int64)
                may_enter = may_enter & (tokens != end_token) & (asked != end_token)
                end += 1
            seed, step_word = tl.load(seeds + 2 * row), tl.load(seeds + 2 * row + 1)
            gains = weight * _evidence(seed, step_word, tokens, INVERSE) - (top - likeliest)
            gains = tl.where(may_enter, gains, -INFINITY)
            highest = tl.max(gains, 0)
            winner = tl.sum(tl.where(lanes == tl.min(tl.where(gains == highest, lanes, _CANDIDATES), 0), tokens, 0), 0)
            to_beat = tl.max(weight * _evidence(seed, step_word, asked + 0 * tokens, INVERSE), 0)
            asked = tl.where(highest > to_beat, winner, asked)
        tl.debug_barrier()  # Every thread has read the token that one of them now replaces.
        tl.store(chosen + row, asked)
        tl.store(row_tops + row, top)


@triton.jit
def _highest(ranks: tl.tensor, count: tl.tensor) -> tl.tensor:
    """Return the `count` highest of these different `ranks`, in order. The other lanes hold `_TAKEN`."""
    lanes, found = tl.arange(0, _CANDIDATES), tl.full([_CANDIDATES], _TAKEN, tl.int64)
    lane = tl.zeros([], tl.int32)
    while lane < count:
        highest = tl.max(ranks)
        found, ranks = tl.where(lanes == lane, highest, found), tl.where(ranks == highest, _TAKEN, ranks)
        lane += 1
    return found


@triton.jit
def _index_of(rank: tl.tensor) -> tl.tensor:
    """Ranks here count ids downwards, so that the lower of two equal ones is higher. `_TAKEN` gives one too large."""
    return (rank & _LAST_ID) ^ _LAST_ID

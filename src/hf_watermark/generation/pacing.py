"""Pacing: how a cold answer is steered, so that it is found by its 200th token and changes no more than that needs.

A step first takes the token that the request *asked* for. Where many words will do, it may put in the near-tie with the
largest log P + λ E instead, where E is the scheme's `evidence`. The weight λ grows as the answer falls behind.

Nothing is remembered between steps: the evidence so far is worked out from the answer's last ids, as a detector would.
So drafts, beams and preempted requests need no state, and every stretch of a long answer has its own schedule.
`kernels/pacing.py` repeats these formulas, and `benchmarks/quality/cold.py` measures what the numbers give.
"""

import math
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.detection.positions import PositionFinder
from hf_watermark.formats import FORMATS
from hf_watermark.generation import numpy_step
from hf_watermark.generation.batch import NUM_PLAN_SETTINGS, Batch, Plan, Steering, fresh_seeds
from hf_watermark.schemes.base import Noise, Scheme
from hf_watermark.settings import WatermarkOptions

if TYPE_CHECKING:
    from hf_watermark.generation.mark import Mark

# Each stretch of this many tokens is to reach the goal, which is 4.6 standard deviations of unmarked text's evidence.
STRETCH, GOAL = 200, 65.0
# A stretch inside an answer has these first tokens for free. Without them, no answer would ever be ahead.
SLACK = 32
# What is due of a stretch once its next token is written, by the number of its tokens so far.
_COUNTS = np.arange(STRETCH + 1)
_DUE = GOAL * (_COUNTS + 1 - SLACK) / (STRETCH - SLACK)
# λ is the first weight on schedule. It grows by the second for each unit of evidence that is missing, up to the third.
WEIGHT_ON_SCHEDULE, WEIGHT_PER_SHORTFALL, LARGEST_WEIGHT = 0.6, 0.06, 4.0
# After a repeated context the noise is random, so steering gains no evidence there. But it leads an answer out of a
# loop, in which it could never gain any, so it is done from this weight on.
LOOP_WEIGHT = 2.0
# Near-ties are looked for among this many of the likeliest tokens. Of equal logits, the lower id comes first.
NUM_CANDIDATES = 16
# A step is *open* if this many tokens have at least this share of the best one's probability. Where the model is
# writing a number, a name in code or a piece of syntax, fewer do. There are only ten digits.
OPEN_TOKENS, OPEN_SHARE = 12, 1e-4
# Servers keep room for this many in each request.
MOST_END_TOKENS = 32
_NO_TOKEN = -1
_OUT_OF_REACH, _MARGIN = 1e9, 1e-3
# A cold request leaves so little choice that the usual variety would give most of its samples the same text.
_VARIETY = 0.5


def plan_of(
    options: WatermarkOptions,
    near_ties: float,
    *,
    is_greedy: bool,
    answer_start: int | Tensor,
    max_new_tokens: int | None,
    end_tokens: Collection[int],
) -> Plan:
    """Return the plan of one cold request, or of a call whose rows all have its settings."""
    deadline = STRETCH if max_new_tokens is None else min(max_new_tokens, STRETCH)
    variety = _VARIETY if options.effective_variety and not is_greedy else 0.0
    ends = torch.tensor([[*end_tokens] or [_NO_TOKEN]], dtype=torch.float64, device="cpu")
    return Plan(near_ties, is_greedy, answer_start, options.grace_tokens, deadline, variety, ends)


def plan_as_numbers(plan: Plan | None) -> list[float]:
    """Return one request's row in a table that `Plan.of_columns` reads. None stands for a warm request.

    Raises:
        ValueError: if it has too many end tokens.
    """
    if plan is None:
        return [0.0] * NUM_PLAN_SETTINGS + [_NO_TOKEN] * MOST_END_TOKENS
    end_tokens = plan.end_tokens[0].tolist()
    check_end_tokens(end_tokens)
    return [*map(float, plan.settings), *end_tokens, *[_NO_TOKEN] * (MOST_END_TOKENS - len(end_tokens))]


def check_end_tokens(end_tokens: Collection[float]) -> None:
    if len(end_tokens) > MOST_END_TOKENS:
        raise ValueError(f"A cold request may have at most {MOST_END_TOKENS} end tokens, and has {len(end_tokens)}.")


def steering_weights(mark: "Mark", batch: Batch, plan: Plan, contexts: Tensor, rows: Array) -> Array:
    """Return λ `(rows, 1)` for these `rows` of a batch whose next tokens have the `contexts` `(all rows, width)`."""
    near_ties, _, answer_start, grace, deadline, variety = (_of_rows(value, rows) for value in plan.settings)
    ids, written = _of_rows(batch.last_ids(STRETCH), rows), _of_rows(batch.lengths, rows) - answer_start
    if not np.any(is_steered := (written >= grace) & (near_ties > 0)):
        return np.zeros((len(rows), 1))

    # Column m holds the evidence of the answer's last m tokens.
    evidence = _evidence_of(
        mark if len(mark.keys) == 1 else mark.with_keys(mark.keys[row] for row in rows), ids, written
    )
    found = np.zeros((len(rows), evidence.shape[1] + 1))
    evidence[:, ::-1].cumsum(1, out=found[:, 1:])
    of_stretches = _DUE[np.minimum(_COUNTS[: found.shape[1]], np.maximum(written, 0)).astype(np.intp)] - found
    # A shorter text is found with less evidence.
    due = GOAL * (deadline / STRETCH) ** 0.5 * (written + 1 - grace) / np.maximum(deadline - grace, 1)
    of_answer = np.where(written < deadline, due - found[:, -1:], -np.inf)
    shortfall = np.maximum(of_stretches.max(1, keepdims=True), of_answer)
    weights = np.minimum(np.maximum(WEIGHT_ON_SCHEDULE + WEIGHT_PER_SHORTFALL * shortfall, 0), LARGEST_WEIGHT)

    is_keyed = (_of_rows(contexts, rows)[:, -1:] == ids[:, -1:]).any(1, keepdims=True)
    weights *= is_steered & (is_keyed | (weights >= LOOP_WEIGHT))
    if np.any(variety):  # Steering by the key alone would take the samples of one request to the same text.
        weights *= 1 + variety * (numpy_step.step_draws(_of_rows(fresh_seeds(batch), rows)) - 0.5)
    return np.asarray(weights)


def _of_rows(value: float | Tensor, rows: Array) -> Any:
    """Return one number for all rows as it is, and of any tensor `(all rows or 1, n)` the `rows` in NumPy."""
    if not isinstance(value, Tensor):
        return value
    on_host = value.cpu().numpy()
    return on_host[rows] if len(on_host) > 1 else on_host


def _evidence_of(mark: "Mark", ids: Array, written: int | Array) -> Array:
    """Return the evidence `(rows, n)` of the last `written` of the `ids`, read as a text of their own, and else 0."""
    steps_back = np.arange(ids.shape[1], 0, -1)
    if np.ndim(written):
        tokens, mask = torch.from_numpy(ids), torch.from_numpy(np.broadcast_to(steps_back <= written, ids.shape).copy())
    else:
        tokens, mask = torch.from_numpy(ids[:, steps_back <= written]), None
    positions = _finder_of(mark.options)(tokens, mask)
    noise = numpy_step.HostNoise(mark.key, mark.seeds(positions.contexts).numpy())
    by_seed = mark.scheme.evidence(mark.scheme.pivot(tokens[..., None], noise)).numpy()
    # Of two candidate seeds, each counts by its chance.
    chance = mark.key.second_seed_chance(mark.options) or 0.0
    evidence = (by_seed[..., 0] * (1 - chance) + by_seed[..., -1] * chance) / math.hypot(1 - chance, chance)
    return np.asarray(evidence * positions.scored.numpy())


@lru_cache(maxsize=64)
def _finder_of(options: WatermarkOptions) -> PositionFinder:
    return PositionFinder(options, FORMATS[options.format], None, None)


# The next four work alike on tensors and on NumPy arrays. Candidates `(rows, n)` come best first, with float64 logits.


def is_open(logits: Any) -> Any:
    """Say `(rows, 1)` whether many words will do."""
    return (logits >= logits[:, :1] + math.log(OPEN_SHARE)).sum(1)[:, None] >= OPEN_TOKENS


def is_near_tie(logits: Any, near_ties: Any) -> Any:
    return logits >= logits[:, :1] + (near_ties.log() if isinstance(near_ties, Tensor) else np.log(near_ties))


def is_end(tokens: Any, end_tokens: Any) -> Any:
    return (tokens[:, :, None] == end_tokens[:, None]).any(-1)


def _costs(tokens: Any, logits: Any, near_ties: Any, end_tokens: Any) -> Any:
    """Column 0 has the token asked for, with the best one's logit. So it costs nothing, and wins a draw."""
    ends = is_end(tokens, end_tokens)
    is_barred = ends | ends[:, :1] | ~is_near_tie(logits, near_ties) | ~is_open(logits[:, 1:])
    is_barred[:, 0] = False
    return logits[:, :1] - logits + _OUT_OF_REACH * is_barred


def steered(scheme: Scheme, noise: Noise, steering: Steering, asked: Tensor | None, logits: Tensor) -> Tensor:
    """Return the tokens `(rows,)`: those `asked` for, or better ones by the `logits` `(rows, vocabulary)`.

    A greedy row's token need not be given. No shape depends on data here, so an accelerator is not stalled.
    """
    (plan, weights), (values, candidates) = steering, logits.sort(descending=True, stable=True)
    values, candidates = values[:, :NUM_CANDIDATES].double(), candidates[:, :NUM_CANDIDATES]
    first = candidates[:, :1] if asked is None else asked[:, None]
    if isinstance(plan.is_greedy, Tensor):
        first = first.where(plan.is_greedy == 0, candidates[:, :1])
    tokens = torch.cat([first, candidates], dim=1)
    costs = _costs(tokens, torch.cat([values[:, :1], values], dim=1), plan.near_ties, plan.end_tokens)
    gains = weights * scheme.evidence(scheme.pivot(tokens, noise)) - costs
    return tokens.gather(1, gains.argmax(1, keepdim=True))[:, 0]


def candidates_in_row(logits: Array, top: float, near_ties: float, asked: int) -> Array | None:
    """Return a row's candidates on the CPU, or None if it is plain that none can replace the token `asked` for."""
    # A little more, so that no rounding loses a token.
    lowest = top + math.log(min(near_ties, OPEN_SHARE)) - _MARGIN
    tokens = numpy_step.likeliest_in_row(logits, top, NUM_CANDIDATES, lowest)
    if len(tokens) < OPEN_TOKENS or (tokens[0] == asked and logits[tokens[1]] < top + math.log(near_ties) - _MARGIN):
        return None
    return tokens


def steer_on_cpu(
    scheme: Scheme,
    noise: numpy_step.HostNoise,
    plan: Plan,
    weights_of: Callable[[Array], Array],
    asked: Array,
    candidates: dict[int, tuple[Array, Array]],
) -> None:
    """`steered` in place, for the rows that have `candidates` with their logits.

    Working a row's weight out costs most, so that is done only where some weight would change its token.
    """
    rows, shape = np.array(list(candidates)), (len(candidates), 1 + NUM_CANDIDATES)
    tokens, logits = np.zeros(shape, np.int64), np.full(shape, -np.inf)
    for number, (own, values) in enumerate(candidates.values()):
        tokens[number, 1 : 1 + len(own)], logits[number, 1 : 1 + len(own)] = own, values
    tokens[:, 0], logits[:, 0] = asked[rows], logits[:, 1]
    costs = _costs(tokens, logits, _of_rows(plan.near_ties, rows), _of_rows(plan.end_tokens, rows))
    pivots = scheme.pivot(torch.from_numpy(tokens), noise._replace(seeds=noise.seeds[rows]))
    evidence = scheme.evidence(pivots).numpy()
    # The variety raises a weight by less than half.
    (undecided,) = (1.5 * LARGEST_WEIGHT * evidence - costs).argmax(1).nonzero()
    if len(undecided):
        gains = weights_of(rows[undecided]) * evidence[undecided] - costs[undecided]
        asked[rows[undecided]] = tokens[undecided, gains.argmax(1)]

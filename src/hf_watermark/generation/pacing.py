"""Pacing: how a cold answer is steered, so that it is found by its 200th token and changes no more than that needs.

A step first takes the token that the request *asked* for. Where many words will do, it may put in the near-tie with the
largest log P + λ E instead, where E is the scheme's `evidence`. The weight λ grows as the answer falls behind.

Nothing is remembered between steps: the evidence so far is worked out from the answer's last ids, as a detector would.
So drafts, beams and preempted requests need no state, and every stretch of a long answer has its own schedule.
`kernels/pacing.py` repeats these formulas, and `benchmarks/quality/cold.py` measures what the numbers give.
"""

import math
from collections.abc import Collection
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hf_watermark.detection.positions import PositionFinder
from hf_watermark.generation.batch import NUM_PLAN_SETTINGS, Batch, Plan, Steering, fresh_seeds, step_draws
from hf_watermark.schemes.base import Noise, Scheme
from hf_watermark.settings import WatermarkOptions

if TYPE_CHECKING:
    from hf_watermark.generation.mark import Mark

# Each stretch of this many tokens is to reach the goal, which is 4.6 standard deviations of unmarked text's evidence.
STRETCH, GOAL = 200, 65.0
# A stretch inside an answer has these first tokens for free. Without them, no answer would ever be ahead.
SLACK = 32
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


def steering_weights(mark: "Mark", batch: Batch, plan: Plan, contexts: Tensor) -> Tensor:
    """Return each row's λ `(rows, 1)` on the CPU, where its next token has the context `contexts` `(rows, width)`."""
    ids, contexts, cpu = batch.last_ids(STRETCH).cpu(), contexts.cpu(), torch.device("cpu")
    lengths = batch.lengths if isinstance(batch.lengths, int) else batch.lengths.cpu()
    near_ties, _, answer_start, grace, deadline, variety = (
        torch.as_tensor(value, device=cpu) for value in plan.settings
    )
    written, counts = lengths - answer_start, torch.arange(ids.shape[1] + 1, dtype=torch.float64, device=cpu)

    # Column m holds the evidence of the answer's last m tokens.
    found = torch.nn.functional.pad(_evidence_of(mark, ids, written).flip(1).cumsum(1), (1, 0))
    of_stretches = (GOAL * (counts + 1 - SLACK) / (STRETCH - SLACK) - found).masked_fill(counts > written, -math.inf)
    # A shorter text is found with less evidence.
    due = GOAL * (deadline.double() / STRETCH).sqrt() * (written + 1 - grace) / (deadline - grace).clamp_min(1)
    of_answer = (due - found[:, -1:]).masked_fill(written >= deadline, -math.inf)
    shortfall = torch.maximum(of_stretches.amax(1, keepdim=True), of_answer)
    weights = (WEIGHT_ON_SCHEDULE + WEIGHT_PER_SHORTFALL * shortfall).clamp(0, LARGEST_WEIGHT)

    # Steering by the key alone would take the samples of one request to the same text.
    jitter = 1 + variety * (step_draws(fresh_seeds(batch).cpu())[:, None] - 0.5)
    is_keyed = (contexts[:, -1:] == ids[:, -1:]).any(1, keepdim=True)
    return weights * ((is_keyed | (weights >= LOOP_WEIGHT)) & (written >= grace) & (near_ties > 0)) * jitter


def _evidence_of(mark: "Mark", ids: Tensor, written: Tensor) -> Tensor:
    """Return the evidence `(rows, n)` of the last `written` of the `ids`, read as a text of their own, and else 0."""
    in_answer = (torch.arange(ids.shape[1], 0, -1, device="cpu") <= written).expand_as(ids)
    positions = PositionFinder(mark.options, type(mark.key), None, None)(ids, in_answer)
    evidence = mark.scheme.evidence(mark.pivots(ids, positions.contexts))
    if (chance := mark.key.second_seed_chance(mark.options)) is not None:
        evidence = (evidence[..., 0] * (1 - chance) + evidence[..., 1] * chance) / math.hypot(1 - chance, chance)
    return evidence * positions.scored


def likeliest(logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's candidates `(rows, n)`, best first, and their logits in float64."""
    values, tokens = logits.sort(descending=True, stable=True)
    return tokens[:, :NUM_CANDIDATES], values[:, :NUM_CANDIDATES].double()


def is_open(logits: Tensor) -> Tensor:
    """Say `(rows, 1)` whether many words will do, from the likeliest `logits` `(rows, n)`, best first."""
    return (logits >= logits[:, :1] + math.log(OPEN_SHARE)).sum(1, keepdim=True) >= OPEN_TOKENS


def is_near_tie(logits: Tensor, near_ties: float | Tensor) -> Tensor:
    return logits >= logits[:, :1] + (near_ties.log() if isinstance(near_ties, Tensor) else math.log(near_ties))


def is_end(tokens: Tensor, end_tokens: Tensor) -> Tensor:
    return (tokens[:, :, None] == end_tokens[:, None]).any(-1)


def steered(
    scheme: Scheme, noise: Noise, steering: Steering, asked: Tensor, candidates: Tensor, logits: Tensor
) -> Tensor:
    """Return the tokens `(rows,)`: those `asked` for, or better ones among the `candidates` `(rows, n)`.

    Those come best first, with their float64 `logits`. The token asked for costs nothing, and wins a draw.
    """
    (plan, weights), tokens = steering, torch.cat([asked[:, None], candidates], dim=1)
    ends = is_end(tokens, plan.end_tokens)
    may_enter = is_near_tie(logits, plan.near_ties) & is_open(logits) & ~ends[:, 1:] & ~ends[:, :1]
    costs = torch.nn.functional.pad((logits[:, :1] - logits).where(may_enter, math.inf), (1, 0))
    gains = weights * scheme.evidence(scheme.pivot(tokens, noise)) - costs
    return tokens.gather(1, gains.argmax(1, keepdim=True))[:, 0]

"""Pacing for one row, in plain Python and with its own copy of the numbers in `docs/cold.md`."""

import math

import torch
from hypothesis import strategies as st

from hf_watermark import GumbelMaxSampler, InverseTransformSampler, Watermark
from hf_watermark.generation import pacing
from hf_watermark.generation.batch import Plan, TableBatch, TableRows, step_draws
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import choose_tokens, find_contexts
from hf_watermark.generation.truncation import Truncation
from tests.helpers import KEY


def evidence(scheme, pivot):
    if scheme == "gumbel":
        return min(-math.log(1 - pivot), 6) - (1 - math.exp(-6))
    return (1 / 3 - (1 - (1 - pivot) ** 2) ** 2) / math.sqrt(4 / 45)


def evidence_of_text(scheme, width, ids):
    """Each token's, where its context lies in the text and is new in it."""
    sampler = {"gumbel": GumbelMaxSampler, "inverse": InverseTransformSampler}[scheme](KEY, context_width=width)
    longest, seen, found = 4 if width == "adaptive" else width, set(), []
    for place, token in enumerate(ids):
        context = tuple(ids[max(place - longest, 0) : place])
        is_scored = len(context) == longest and context not in seen
        seen.add(context)
        pivot = float(sampler.pivot(torch.tensor(token), torch.tensor(ids[:place]))) if is_scored else None
        found.append(evidence(scheme, pivot) if is_scored else 0.0)
    return found


def weight(scheme, width, answer, grace, deadline, *, is_keyed=True):
    found = evidence_of_text(scheme, width, answer[-200:])
    shortfalls = [65 * (count + 1 - 32) / 168 - sum(found[len(found) - count :]) for count in range(len(found) + 1)]
    if len(answer) < deadline:
        due = 65 * math.sqrt(deadline / 200) * (len(answer) + 1 - grace) / max(deadline - grace, 1)
        shortfalls.append(due - sum(found))
    value = min(max(0.6 + 0.06 * max(shortfalls), 0), 4)
    return value if len(answer) >= grace and (is_keyed or value >= 2) else 0.0


def steered(logits, asked, value, near_ties, end_tokens, evidence_of):
    """`evidence_of` gives a token's evidence in this step."""
    ranked = sorted(range(len(logits)), key=lambda token: -logits[token])[:16]
    gaps = {token: logits[ranked[0]] - logits[token] for token in ranked}
    if asked in end_tokens or sum(gap <= math.log(10_000) for gap in gaps.values()) < 12:
        return asked
    ties = [token for token in ranked if gaps[token] <= -math.log(near_ties) and token not in end_tokens]
    return max([asked, *ties], key=lambda token: value * evidence_of(token) - (0 if token == asked else gaps[token]))


# A request: the length of its answer, how many different ids that has, its grace and limit, and how it is sampled.
REQUEST = st.tuples(
    st.sampled_from([0, 3, 9, 40, 199, 230]),
    st.sampled_from([2, 7, 5000]),
    st.sampled_from([0, 8, 32]),
    st.sampled_from([None, 1, 10, 100]),
    st.sampled_from(["greedy", "greedy", "cool", "warm"]),
)
STEPS = {
    "scheme": st.sampled_from(["gumbel", "inverse"]),
    "width": st.sampled_from([4, "adaptive", 1, 6]),
    "requests": st.lists(REQUEST, min_size=1, max_size=3),
    "size": st.sampled_from([5, 13, 300, 5000]),
    "spread": st.sampled_from([0, 0.3, 2, 8]),
    "dtype": st.sampled_from([torch.float32, torch.bfloat16]),
    "seed": st.integers(0, 1000),
}


class Step:
    """One step of several requests in a table, with the tokens and weights that it must give."""

    def __init__(self, scheme, width, requests, size, spread, dtype, seed):
        torch.manual_seed(seed)
        self.mark = mark = mark_of(Watermark(KEY, scheme, width, warmup_tokens=2))
        self.logits, self.truncation = (spread * torch.randn(len(requests), size)).to(dtype), Truncation(0.4, 20)
        self.table = torch.stack([torch.randint(kinds, (240,)) * (5000 // kinds) for _, kinds, *_ in requests]).int()
        self.lengths, self.numbers = torch.tensor([5 + length for length, *_ in requests]), []
        warm = find_contexts(mark, self.batch())
        varieties = torch.tensor([[0.5 if kind == "cool" else 0.04] for *_, kind in requests], dtype=torch.float64)
        asked = choose_tokens(
            mark.options, self.logits, warm._replace(variety=varieties), self.truncation
        ).tokens.tolist()

        self.tokens, self.weights = [], []
        for row, (length, _, grace, room, kind) in enumerate(requests):
            logits, ids = self.logits[row].tolist(), self.table[row, : 5 + length].tolist()
            best, deadline = logits.index(max(logits)), 200 if room is None else min(length + room, 200)
            ends = [self.logits[row].argsort(descending=True)[seed % 4].item(), 3]
            plan = Plan(0.05, kind == "greedy", 5, grace, deadline, 0.5 * (kind == "cool"), torch.tensor([ends]))
            self.numbers.append(pacing.plan_as_numbers(None if kind == "warm" else plan))
            is_keyed = bool(warm.ids[row, -1] == ids[-1])
            value = 0.0 if kind == "warm" else weight(scheme, width, ids[5:], grace, deadline, is_keyed=is_keyed)
            if kind == "cool":
                value *= 0.75 + 0.5 * float(step_draws(warm.fresh)[row])

            def evidence_of(token, context=warm.ids[row]):
                return evidence(scheme, float(mark.pivots(torch.tensor(token), context)))

            self.tokens.append(
                steered(logits, best if kind == "greedy" else asked[row], value, 0.05, ends, evidence_of)
            )
            self.weights.append(value)

    def batch(self, device="cpu"):
        slots, lengths = torch.arange(len(self.table), device=device), self.lengths.to(device)
        plan = Plan.of_columns(torch.tensor(self.numbers, dtype=torch.float64, device=device)) if self.numbers else None
        rows = TableRows(slots, slots, lengths - 1, slots * 0 - 1)
        return TableBatch(self.table.to(device), slots * 0 + 5, slots, rows, 2, 0.04, plan)

    def check(self, device="cpu"):
        contexts, logits = find_contexts(self.mark, self.batch(device)), self.logits.to(device)
        assert torch.allclose(contexts.hashed().steering.weights.cpu()[:, 0], torch.tensor(self.weights).double())
        choice = choose_tokens(self.mark.options, logits, contexts, self.truncation)
        assert choice.tokens.tolist() == self.tokens and choice.top.isfinite().all()

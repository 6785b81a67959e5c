"""Paces beam search. After the grace, beams are ranked by their log-probability plus the bonuses of their open steps.

transformers never sees the bonus. We rank the candidates, and forbid all but the best. Those keep their own scores, so
the scores that it returns, and its comparison of finished texts of different lengths, are the model's own.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hf_watermark._util.tensors import to_device, with_float64
from hf_watermark.generation import pacing
from hf_watermark.generation.batch import Plan
from hf_watermark.generation.choice_log import ANY_TOKEN
from hf_watermark.generation.chooser import Chooser, RowGroup, RowMarks
from hf_watermark.generation.mark import Mark
from hf_watermark.generation.step import check_maxima

# Where too few texts lie within the near-ties, a token outside them costs this much, which no bonus makes up for.
_OUTSIDE_TIES = 1e4


class _Step(NamedTuple):
    """What the beams with these `ids` `(rows, length)` were offered.

    Attributes:
        scores: `(rows, vocabulary)`, as transformers got them.
        sums: `(rows, 1)`, those of the beams' scores before this step.
        bonuses: `(rows, n)`, the sums of all bonuses up to and with each of the `candidates`.
    """

    ids: Tensor
    scores: Tensor
    sums: Tensor
    candidates: Tensor
    bonuses: Tensor


class BeamChooser(Chooser):
    """Takes the arguments of `Chooser`, with the call's generation `config` in place of the number of samples."""

    def __init__(
        self, marks: Mark | RowMarks, prompt_length: int, padding: Tensor | None, config: Any, **options: Any
    ) -> None:
        super().__init__(marks, prompt_length, padding, config.num_beams, **options)
        self._num_beams, self._start = config.num_beams, prompt_length
        self._penalty = _OUTSIDE_TIES if (config.num_return_sequences or 1) > 1 else math.inf
        self._last: _Step | None = None

    def choose_all(self, groups: list[RowGroup], ids: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tokens `(rows, n)` that each beam may go on with, and scores that forbid all others."""
        if not groups:
            return ids.new_full((len(ids), 1), ANY_TOKEN), scores
        top_scores, tokens = scores.topk(min(max(pacing.NUM_CANDIDATES, 2 * self._num_beams), scores.shape[1]))
        # A beam that allows no token just ends. Beam search waits for its device in every step anyway.
        check_maxima(top_scores[:, 0].clamp_min(0).float().cpu().numpy())
        log_probabilities, candidates = with_float64(top_scores).double(), with_float64(tokens)
        ids, asked = ids.to(candidates.device), scores.clone()
        sums, earlier_bonuses = self._sums_of(ids)

        bonuses = earlier_bonuses.expand_as(candidates).clone()
        is_paced, is_end = torch.zeros_like(sums, dtype=torch.bool), torch.zeros_like(candidates, dtype=torch.bool)
        for group in groups:
            rows = group.rows if isinstance(group.rows, slice) else to_device(group.rows, ids.device)
            plan = self.plan_for(group.mark.options, ids.device)
            if plan is not None and ids.shape[1] - self._start >= plan.grace_tokens:
                bonuses[rows] += self._bonuses(
                    group, plan, len(ids), ids[rows], candidates[rows], log_probabilities[rows]
                )
                is_paced[rows], is_end[rows] = True, pacing.is_end(candidates[rows], plan.end_tokens)
            elif (narrowed := self.narrowed(plan, ids[rows], scores[rows])) is not None:
                asked[rows] = narrowed

        # Whether a text ends is left to the model's own scores.
        plain = sums + log_probabilities
        goes_on = self._is_among_best((plain + bonuses).masked_fill(is_end, -torch.inf))
        is_kept = (goes_on | (is_end & self._is_among_best(plain))).to(scores.device)
        forced = torch.full_like(scores, -torch.inf).scatter_(1, tokens, top_scores.masked_fill(~is_kept, -torch.inf))
        is_paced = is_paced.to(scores.device)
        self._last = _Step(ids.clone(), torch.where(is_paced, forced, asked), sums, candidates, bonuses)
        return tokens.masked_fill(~is_kept, -1).masked_fill_(~is_paced, ANY_TOKEN), self._last.scores.clone()

    def _bonuses(
        self, group: RowGroup, plan: Plan, batch_size: int, ids: Tensor, tokens: Tensor, scores: Tensor
    ) -> Tensor:
        """Return what to add to the `scores` `(rows, n)` of the `tokens`, which come likeliest first."""
        mark, contexts = group.mark, self.contexts_of(group, batch_size, ids)
        # No token is sampled here, so the bonus needs no more variety than a warm step has.
        contexts = contexts._replace(variety=0.0 if plan.is_greedy else mark.options.effective_variety)
        seeds, weights = contexts.seeds().to(tokens.device), contexts.weights().to(tokens.device)
        evidence = mark.scheme.evidence(mark.scheme.pivot(tokens, seeds.noise(mark.scheme, mark.key)))
        bonuses: Tensor = evidence * weights * pacing.is_open(scores)
        return bonuses.where(pacing.is_near_tie(scores, plan.near_ties), -self._penalty)

    def _sums_of(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Return each beam's sums `(rows, 1)` of scores and of bonuses.

        transformers reorders beams, so they are known by their ids.
        """
        by_prompt, last = ids.unflatten(0, (-1, self._num_beams)), self._last
        sums = bonuses = torch.zeros(len(ids), 1, dtype=torch.float64, device=ids.device)
        if last is not None:
            is_parent = (by_prompt[:, :, None, :-1] == last.ids.unflatten(0, (-1, 1, self._num_beams))).all(-1)
            first_rows = torch.arange(0, len(ids), self._num_beams, device=ids.device)[:, None]
            parents, tokens = (first_rows + is_parent.byte().argmax(-1)).flatten(), ids[:, -1:]
            of_tokens = last.scores[parents.to(last.scores.device), tokens[:, 0].to(last.scores.device)]
            sums = last.sums[parents] + of_tokens.to(ids.device)[:, None]
            # In the grace there are no bonuses, and a token need not be among the candidates.
            bonuses = last.bonuses[parents].where(last.candidates[parents] == tokens, 0.0).sum(1, keepdim=True)
        # All beams start as copies of the first, and transformers goes on from that one alone.
        is_copy = (by_prompt[:, :, None] == by_prompt[:, None]).all(-1).tril(-1).any(-1).view(-1, 1)
        return sums.masked_fill(is_copy, -torch.inf), bonuses

    def _is_among_best(self, totals: Tensor) -> Tensor:
        """Say which candidates `(rows, n)` beam search would keep for their prompt, by these `totals`."""
        of_prompts = totals.view(-1, self._num_beams * totals.shape[1])
        best = of_prompts.topk(self._num_beams).indices
        is_best = torch.zeros_like(of_prompts, dtype=torch.bool).scatter_(1, best, True)
        return is_best.view_as(totals) & (totals > -torch.inf)

"""Marks beam search. Beams are ranked by their log-probability plus a keyed bonus for each token, among near-ties.

transformers never sees the bonus. We rank the candidates, and forbid all but the best. Those keep their own scores, so
the scores that it returns, and its comparison of finished texts of different lengths, are the model's own.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hf_watermark._util.tensors import to_device, with_float64
from hf_watermark.generation.choice_log import ANY_TOKEN
from hf_watermark.generation.chooser import Chooser, RowGroup, RowMarks
from hf_watermark.generation.mark import Mark
from hf_watermark.generation.step import check_maxima

# A token's evidence is −log of its pivot's null tail, and at most this. The bonus is its centred evidence times the
# weight, which was chosen with benchmarks/quality/cold.py.
_MOST_EVIDENCE = 6.0
BONUS_WEIGHT = 0.5
# The ties of a beam are looked for among this many of its likeliest tokens, or more where there are many beams.
_NUM_CANDIDATES = 32
# Where too few texts lie within the near-ties, a token outside them costs this much, which no bonus makes up for.
_OUTSIDE_TIES = 1e4


class _Step(NamedTuple):
    """The beams' `ids` `(prompts, beams, length)`, and their candidates `(prompts, beams, n)`.

    Attributes:
        totals: the sum of log-probabilities and bonuses up to each of the `tokens`; −∞ for one that goes no further.
    """

    ids: Tensor
    tokens: Tensor
    totals: Tensor


class BeamChooser(Chooser):
    """Takes the arguments of `Chooser`, with the call's generation `config` in place of the number of samples."""

    def __init__(
        self, marks: Mark | RowMarks, prompt_length: int, padding: Tensor | None, config: Any, **options: Any
    ) -> None:
        super().__init__(marks, prompt_length, padding, config.num_beams, **options)
        self._num_beams, self._is_greedy = config.num_beams, not config.do_sample
        self._penalty = _OUTSIDE_TIES if (config.num_return_sequences or 1) > 1 else math.inf
        self._end_tokens = torch.as_tensor([] if config.eos_token_id is None else config.eos_token_id, device="cpu")
        self._last: _Step | None = None

    def choose_all(self, groups: list[RowGroup], ids: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tokens `(rows, n)` that each beam may go on with, and scores that forbid all others."""
        if not groups:
            return ids.new_full((len(ids), 1), ANY_TOKEN), scores
        top_scores, tokens = scores.topk(min(max(_NUM_CANDIDATES, 2 * self._num_beams), scores.shape[1]))
        # A beam that allows no token just ends. Beam search waits for its device in every step anyway.
        check_maxima(top_scores[:, 0].clamp_min(0).float().cpu().numpy())
        log_probabilities, candidates = with_float64(top_scores).double(), with_float64(tokens)
        ids = ids.to(candidates.device)
        gains, is_marked = log_probabilities.clone(), torch.zeros_like(candidates[:, :1], dtype=torch.bool)
        for group in groups:
            rows = group.rows if isinstance(group.rows, slice) else to_device(group.rows, ids.device)
            gains[rows] += self._bonuses(group, len(ids), ids[rows], candidates[rows], log_probabilities[rows])
            is_marked[rows] = True

        by_prompt = (tensor.unflatten(0, (-1, self._num_beams)) for tensor in (ids, candidates, gains))
        is_kept, is_marked = self._keep_best(*by_prompt).flatten(0, 1).to(scores.device), is_marked.to(scores.device)
        forced = torch.full_like(scores, -torch.inf).scatter_(1, tokens, top_scores.masked_fill(~is_kept, -torch.inf))
        chosen = tokens.masked_fill(~is_kept, -1).masked_fill_(~is_marked, ANY_TOKEN)
        return chosen, torch.where(is_marked, forced, scores)

    def _bonuses(self, group: RowGroup, batch_size: int, ids: Tensor, tokens: Tensor, scores: Tensor) -> Tensor:
        """Return what to add to the `scores` `(rows, n)` of the `tokens`, which come likeliest first."""
        mark = group.mark
        seeds = self.contexts_of(group, batch_size, ids, is_greedy=self._is_greedy).hashed().to(tokens.device)
        pivots = mark.scheme.pivot(tokens, seeds.noise(mark.scheme, mark.key))
        evidence = mark.scheme.null_tail(pivots).log().neg().clamp_max(_MOST_EVIDENCE)
        # In unmarked text the evidence is exponential, and this is its mean after the cap.
        bonuses = BONUS_WEIGHT * (evidence - (1 - math.exp(-_MOST_EVIDENCE)))
        is_outside = scores < scores[:, :1] + math.log(mark.options.near_ties or 1)
        # A text that ended early would be finished at once, and no longer have to compete with those within the ties.
        penalties = torch.full_like(scores, self._penalty).masked_fill_(self._is_end(tokens), math.inf)
        return torch.where(is_outside, bonuses - penalties, bonuses)

    def _keep_best(self, ids: Tensor, tokens: Tensor, gains: Tensor) -> Tensor:
        """Say which candidates `(prompts, beams, n)` stay: those that beam search would keep, given the bonuses."""
        totals = self._totals_of(ids)[..., None] + gains
        is_end = self._is_end(tokens)
        goes_on = self._is_among_best(totals.masked_fill(is_end, -torch.inf))
        self._last = _Step(ids.clone(), tokens, totals.masked_fill(~goes_on, -torch.inf))
        return goes_on | (is_end & self._is_among_best(totals))

    def _totals_of(self, ids: Tensor) -> Tensor:
        """Return each beam's total `(prompts, beams)`. transformers reorders beams, so they are known by their ids."""
        is_copy = (ids[:, :, None] == ids[:, None]).all(-1).tril(-1).any(-1)
        if self._last is None:
            totals = torch.zeros_like(is_copy, dtype=torch.float64)
        else:
            is_parent = (ids[:, :, None, :-1] == self._last.ids[:, None]).all(-1, keepdim=True)
            is_origin = is_parent & (self._last.tokens[:, None] == ids[:, :, -1, None, None])
            totals = torch.where(is_origin, self._last.totals[:, None], -torch.inf).amax((2, 3))
        # All beams start as copies of the first, and transformers goes on from that one alone.
        return totals.masked_fill(is_copy, -torch.inf)

    def _is_among_best(self, totals: Tensor) -> Tensor:
        of_prompts = totals.flatten(1)
        best = of_prompts.topk(self._num_beams).indices
        is_best = torch.zeros_like(of_prompts, dtype=torch.bool).scatter_(1, best, True)
        return is_best.view_as(totals) & (totals > -torch.inf)

    def _is_end(self, tokens: Tensor) -> Tensor:
        return torch.isin(tokens, self._end_tokens.to(tokens))

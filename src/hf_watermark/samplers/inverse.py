"""The inverse-transform scheme."""

import torch
from torch import Tensor

from hf_watermark.samplers.base import Sampler, compact, pick
from hf_watermark.stats.laws import LAWS

_BUCKETS = 256


class InverseTransformSampler(Sampler):
    """Kuditipudi et al.'s inverse-transform watermark.

    Tokens are lined up by label, which is a uniform permutation. The decoder takes the first token at which the
    running sum of P passes a uniform U, and the pivot is |U − label|: it has the law 1 − (1 − r)² in unmarked
    text, and is closer to 0 in marked text.

    The arguments are those of `Watermark`.
    """

    _scheme = "inverse"
    # Beyond this, exp() is 0 in float64.
    _reach = 746.0
    _rivals, _informed_terms = 16, 1

    def _decode(self, logits: Tensor, labels: Tensor, seeds: Tensor) -> Tensor:
        weights = logits.exp()
        return _pass_in_label_order(weights, labels, self._format.uniform(seeds) * weights.sum(-1, keepdim=True))

    def _decode_wide(self, logits: Tensor, top: Tensor, seeds: Tensor) -> Tensor:
        # Sum the weights in buckets of labels, and sort only the bucket in which U falls.
        buckets = torch.empty_like(logits, dtype=torch.uint8)
        masses = top.new_zeros(len(logits), _BUCKETS)
        for block, labels in self._blocks(logits, seeds):
            bucket = labels.mul_(_BUCKETS).long()
            masses.scatter_add_(1, bucket, (logits[:, block] - top).exp_())
            buckets[:, block] = bucket
        target = self._format.uniform(seeds) * masses.sum(-1, keepdim=True)
        chosen = _first_past(masses, target)[:, None]
        before = torch.nn.functional.pad(masses.cumsum(-1), (1, 0)).gather(1, chosen)

        tokens, kept = compact(buckets.numpy() == chosen.to(torch.uint8).numpy(), logits)
        labels = self._format.labels(seeds, tokens)
        return pick(tokens, _pass_in_label_order((kept - top).exp_(), labels, target - before))

    def _pivot(self, seeds: Tensor, labels: Tensor) -> Tensor:
        return labels.sub_(self._format.uniform(seeds)).abs_()

    def _informed_pivots(self, seeds: Tensor, labels: Tensor, believed: Tensor) -> Tensor:
        # The label is only a rough guess at where the token lies in the running sum. The labels of its rivals tell
        # which of them came first, and so give a better one.
        label, own = labels[..., :1, :], believed[..., :1, :]
        ahead = (labels[..., 1:, :] < label).double() - label
        guess = (label + (believed[..., 1:, :] * ahead).sum(-2, keepdim=True) + own * (0.5 - label)).clamp(0, 1)
        distance = (self._format.uniform(seeds) - guess).abs()
        # In unmarked text U is independent of the guess, so the chance of coming this close is uniform.
        chance = (guess + distance).clamp_max(1) - (guess - distance).clamp_min(0)
        return torch.where(own > 0, LAWS[self._scheme].null_quantile(chance), distance)

    def _informed_certainties(self, believed: Tensor, true: Tensor, others: Tensor) -> Tensor:
        # The root of the guess's mean squared error in marked text over that in unmarked text.
        def error(own: Tensor | float, rivals: Tensor | float) -> Tensor:
            of_rivals = (believed[..., 1:] - rivals).square().sum(-1, keepdim=True)
            return of_rivals + ((believed[..., :1] - own).square() + own * own) / 2

        return ((error(true[..., :1], true[..., 1:]) + others) / error(1.0, 0.0)).sqrt()


def _pass_in_label_order(weights: Tensor, labels: Tensor, target: Tensor) -> Tensor:
    order = labels.argsort(dim=-1, stable=True)
    return pick(order, _first_past(weights.gather(1, order), target))


def _first_past(weights: Tensor, target: Tensor) -> Tensor:
    """Return the first column at which the running sum exceeds the target; rounding never picks a weight of 0."""
    sums = weights.cumsum(-1).masked_fill_(weights == 0, -1.0)
    passed = (sums > target) | (sums == sums.amax(-1, keepdim=True))
    return passed.to(torch.uint8).argmax(-1)

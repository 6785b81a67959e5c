"""The inverse-transform scheme."""

import torch
from torch import Tensor

from hf_watermark.samplers.base import Sampler, compact, pick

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


def _pass_in_label_order(weights: Tensor, labels: Tensor, target: Tensor) -> Tensor:
    order = labels.argsort(dim=-1, stable=True)
    return pick(order, _first_past(weights.gather(1, order), target))


def _first_past(weights: Tensor, target: Tensor) -> Tensor:
    """Return the first column at which the running sum exceeds the target; rounding never picks a weight of 0."""
    sums = weights.cumsum(-1).masked_fill_(weights == 0, -1.0)
    passed = (sums > target) | (sums == sums.amax(-1, keepdim=True))
    return passed.to(torch.uint8).argmax(-1)

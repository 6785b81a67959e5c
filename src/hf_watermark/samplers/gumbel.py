"""The Gumbel-max scheme."""

import torch
from torch import Tensor

from hf_watermark.samplers.base import Sampler

# Far more than float32 can lose in a bound.
_ROUNDING = 1e-3


class GumbelMaxSampler(Sampler):
    """Aaronson's Gumbel-max watermark.

    Every token w has a label U_w, uniform on (0, 1). The decoder takes argmax_w log(U_w) / P_w, and the pivot
    is the chosen token's label: uniform in unmarked text, and closer to 1 in marked text.

    The arguments are those of `Watermark`.
    """

    _scheme = "gumbel"
    # Labels of at most 52 bits give Gumbel noise from -3.61 to 36.74.
    _reach = 41.0
    _rivals, _informed_terms = 2, 3

    def _decode(self, logits: Tensor, labels: Tensor, seeds: Tensor) -> Tensor:
        return _perturb(logits, labels).argmax(-1)

    def _decode_wide(self, logits: Tensor, top: Tensor, seeds: Tensor) -> Tensor:
        # -log U is at least 1 - U, which bounds each perturbed logit with one cheap float32 logarithm. A token
        # whose bound is below some other token's exact value cannot win.
        bounds = (logits - top.to(logits.dtype)).float()
        for block, labels in self._blocks(logits, seeds):
            bounds[:, block].sub_(torch.sub(1, labels, out=labels).float().log_())
        leader = torch.from_numpy(bounds.numpy().argmax(-1))[:, None]
        to_beat = _perturb(logits.gather(1, leader) - top, self._format.labels(seeds, leader))
        return self._decode_among(bounds.numpy() >= (to_beat - _ROUNDING).float().numpy(), logits, top, seeds)

    def _pivot(self, seeds: Tensor, labels: Tensor) -> Tensor:
        return labels

    def _informed_pivots(self, seeds: Tensor, labels: Tensor, believed: Tensor) -> Tensor:
        # A strong rival that lost must have had a low label, so its label is evidence too.
        return labels

    def _informed_certainties(self, believed: Tensor, true: Tensor, others: Tensor) -> Tensor:
        return true


def _perturb(logits: Tensor, labels: Tensor) -> Tensor:
    """Return logit - log(-log U), which orders tokens as log(U) / P does. Overwrites the labels."""
    return labels.log_().neg_().log_().neg_().add_(logits)

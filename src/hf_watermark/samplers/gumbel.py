"""The Gumbel-max scheme."""

import torch
from torch import Tensor

from hf_watermark.samplers.base import Sampler, pick


class GumbelMaxSampler(Sampler):
    """Aaronson's Gumbel-max watermark.

    Every token w has a label U_w, uniform on (0, 1). The decoder takes argmax_w log(U_w) / P_w, and the pivot
    is the chosen token's label: uniform in unmarked text, and closer to 1 in marked text.

    The arguments are those of `Watermark`.
    """

    _scheme = "gumbel"
    # Labels of at most 52 bits give Gumbel noise from -3.61 to 36.74.
    _reach = 41.0

    def _decode(self, logits: Tensor, labels: Tensor, seeds: Tensor) -> Tensor:
        return _perturb(logits, labels).argmax(-1)

    def _decode_wide(self, logits: Tensor, top: Tensor, seeds: Tensor) -> Tensor:
        bests, tokens = [], []
        for block, labels in self._blocks(logits, seeds):
            best, column = _perturb(logits[:, block] - top, labels).max(-1)
            bests.append(best)
            tokens.append(column + block.start)
        return pick(torch.stack(tokens, 1), torch.stack(bests, 1).argmax(-1))

    def _pivot(self, seeds: Tensor, labels: Tensor) -> Tensor:
        return labels


def _perturb(logits: Tensor, labels: Tensor) -> Tensor:
    """Return logit - log(-log U), which orders tokens as log(U) / P does. Overwrites the labels."""
    return labels.log_().neg_().log_().neg_().add_(logits)

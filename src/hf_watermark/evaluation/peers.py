"""transformers' own watermarks, each with a z-score in which repeats count once, as they do in ours."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from hf_watermark.evaluation.configs import green_list_config, synthid_config

_ROWS_AT_ONCE = 256


class Peer(ABC):
    """A peer under the key of one seed."""

    def __init__(self, seed: int, vocab_size: int, device: torch.device) -> None:
        self._vocab_size = vocab_size
        # Their hashes use the device's random generator, so detection must run where generation did.
        self._device = device
        self._config = self.config(seed)
        self._processor = self._config.construct_processor(vocab_size, device)

    @staticmethod
    @abstractmethod
    def config(seed: int) -> Any: ...

    @abstractmethod
    def token_scores(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Return scores of null mean 0 and variance 1, and which of them count, both shaped like `ids`."""

    def z_scores(self, ids: Tensor, masks: Tensor) -> Tensor:
        """Test the prefixes of `ids` `(texts, tokens)` that `masks` `(prefixes, texts, tokens)` select."""
        scores, counted = (part.cpu() for part in self.token_scores(ids.to(self._device)))
        counted = counted & masks
        return (scores * counted).sum(-1) / counted.sum(-1).clamp_min(1).sqrt()


class GreenList(Peer):
    """The count of green tokens, as `WatermarkDetector(ignore_repeated_ngrams=True)` has it."""

    config = staticmethod(green_list_config)

    def token_scores(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        # Drawing a green list is slow, so draw each once for the whole batch.
        previous, which = ids[:, :-1].unique(return_inverse=True)
        is_green = torch.zeros_like(which, dtype=torch.bool)
        for start in range(0, len(previous), _ROWS_AT_ONCE):
            contexts = previous[start : start + _ROWS_AT_ONCE, None]
            bias = self._processor(contexts, torch.zeros(len(contexts), self._vocab_size, device=ids.device))
            here = (which >= start) & (which < start + _ROWS_AT_ONCE)
            is_green[here] = bias[which[here] - start, ids[:, 1:][here]] > 0
        pairs = which * self._vocab_size + ids[:, 1:]
        is_new = ~(pairs[:, :, None] == pairs[:, None]).tril(-1).any(-1)
        share = self._config.greenlist_ratio
        return _from_the_start(ids, (is_green.double() - share) / (share * (1 - share)) ** 0.5, is_new)


class SynthId(Peer):
    """The weighted mean of the g-values. SynthID's Bayesian detector needs training, and may do better."""

    config = staticmethod(synthid_config)

    def token_scores(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        padded = torch.nn.functional.pad(ids, (0, max(self._config.ngram_len - ids.shape[1], 0)))
        g_values = self._processor.compute_g_values(padded).double()
        weights = torch.linspace(10, 1, g_values.shape[-1]).to(g_values)
        is_new = self._processor.compute_context_repetition_mask(padded).bool()
        scores, counted = _from_the_start(padded, (2 * g_values - 1) @ weights / weights.norm(), is_new)
        return scores[:, : ids.shape[1]], counted[:, : ids.shape[1]]


PEERS: dict[str, type[Peer]] = {"green-list": GreenList, "synthid": SynthId}


def _from_the_start(ids: Tensor, scores: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    missing = (ids.shape[1] - scores.shape[1], 0)
    return torch.nn.functional.pad(scores, missing), torch.nn.functional.pad(counted, missing)

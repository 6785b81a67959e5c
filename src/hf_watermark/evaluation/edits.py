"""Random edits of token ids `(texts, tokens)`. Each returns the new ids and a mask of those that remain."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

Edit = Callable[[Tensor, float, int, Generator], tuple[Tensor, Tensor]]


def substitute(ids: Tensor, share: float, vocab_size: int, generator: Generator) -> tuple[Tensor, Tensor]:
    strangers = torch.randint(vocab_size, ids.shape, generator=generator)
    return torch.where(_chosen(ids, share, generator), strangers, ids), torch.ones_like(ids, dtype=torch.bool)


def insert(ids: Tensor, share: float, vocab_size: int, generator: Generator) -> tuple[Tensor, Tensor]:
    strangers = torch.randint(vocab_size, ids.shape, generator=generator)
    kept = [torch.ones_like(ids, dtype=torch.bool), _chosen(ids, share, generator)]
    return torch.stack([ids, strangers], -1).flatten(1), torch.stack(kept, -1).flatten(1)


def delete(ids: Tensor, share: float, vocab_size: int, generator: Generator) -> tuple[Tensor, Tensor]:
    return ids, ~_chosen(ids, share, generator)


def crop(ids: Tensor, share: float, vocab_size: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Keeps one stretch, and removes the share from its two sides."""
    removed = round(share * ids.shape[1])
    place = torch.arange(ids.shape[1]) - torch.randint(removed + 1, (len(ids), 1), generator=generator)
    return ids, (place >= 0) & (place < ids.shape[1] - removed)


EDITS: dict[str, Edit] = {"substitution": substitute, "insertion": insert, "deletion": delete, "cropping": crop}


def _chosen(ids: Tensor, share: float, generator: Generator) -> Tensor:
    """Pick exactly that share of each row's places."""
    return torch.rand(ids.shape, generator=generator).argsort(-1) < round(share * ids.shape[1])

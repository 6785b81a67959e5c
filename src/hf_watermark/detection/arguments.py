"""Checks the texts, prompts and ids that users give a `Detector` or a `Keyring`."""

from collections.abc import Iterable

import torch
from torch import Tensor

from hf_watermark._util.devices import check_ids, with_float64
from hf_watermark.formats.base import WORD

Texts = str | Iterable[str]
Prompt = str | Iterable[str | None] | None


def texts_and_prompts(text: Texts, prompt: Prompt) -> tuple[list[str], list[str | None]]:
    """Return one text, or many, as a list, with a prompt for each."""
    if isinstance(text, bytes | Tensor) or not isinstance(text, Iterable):
        raise TypeError(f"Expected a string or a list of them, got {type(text).__name__}. For ids, use detect_ids.")
    texts = [text] if isinstance(text, str) else list(text)
    for one in texts:
        if not isinstance(one, str):
            raise TypeError(f"Expected text as a string, got {type(one).__name__}. For token ids, use detect_ids.")
    prompts = [prompt] * len(texts) if prompt is None or isinstance(prompt, str) else list(prompt)
    if len(prompts) != len(texts):
        raise ValueError(f"Got {len(prompts)} prompts for {len(texts)} texts. Give one for all, or one each.")
    return texts, prompts


def checked_batch(input_ids: Tensor, attention_mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Return int64 ids and any boolean mask, both `(batch, length)`, on a device that has float64."""
    ids, mask = with_float64(check_ids(input_ids, "input_ids")), None
    if ids.ndim not in (1, 2):
        raise ValueError(f"input_ids must be shaped (batch, length) or (length,), got {tuple(ids.shape)}.")
    if attention_mask is not None:
        if not isinstance(attention_mask, Tensor) or attention_mask.shape != ids.shape:
            raise ValueError(f"attention_mask must be a tensor shaped like input_ids, {tuple(ids.shape)}.")
        mask = torch.atleast_2d(attention_mask.to(ids.device).bool())
        ids = ids * mask
    if ids.numel():
        lowest, highest = torch.stack(ids.aminmax()).cpu().numpy()
        if lowest < 0 or highest >= WORD:
            raise ValueError(
                f"input_ids holds {lowest if lowest < 0 else highest}, which is no token id: ids are never negative "
                "and fit in 32 bits. If it is padding, set attention_mask to 0 there."
            )
    return torch.atleast_2d(ids), mask

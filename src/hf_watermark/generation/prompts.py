"""Preparing prompts for `generate()`, and cutting them from its output."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from hf_watermark.chat.conversation import Conversation, has_built_in_chats


def as_written(tokenizer: Any, prompts: Sequence[str | Conversation], *, chat: bool) -> list[str]:
    """Return the prompts as the model gets them. With `chat`, a text is a user's message in the chat template."""
    if chat and has_built_in_chats(tokenizer):
        return [tokenizer.decode(ids) for ids in encode_prompts(tokenizer, prompts, chat=True)]
    return [
        prompt if isinstance(prompt, str) and not chat else Conversation.asking(prompt).as_prompt(tokenizer)
        for prompt in prompts
    ]


def encode_prompts(tokenizer: Any, prompts: Sequence[str | Conversation], *, chat: bool = False) -> list[list[int]]:
    if chat:
        return [Conversation.asking(prompt).as_ids(tokenizer) for prompt in prompts]
    return list(tokenizer(as_written(tokenizer, prompts, chat=False), verbose=False)["input_ids"])


def pad_prompts(model: Any, tokenizer: Any, rows: Sequence[list[int]]) -> Any:
    """Return the arguments of `generate()` for a padded batch of prompts."""
    if tokenizer.pad_token is None:
        tokenizer.pad_token = tokenizer.eos_token
    side = "right" if model.config.is_encoder_decoder else "left"
    inputs = tokenizer.pad(
        {"input_ids": list(rows)}, padding_side=side, return_attention_mask=True, return_tensors="pt", verbose=False
    )
    # An offloaded model's own device is "meta"; its hooks move the inputs.
    return inputs if model.device.type == "meta" else inputs.to(model.device)


def room_after(model: Any, length: int) -> float:
    """Return how many tokens the model can write after a prompt of `length` tokens; infinity if it has no limit."""
    limit = _positions(model)
    return limit - 1 if model.config.is_encoder_decoder and length <= limit else limit - length


def check_room(model: Any, length: int, new_tokens: int) -> None:
    """Refuse a prompt of `length` tokens that is empty, or that leaves the model too few positions."""
    if length == 0:
        raise ValueError("The prompt is empty. Give the model some text to start from.")
    if new_tokens > room_after(model, length):
        raise ValueError(
            f"A prompt of {length} tokens and {new_tokens} new ones do not fit the model's {_positions(model)} "
            "positions. Shorten the prompt or ask for fewer tokens."
        )


def new_tokens_of(model: Any, inputs: Any, sequences: torch.Tensor) -> torch.Tensor:
    """Cut the prompt, or the decoder's start token, from the output of `generate()`."""
    return sequences[:, 1 if model.config.is_encoder_decoder else inputs["input_ids"].shape[1] :]


def _positions(model: Any) -> float:
    return getattr(model.config.get_text_config(), "max_position_embeddings", None) or math.inf

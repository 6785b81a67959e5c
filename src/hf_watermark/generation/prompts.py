"""Preparing prompts for `generate()`, and cutting them from its output."""

from collections.abc import Sequence
from typing import Any

import torch


def as_written(tokenizer: Any, prompts: Sequence[str], *, chat: bool) -> list[str]:
    """Return the prompts as the model gets them: with `chat`, each as a user's message in the chat template."""
    if not chat:
        return list(prompts)
    if not tokenizer.chat_template:
        raise ValueError("This tokenizer has no chat template. Leave out --chat.")
    conversations = [[{"role": "user", "content": prompt}] for prompt in prompts]
    return list(tokenizer.apply_chat_template(conversations, tokenize=False, add_generation_prompt=True))


def encode_prompts(tokenizer: Any, prompts: Sequence[str], *, chat: bool = False) -> list[list[int]]:
    texts = as_written(tokenizer, prompts, chat=chat)
    return list(tokenizer(texts, add_special_tokens=not chat, verbose=False)["input_ids"])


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


def check_room(model: Any, length: int, new_tokens: int) -> None:
    """Refuse a prompt of `length` tokens that is empty, or that leaves the model too few positions."""
    if length == 0:
        raise ValueError("The prompt is empty. Give the model some text to start from.")
    needed = max(length, new_tokens + 1) if model.config.is_encoder_decoder else length + new_tokens
    limit = getattr(model.config.get_text_config(), "max_position_embeddings", None)
    if limit is not None and needed > limit:
        raise ValueError(
            f"A prompt of {length} tokens and {new_tokens} new ones do not fit the model's {limit} positions. "
            "Shorten the prompt or ask for fewer tokens."
        )


def new_tokens_of(model: Any, inputs: Any, sequences: torch.Tensor) -> torch.Tensor:
    """Cut the prompt, or the decoder's start token, from the output of `generate()`."""
    return sequences[:, 1 if model.config.is_encoder_decoder else inputs["input_ids"].shape[1] :]

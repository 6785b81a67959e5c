"""SGLang's MurmurHash3 format."""

import math
import re
import struct
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from hf_watermark.formats.base import WORD, Key, shift_right, signed
from hf_watermark.keys import SECOND_KEY_VARIABLE, GivenKey, Secret, key_from_environment
from hf_watermark.settings import WatermarkOptions


class SGLangKey(Key):
    """A seed is MurmurHash3's state after the key and the context's hash, before the token."""

    name = "sglang"
    max_scored_tokens = 4096
    seed_type = torch.int32

    @classmethod
    def secret_of(cls, key: GivenKey, options: WatermarkOptions) -> Secret:
        key_a = _parse(key.value, "key")
        if key.second is None and options.key_b_probability is not None:
            raise ValueError("With SGLang's format, key_b_probability needs the second key: pass key_b.")
        return Secret(key_a if key.second is None else key_a + _parse(key.second, "key_b"))

    @classmethod
    def completed_key(cls, key: GivenKey, saved: WatermarkOptions | None = None) -> GivenKey:
        if key.second or (saved is not None and saved.key_b_probability is None):
            return key
        return replace(key, second=key_from_environment(SECOND_KEY_VARIABLE))

    @classmethod
    def completed_options(cls, key: GivenKey, options: WatermarkOptions) -> WatermarkOptions:
        lacks_chance = key.second is not None and options.key_b_probability is None
        return replace(options, key_b_probability=0.5) if lacks_chance else options

    def seeds(self, contexts: Tensor) -> Tensor:
        key_words = [
            torch.full((), word, dtype=torch.int32, device=contexts.device)
            for (word,) in struct.iter_unpack("<i", self.reveal())
        ]
        context_hash = murmur3(contexts.unbind(-1))
        state = _absorb(key_words[:2])
        if self.key_b_probability is not None:
            draw = murmur3([*key_words, context_hash]).long() & WORD
            uses_key_a = draw < math.floor((1 - self.key_b_probability) * 2**32)
            state = torch.where(uses_key_a, state, _absorb(key_words[2:]))
        return _absorb([context_hash], state)[..., None, None]

    def token_uniforms(self, seeds: Tensor, tokens: Tensor) -> Tensor:
        word = _finish(_absorb([tokens], seeds[..., 0]), num_words=4)
        return word.long().bitwise_and_(WORD).double().add_(0.5).div_(2**32)


def murmur3(words: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
    """Return MurmurHash3 x86_32 with seed 0 over 32-bit words, as int32."""
    return _finish(_absorb(words), len(words))


def _absorb(words: Iterable[Tensor], state: Tensor | int = 0) -> Tensor:
    for word in words:
        mixed = _rotate(word.int() * signed(0xCC9E2D51, 32), 15).mul_(0x1B873593)
        state = result = _rotate(mixed ^ state, 13).mul_(5).add_(signed(0xE6546B64, 32))
    return result


def _finish(state: Tensor, num_words: int) -> Tensor:
    state = state ^ (4 * num_words)
    state.bitwise_xor_(shift_right(state, 16)).mul_(signed(0x85EBCA6B, 32))
    state.bitwise_xor_(shift_right(state, 13)).mul_(signed(0xC2B2AE35, 32))
    return state.bitwise_xor_(shift_right(state, 16))


def _rotate(words: Tensor, places: int) -> Tensor:
    return (words << places).bitwise_or_(shift_right(words, 32 - places))


def _parse(key: str | int, name: str) -> bytes:
    if not isinstance(key, str) or not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,16}", key):
        raise ValueError(f"SGLang's {name} is a string of 1 to 16 hex digits, with or without 0x. Use the engine's.")
    return int(key, 16).to_bytes(8, "little")


# Stored pickles call the class by this name.
SGLangFormat = SGLangKey

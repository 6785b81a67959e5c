"""vLLM's `philox4x32-10-v1` format."""

import hashlib
import re
from collections.abc import Sequence

import torch
from torch import Tensor

from hf_watermark.formats.base import WORD, Key
from hf_watermark.keys import GivenKey, Secret
from hf_watermark.settings import WatermarkOptions

_CONTEXT_DOMAIN = 0x574D4358
_TOKEN_DOMAIN = 0x574D544B


class VllmKey(Key):
    """Seeds are the four words of the context's Philox state, then the key's low and high word."""

    name = "vllm"
    context_includes_prompt = False

    @classmethod
    def secret_of(cls, key: GivenKey, options: WatermarkOptions) -> Secret:
        if not re.fullmatch(r"[0-9]{1,20}", str(key.value)) or int(key.value) >= 2**64:
            raise ValueError("A vLLM key is an integer from 0 to 2^64 - 1, or its decimal string. Use the engine's.")
        if key.second is not None:
            raise ValueError("vLLM derives both of its keys from one: leave out key_b and set key_b_probability.")
        material = int(key.value).to_bytes(8, "big")
        if options.key_b_probability is None:
            return Secret(material)
        key_a, key_b = (hashlib.sha256(name + material).digest()[:8] for name in (b"key_a", b"key_b"))
        return Secret({0.0: key_a, 1.0: key_b}.get(options.key_b_probability, key_a + key_b))

    @staticmethod
    def second_seed_chance(options: WatermarkOptions) -> float | None:
        """The text does not show which of the two keys a step drew, so a detector must try both."""
        return None if options.key_b_probability in (0, 1) else options.key_b_probability

    def seeds(self, contexts: Tensor) -> Tensor:
        material = self.reveal()
        keys = [int.from_bytes(material[start : start + 8], "big") for start in range(0, len(material), 8)]
        width = contexts.shape[-1]
        columns = [contexts[..., slot] & WORD for slot in range(width)]
        columns += [torch.full_like(columns[0], WORD - slot % 4) for slot in range(width, width + -width % 4)]
        words: list[Tensor] = []
        for key in keys:
            low, high = key & WORD, key >> 32
            state: Sequence[Tensor | int] = (_CONTEXT_DOMAIN, width, 0, 0)
            for offset in range(0, width, 4):
                block = [column ^ word for column, word in zip(columns[offset : offset + 4], state, strict=True)]
                state = hashed = philox(block, low ^ offset, high)
            words += [*hashed, torch.full_like(hashed[0], low), torch.full_like(hashed[0], high)]
        # Stacked first and moved last, so that each word stays contiguous for `token_uniforms`.
        return torch.stack(words).view(len(keys), 6, *contexts.shape[:-1]).movedim((0, 1), (-2, -1))

    def token_uniforms(self, seeds: Tensor, tokens: Tensor) -> Tensor:
        s0, s1, s2, s3, low, high = seeds.unbind(-1)
        counter = torch.broadcast_tensors(tokens >> 2, s0, s1, s2)
        words = philox(counter, low ^ s3, high ^ _TOKEN_DOMAIN)
        # Masks pick word number `token & 3` faster than `where` or `gather`.
        odd, upper = -(tokens & 1), -((tokens >> 1) & 1)
        first, second = (b.bitwise_xor_(a).bitwise_and_(odd).bitwise_xor_(a) for a, b in (words[:2], words[2:]))
        word = second.bitwise_xor_(first).bitwise_and_(upper).bitwise_xor_(first)
        return word.bitwise_right_shift_(8).add_(1).double().div_(2**24 + 1).float().double()


def philox(counter: Sequence[Tensor], key_low: Tensor | int, key_high: Tensor | int) -> list[Tensor]:
    """Return Philox4x32-10 (Salmon et al., 2011) of four words of one shape, each a uint32 held in an int64."""
    c0, c1, c2, c3 = counter
    for _ in range(10):
        product0, product1 = c0 * 0xD2511F53, c2 * 0xCD9E8D57
        # Stray high bits in c1, c3 and the keys fall to this one mask.
        c0 = (product1 >> 32).bitwise_xor_(c1).bitwise_xor_(key_low).bitwise_and_(WORD)
        c2 = (product0 >> 32).bitwise_xor_(c3).bitwise_xor_(key_high).bitwise_and_(WORD)
        c1, c3 = product1, product0
        key_low, key_high = key_low + 0x9E3779B9, key_high + 0xBB67AE85
    return [c0, c1.bitwise_and_(WORD), c2, c3.bitwise_and_(WORD)]


# Stored pickles call the class by this name.
VllmFormat = VllmKey

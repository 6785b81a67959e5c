"""The native format, version 1: AES-256 over the context, then SplitMix64 (Steele et al., 2014) over the vocabulary."""

import hmac
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from torch import Tensor

from hf_watermark._util.tensors import CACHE_BLOCK, Array
from hf_watermark.formats.base import FILL, Key, shift_right, signed
from hf_watermark.keys import GivenKey, Secret, checked_bytes
from hf_watermark.settings import WatermarkOptions

GOLDEN_GAMMA = signed(0x9E3779B97F4A7C15, 64)
MIXERS = ((30, signed(0xBF58476D1CE4E5B9, 64)), (27, signed(0x94D049BB133111EB, 64)))
_BITS_OF_ONE = 0x3FF << 52
IDS_PER_BLOCK = 4

# Setting AES up takes ten times as long as a step's blocks, so it is kept. It serves one thread at a time.
_encrypting = threading.Lock()


def uniforms_at(seeds: Tensor, places: Tensor) -> Tensor:
    """Return output number `places` + 1 of the streams that start at int64 `seeds`, as float64 in (0, 1)."""
    state = torch.add(seeds, places, alpha=GOLDEN_GAMMA).add_(GOLDEN_GAMMA)
    for shift, multiplier in MIXERS:
        state.bitwise_xor_(shift_right(state, shift)).mul_(multiplier)
    return to_uniform(state.bitwise_xor_(shift_right(state, 31)))


def to_uniform(words: Tensor) -> Tensor:
    """Return ((z >> 12) + 0.5) / 2^52, exactly: the 52 bits become the mantissa of a number in [1, 2)."""
    return shift_right(words, 12).bitwise_or_(_BITS_OF_ONE).view(torch.float64).sub_(1 - 2.0**-53)


class NativeKey(Key):
    """Seeds are the two halves `(s, t)` of the context's CBC-MAC; see `docs/format.md`."""

    name = "native"
    only_scheme = None
    has_adaptive_contexts = True

    @classmethod
    def secret_of(cls, key: GivenKey, options: WatermarkOptions) -> Secret:
        material = checked_bytes(key)
        if key.second is not None or options.key_b_probability is not None:
            raise ValueError("The native format has one key: leave out key_b and key_b_probability.")
        purpose = f"hf-watermark/1/{options.scheme}/{options.context_width}"
        return Secret(hmac.digest(material, purpose.encode(), "sha256"))

    @cached_property
    def encryptor(self) -> Any:
        return Cipher(algorithms.AES(self.reveal()), modes.ECB()).encryptor()

    def seeds(self, contexts: Tensor) -> Tensor:
        seeds = cbc_macs([self], contexts.cpu().numpy()[None])[0, ..., None, :]
        return torch.from_numpy(seeds) if contexts.is_cpu else torch.from_numpy(seeds).to(contexts.device)

    @classmethod
    def seeds_of_each(cls, keys: Sequence[Key], contexts: Tensor) -> Tensor:
        if cls is not NativeKey:  # A subclass may hash otherwise.
            return super().seeds_of_each(keys, contexts)
        macs = cbc_macs(cast("Sequence[NativeKey]", keys), contexts.cpu().numpy())
        return torch.from_numpy(macs[..., None, :]).to(contexts.device)

    def token_uniforms(self, seeds: Tensor, tokens: Tensor) -> Tensor:
        return uniforms_at(seeds[..., 0], tokens)

    def step_uniform(self, seeds: Tensor) -> Tensor:
        return to_uniform(seeds[..., 1])


def cbc_macs(keys: Sequence[NativeKey], contexts: Array) -> Array:
    """Return the seeds `(keys, ..., 2)` of `contexts` `(keys or 1, ..., width)`."""
    *shape, width = contexts.shape
    if width == IDS_PER_BLOCK and len(keys) == 1 and contexts.size < CACHE_BLOCK // 16:
        # The usual step: each context is one block, whose MAC is its encryption.
        with _encrypting:
            encrypted = keys[0].encryptor.update(contexts.astype("<i4").tobytes())
        return np.frombuffer(bytearray(encrypted), "<i8").reshape(*shape, 2)
    words = np.full((*shape, width + -width % IDS_PER_BLOCK), FILL, "<i4")
    if words.size < CACHE_BLOCK // 16:
        words[..., -width:] = contexts
    else:
        for slot in range(-width, 0):  # Long columns copy several times faster than many short rows.
            words[..., slot] = contexts[..., slot]
    blocks = words.reshape(len(words), -1, words.shape[-1] // IDS_PER_BLOCK, IDS_PER_BLOCK)

    # CBC-MAC by hand, because ECB lets one call serve every context of a key.
    size = 16 * blocks.shape[1]
    output = np.empty(len(keys) * size + 16, np.uint8)  # update_into wants a spare block.
    macs, written = output[:-16].view("<i4").reshape(len(keys), -1, IDS_PER_BLOCK), output.data
    for position in range(blocks.shape[2]):
        block = blocks[:, :, position] ^ macs if position else blocks[:, :, position]
        plain, step = np.ascontiguousarray(block).view(np.uint8).ravel().data, size * (len(block) > 1)
        with _encrypting:
            for index, key in enumerate(keys):
                key.encryptor.update_into(plain[index * step : index * step + size], written[index * size :])
    return macs.view("<i8").reshape(len(keys), *shape[1:], 2)


# Stored pickles call the class by this name.
NativeFormat = NativeKey

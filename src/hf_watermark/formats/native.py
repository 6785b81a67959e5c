"""The native format, version 1: AES-256 over the context, then SplitMix64 over the vocabulary."""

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
from hf_watermark.formats import splitmix
from hf_watermark.formats.base import FILL, Format, NumpyHash
from hf_watermark.keys import GivenKey, Secret, checked_bytes
from hf_watermark.options import WatermarkOptions

IDS_PER_BLOCK = 4

# Setting AES up takes ten times as long as a step's blocks, so it is kept. It serves one thread at a time.
_encrypting = threading.Lock()


class _NativeInNumpy(NumpyHash):
    """On a few dozen tokens the time goes into calling operations, and NumPy's calls cost less than torch's."""

    candidate_share = 1 / 32

    @staticmethod
    def seeds(keys: Sequence[Format], contexts: Array) -> Array:
        return _cbc_macs(cast("Sequence[NativeFormat]", keys), contexts)[..., None, :]

    def token_uniforms(self, seeds: Array, tokens: Array) -> Array:
        return splitmix.uniforms_in_numpy(seeds[..., 0], tokens)

    def step_uniform(self, seeds: Array) -> Array:
        return splitmix.to_uniform_in_numpy(seeds[..., 1])

    def buckets(self, seeds: Array, start: int, out: Array, scratch: Array) -> None:
        splitmix.write_top_bytes(seeds[..., 0], start, out, scratch)


class NativeFormat(Format):
    """Seeds are the two halves `(s, t)` of the context's CBC-MAC; see `docs/format.md`."""

    name = "native"
    only_scheme = None
    has_adaptive_contexts = True
    numpy_hash = _NativeInNumpy
    has_kernels = True

    @classmethod
    def secret_of(cls, key: GivenKey, options: WatermarkOptions) -> Secret:
        material = checked_bytes(key)
        if key.second is not None or options.key_b_probability is not None:
            raise ValueError("The native format has one key: leave out key_b and key_b_probability.")
        purpose = f"hf-watermark/1/{options.scheme}/{options.context_width}"
        return Secret(hmac.digest(material, purpose.encode(), "sha256"))

    def __getstate__(self) -> dict[str, Any]:
        return {"secret": self.secret}

    @cached_property
    def encryptor(self) -> Any:
        return Cipher(algorithms.AES(self.secret.reveal()), modes.ECB()).encryptor()

    def seeds(self, contexts: Tensor) -> Tensor:
        seeds = _cbc_macs([self], contexts.cpu().numpy()[None])[0, ..., None, :]
        return torch.from_numpy(seeds) if contexts.is_cpu else torch.from_numpy(seeds).to(contexts.device)

    def token_uniforms(self, seeds: Tensor, tokens: Tensor) -> Tensor:
        return splitmix.uniforms_at(seeds[..., 0], tokens)

    def step_uniform(self, seeds: Tensor) -> Tensor:
        return splitmix.to_uniform(seeds[..., 1])


def _cbc_macs(formats: Sequence[NativeFormat], contexts: Array) -> Array:
    """Return the seeds `(keys, ..., 2)` of `contexts` `(keys or 1, ..., width)`."""
    *shape, width = contexts.shape
    if width == IDS_PER_BLOCK and len(formats) == 1 and contexts.size < CACHE_BLOCK // 16:
        # The usual step: each context is one block, whose MAC is its encryption.
        with _encrypting:
            encrypted = formats[0].encryptor.update(contexts.astype("<i4").tobytes())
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
    output = np.empty(len(formats) * size + 16, np.uint8)  # update_into wants a spare block.
    macs, written = output[:-16].view("<i4").reshape(len(formats), -1, IDS_PER_BLOCK), output.data
    for position in range(blocks.shape[2]):
        block = blocks[:, :, position] ^ macs if position else blocks[:, :, position]
        plain, step = np.ascontiguousarray(block).view(np.uint8).ravel().data, size * (len(block) > 1)
        with _encrypting:
            for index, keyed in enumerate(formats):
                keyed.encryptor.update_into(plain[index * step : index * step + size], written[index * size :])
    return macs.view("<i8").reshape(len(formats), *shape[1:], 2)

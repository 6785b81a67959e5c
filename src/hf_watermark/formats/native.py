"""The native format, version 1: AES-256 over the context, then SplitMix64 over the vocabulary."""

import hmac
import warnings

import numpy as np
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from torch import Tensor

from hf_watermark.devices import CACHE_BLOCK
from hf_watermark.formats.base import FILL, Format
from hf_watermark.formats.splitmix import to_uniform, uniforms_at
from hf_watermark.keys import Secret, doubt_about

_SHORT_KEY = 16
_IDS_PER_BLOCK = 4


class NativeFormat(Format):
    """Seeds are the two halves `(s, t)` of the context's CBC-MAC; see `docs/format.md`."""

    name = "native"
    schemes = ("gumbel", "inverse")

    def __init__(
        self, key: str | int, *, scheme: str, width: int, key_b: str | None, key_b_probability: float | None
    ) -> None:
        if not isinstance(key, str):
            raise TypeError(f"The key must be a string, got {type(key).__name__}. Make one with generate_key().")
        if key_b is not None or key_b_probability is not None:
            raise ValueError("The native format has one key: leave out key_b and key_b_probability.")
        if len(key) < _SHORT_KEY:
            warnings.warn(
                f"A key of fewer than {_SHORT_KEY} characters can be guessed from marked text. "
                "Make one with `hf-watermark keygen` or generate_key().",
                stacklevel=4,
            )
        if doubt := doubt_about(key):
            warnings.warn(doubt, stacklevel=4)
        try:
            encoded = key.encode()
        except UnicodeEncodeError:
            raise ValueError("The key is not valid Unicode text. Make one with `hf-watermark keygen`.") from None
        self.secret = Secret(hmac.digest(encoded, f"hf-watermark/1/{scheme}/{width}".encode(), "sha256"))

    def seeds(self, contexts: Tensor) -> Tensor:
        *shape, width = contexts.shape
        words = torch.empty((*shape, width + -width % _IDS_PER_BLOCK), dtype=torch.int32, device=contexts.device)
        if width % _IDS_PER_BLOCK:
            words[..., :-width] = FILL
        if words.numel() < CACHE_BLOCK // 16:
            words[..., -width:] = contexts
        else:
            for slot in range(-width, 0):  # Long columns copy several times faster than many short rows.
                words[..., slot] = contexts[..., slot]
        blocks = words.cpu().numpy().reshape(-1, words.shape[-1] // _IDS_PER_BLOCK, _IDS_PER_BLOCK)

        # CBC-MAC by hand, because ECB lets one call serve every context.
        encryptor = Cipher(algorithms.AES(self.secret.reveal()), modes.ECB()).encryptor()
        output = np.empty((len(blocks) + 1, _IDS_PER_BLOCK), "<i4")  # update_into wants a spare block.
        for position in range(blocks.shape[1]):
            block = blocks[:, position] ^ output[:-1] if position else blocks[:, position]
            encryptor.update_into(
                np.ascontiguousarray(block, "<i4").view(np.uint8).ravel().data, output.view(np.uint8).ravel().data
            )
        return torch.from_numpy(output[:-1].view("<i8")).reshape(*shape, 1, 2).to(contexts.device)

    def labels(self, seeds: Tensor, tokens: Tensor) -> Tensor:
        return uniforms_at(seeds[..., 0], tokens)

    def uniform(self, seeds: Tensor) -> Tensor:
        return to_uniform(seeds[..., 1])

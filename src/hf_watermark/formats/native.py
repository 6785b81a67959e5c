"""The native format, version 1: AES-256 over the context, then SplitMix64 over the vocabulary."""

import hmac
import warnings

import numpy as np
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from torch import Tensor

from hf_watermark.devices import CACHE_BLOCK
from hf_watermark.formats.base import FILL, Format, shift_right, signed
from hf_watermark.keys import Secret

_SHORT_KEY = 16
_IDS_PER_BLOCK = 4
_GOLDEN_GAMMA = signed(0x9E3779B97F4A7C15, 64)
_MIXERS = ((30, signed(0xBF58476D1CE4E5B9, 64)), (27, signed(0x94D049BB133111EB, 64)))
_BITS_OF_ONE = 0x3FF << 52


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
        state = torch.add(seeds[..., 0], tokens, alpha=_GOLDEN_GAMMA).add_(_GOLDEN_GAMMA)
        for places, multiplier in _MIXERS:
            state.bitwise_xor_(shift_right(state, places)).mul_(multiplier)
        return _to_uniform(state.bitwise_xor_(shift_right(state, 31)))

    def uniform(self, seeds: Tensor) -> Tensor:
        return _to_uniform(seeds[..., 1])


def _to_uniform(words: Tensor) -> Tensor:
    """Return ((z >> 12) + 0.5) / 2^52, exactly: the 52 bits become the mantissa of a number in [1, 2)."""
    return shift_right(words, 12).bitwise_or_(_BITS_OF_ONE).view(torch.float64).sub_(1 - 2.0**-53)

"""The formats in plain Python, written from `docs/format.md` and `docs/engines.md`."""

import hashlib
import hmac
import math
import struct

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

M32, M64 = 2**32 - 1, 2**64 - 1


def splitmix(state, index):
    z = (state + index * 0x9E3779B97F4A7C15) & M64
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & M64
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & M64
    return z ^ z >> 31


def adaptive_block(answer, prompt=()):
    """The four words that are hashed for the token after `answer`."""
    is_rare = False
    for width in range(1, min(len(answer), 3) + 1):
        suffix = answer[-width:]
        is_rare |= math.prod(id_ + 1 for id_ in suffix) >= {1: 2**10, 2: 2**16, 3: 2**22}[width]
        is_new = all(answer[start : start + width] != suffix for start in range(len(answer) - width))
        if is_rare and is_new:
            return [M32 - 1] * (4 - width) + suffix
    return [M32, M32, M32, M32, *prompt, *answer][-4:]


def native_seed(key, scheme, width, context):
    aes_key = hmac.new(key.encode(), f"hf-watermark/1/{scheme}/{width}".encode(), hashlib.sha256).digest()
    if width == "adaptive":
        size, padded = 4, adaptive_block(context)
    else:
        size = -(-width // 4) * 4
        padded = ([M32] * size + list(context[-width:]))[-size:]
    encrypted = (
        Cipher(algorithms.AES(aes_key), modes.CBC(bytes(16))).encryptor().update(struct.pack(f"<{size}I", *padded))
    )
    return struct.unpack("<QQ", encrypted[-16:])


def uniform(z):
    return ((z >> 12) + 0.5) / 2**52


def native_pivot(key, scheme, width, context, token):
    s, t = native_seed(key, scheme, width, context)
    label = uniform(splitmix(s, token + 1))
    return label if scheme == "gumbel" else abs(uniform(t) - label)


def scored_positions(ids, width, special=()):
    seen, scored, width = set(), [False] * len(ids), 4 if width == "adaptive" else width
    for position in range(width, len(ids)):
        context = tuple(ids[position - width : position])
        scored[position] = context not in seen and ids[position] not in special
        seen.add(context)
    return scored

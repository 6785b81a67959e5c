"""The formats in plain Python, written from `docs/format.md` and `docs/engines.md`."""

import hashlib
import hmac
import struct

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

M32, M64 = 2**32 - 1, 2**64 - 1


def splitmix(state, index):
    z = (state + index * 0x9E3779B97F4A7C15) & M64
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & M64
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & M64
    return z ^ z >> 31


def native_seed(key, scheme, width, context):
    aes_key = hmac.new(key.encode(), f"hf-watermark/1/{scheme}/{width}".encode(), hashlib.sha256).digest()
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
    seen, scored = set(), [False] * len(ids)
    for position in range(width, len(ids)):
        context = tuple(ids[position - width : position])
        scored[position] = context not in seen and ids[position] not in special
        seen.add(context)
    return scored

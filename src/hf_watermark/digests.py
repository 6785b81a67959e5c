"""Digests that tell whether settings or a tokenizer have changed."""

import hashlib
import json
from typing import Any

# Its ids show a change in how text is split, which the vocabulary alone would not.
_PROBE = "The Quick brown fox's 1,234.50 €\n\n  jumps—über naïve\tdogs! 你好 Привет 🙂 def f(x): return x**2"


def tokenizer_digest(tokenizer: Any) -> str:
    probe = tokenizer(_PROBE, add_special_tokens=False, verbose=False)["input_ids"]
    return digest([tokenizer.get_vocab(), probe])


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()

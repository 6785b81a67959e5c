"""The choice of the tokens from their seeds, as one operation that a compiler cannot look into.

Our hashes rely on integers that wrap around, and Inductor's code does not promise that: it would give other noise.
"""

import secrets
from functools import cache

import torch
from torch import Tensor

from hf_watermark.keys import Secret
from hf_watermark.marking.mark import Mark
from hf_watermark.options import WatermarkOptions

# Seeds come masked with this: vLLM's hold its key, and transformers prints a step's arguments in reprs. Only the opaque
# operation takes it off, so that no compiled graph holds so large an integer.
SEED_MASK = secrets.randbits(62)


def choose(mark: Mark, logits: Tensor, seeds: Tensor, fresh: Tensor) -> tuple[Tensor, Tensor]:
    """Return the tokens `(rows,)` and the rows' largest logits `(rows, 1)`. `seeds` are masked.

    Where the largest logit is not finite, the token means nothing.
    """
    if torch.compiler.is_compiling():
        tokens, top = torch.ops.hf_watermark.choose(
            logits, seeds, fresh, mark.options.scheme, mark.options.format, mark.variety
        )
        return tokens, top
    return _choose(mark, logits, seeds, fresh)


def _choose(mark: Mark, logits: Tensor, seeds: Tensor, fresh: Tensor) -> tuple[Tensor, Tensor]:
    seeds = (seeds ^ SEED_MASK).to(mark.format.seed_type)
    if (step := mark.decode_fused(logits, seeds, fresh)) is not None:
        return step.tokens, step.top[:, None]
    top = logits.amax(-1, keepdim=True).double()
    is_sound = top.isfinite()
    if logits.device.type != "cpu" or not is_sound.all():  # Only the CPU can look without waiting.
        logits = logits.where(is_sound, 0.0)
    return mark.decode(logits, top.where(is_sound, 0.0), seeds, fresh), top


@torch.library.custom_op("hf_watermark::choose", mutates_args=())
def _opaque(
    logits: Tensor, seeds: Tensor, fresh: Tensor, scheme: str, format: str, variety: float
) -> tuple[Tensor, Tensor]:
    return _choose(_keyless(scheme, format, variety), logits, seeds, fresh)


@_opaque.register_fake
def _shapes(logits: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    rows = logits.shape[0]
    return logits.new_empty(rows, dtype=torch.int64), logits.new_empty(rows, 1, dtype=torch.float64)


@cache
def _keyless(scheme: str, format: str, variety: float) -> Mark:
    return Mark.restored([Secret(b"")], WatermarkOptions(scheme, format=format, variety=variety))

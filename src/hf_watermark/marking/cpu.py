"""The CPU's way to decode from any noise: among the few tokens that may be chosen."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.formats.native import NativeFormat
from hf_watermark.formats.splitmix import top_bytes_in_numpy
from hf_watermark.marking import narrowing
from hf_watermark.schemes.base import Scheme
from hf_watermark.schemes.noise import KeyedNoise, Noise, VariedNoise

_GLANCE_STRIDE = 127


def decode(scheme: Scheme, logits: Tensor, top: Tensor, noise: KeyedNoise | VariedNoise) -> Tensor:
    """Return the tokens `(rows,)` for `logits` `(rows, vocabulary)`, whose float64 maxima are `top` `(rows, 1)`."""
    values, tops = (logits if logits.dtype == torch.float64 else logits.float()).numpy(), top.numpy()
    keyed, variety = (noise.keyed, noise.variety) if isinstance(noise, VariedNoise) else (noise, 0.0)

    def buckets_of(rows: slice, start: int, stop: int) -> Array:
        if isinstance(keyed.format, NativeFormat):
            return top_bytes_in_numpy(keyed.seeds.numpy()[rows, :, 0], start, stop)
        uniforms = keyed.format.token_uniforms(keyed.seeds[rows], torch.arange(start, stop, device="cpu"))
        return uniforms.mul_(narrowing.BUCKETS).long().clamp_max_(narrowing.BUCKETS - 1).numpy()

    def uniforms_of(tokens: Array) -> Array:
        return noise.token_uniforms(torch.from_numpy(tokens)).numpy()

    lowest = (tops - scheme.reach).astype(values.dtype)
    # All paths give the same token, so a glance is enough to pick the fastest.
    glance = values[:, ::_GLANCE_STRIDE] >= lowest
    is_wide = np.count_nonzero(glance) > glance.size // 8
    final: Noise = noise
    if is_wide and scheme.name == "gumbel":
        candidates = narrowing.for_gumbel(values, tops, buckets_of, uniforms_of, variety)
    elif is_wide and scheme.name == "inverse":
        candidates, within = narrowing.for_inverse(values, tops, buckets_of, noise.step_uniform().numpy())
        final = _WithUniform(noise, torch.from_numpy(within))
    else:
        candidates = np.flatnonzero(values >= lowest)
    tokens, kept = map(torch.from_numpy, narrowing.padded(values, candidates))
    return tokens.gather(1, scheme.decode(kept - top, tokens, final)[:, None])[:, 0]


@dataclass(frozen=True)
class _WithUniform:
    noise: Noise
    value: Tensor

    def token_uniforms(self, tokens: Tensor) -> Tensor:
        return self.noise.token_uniforms(tokens)

    def step_uniform(self) -> Tensor:
        return self.value

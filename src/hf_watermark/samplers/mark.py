"""A scheme under one key: what a `Watermark` wraps, and what generation and detection work with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import check_ids, uncompiled, with_float64
from hf_watermark._util.validation import fraction, look_up, unwrap, whole_number
from hf_watermark.formats import FORMATS
from hf_watermark.formats.base import FILL, Format
from hf_watermark.keys import KEY_VARIABLE, Secret
from hf_watermark.samplers import cpu, cpu_native, fused
from hf_watermark.samplers.checks import check_maxima, check_shapes
from hf_watermark.schemes import OF_TRANSFORMERS, SCHEMES
from hf_watermark.schemes.base import Scheme
from hf_watermark.schemes.noise import KeyedNoise

_MAX_CONTEXT_WIDTH = 1024
# Chosen with benchmarks/variety.py.
_DEFAULT_VARIETY = 0.04


@dataclass(frozen=True, eq=False, repr=False)
class Mark:
    """`format` holds the key, and hashes contexts of `width` tokens."""

    scheme: Scheme
    format: Format
    width: int
    warmup_tokens: int = 0
    # None stands for the default, which applies only where there is a warm-up.
    stated_variety: float | None = None
    # If there are any, these are used in place of `format`: one for each entry along the contexts' first dimension.
    keys: tuple[Format, ...] = ()

    @classmethod
    def restored(cls, settings: dict[str, Any], keyed: Format) -> "Mark":
        """Return the mark of these stored `settings`. Those of the first release have no variety."""
        sizes = settings["context_width"], settings["warmup_tokens"]
        return cls((SCHEMES | OF_TRANSFORMERS)[settings["scheme"]], keyed, *sizes, settings.get("variety"))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `Watermark`, but for the keys."""
        return {
            "scheme": self.scheme.name,
            "context_width": self.width,
            "warmup_tokens": self.warmup_tokens,
            "format": self.format.name,
            "key_b_probability": self.format.key_b_probability,
            "variety": self.stated_variety if self.warmup_tokens else self.variety,
            **self.format.options,
        }

    @property
    def variety(self) -> float:
        """Without a warm-up one prompt gives one text, and programs rely on that, so the default is then 0."""
        if self.stated_variety is None:
            return _DEFAULT_VARIETY if self.warmup_tokens else 0.0
        return self.stated_variety

    @property
    def kind(self) -> tuple[Any, ...]:
        """Marks of one kind differ only in their keys."""
        return tuple((self.settings | {"variety": self.variety}).values())

    def under(self, keys: Sequence[Format]) -> "Mark":
        """Return a mark of this kind with a key for each row, or with many keys for the same contexts `(1, ...)`."""
        return replace(self, format=keys[0], keys=tuple(keys))

    @property
    def secret(self) -> Secret:
        return self.format.secret

    @property
    def hidden_key_b_probability(self) -> float | None:
        """The chance of a second key that the detector cannot tell from the first. Tokens then have two pivots."""
        return self.format.hidden_key_b_probability(self.format.key_b_probability)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Mark) and self.settings == other.settings and self.secret == other.secret
        )

    def __hash__(self) -> int:
        return hash(tuple(self.settings.items()))

    def window(self, context: Tensor) -> Tensor:
        """Return the last `width` ids `(..., width)` of `context` `(..., length)`, filled in front if it is short."""
        if check_ids(context, "context").ndim == 0:
            raise ValueError("context must be shaped (..., length), got a single id.")
        window = context[..., -self.width :].long()
        missing = self.width - window.shape[-1]
        return torch.nn.functional.pad(window, (missing, 0), value=FILL) if missing else window

    def noise(self, windows: Tensor) -> KeyedNoise:
        """Return the noise that follows `windows` `(..., width)`, under each key that may have been used."""
        return KeyedNoise(self.format, self._candidates(windows))

    def pivots(self, tokens: Tensor, windows: Tensor) -> Tensor:
        """Return the pivots `(...)` of `tokens` `(...)`, or `(..., 2)` with two hidden keys."""
        if torch.compiler.is_compiling():
            return uncompiled(self.pivots, tokens, windows)
        pivots = self.scheme.pivot(tokens[..., None], self.noise(windows))
        return pivots[..., 0] if self.hidden_key_b_probability is None else pivots

    def choose(
        self, logits: Tensor, windows: Tensor, key_draws: Tensor | None = None, fresh: Tensor | None = None
    ) -> Tensor:
        """Return the tokens `(rows,)` that follow `windows`. See `seeds` for `key_draws`, and `decode` for `fresh`."""
        if torch.compiler.is_compiling():
            return uncompiled(self.choose, logits, windows, key_draws, fresh)
        check_shapes(logits, windows)
        device = logits.device
        if fused.serves(self.format, device):
            seeds = self.seeds(windows.to(device))
            if (step := self.decode_fused(logits, seeds, None if fresh is None else fresh.to(device))) is not None:
                check_maxima(step.top.cpu().numpy())
                return step.tokens
        if device.type == "cpu" and (tokens := self._choose_in_numpy(logits, windows, fresh)) is not None:
            return tokens
        logits = with_float64(logits.detach())
        top = logits.amax(-1, keepdim=True).double()
        # The step's one copy to the host: the contexts to hash, and the largest logits to check.
        on_host = torch.cat([windows.to(logits.device), top.view(torch.int64)], dim=1).cpu()
        check_maxima(on_host.numpy()[:, -1].view(np.float64))
        seeds = self.seeds(on_host[:, :-1], key_draws).to(logits.device)
        return self.decode(logits, top, seeds, None if fresh is None else fresh.to(logits.device)).to(device)

    def seeds(self, windows: Tensor, key_draws: Tensor | None = None) -> Tensor:
        """Return the seeds `(rows, 1, words)` of a step. Uniform `key_draws` `(rows,)` pick one of two hidden keys."""
        candidates = self._candidates(windows)
        if (chance := self.hidden_key_b_probability) is None:
            return candidates
        key_draws = torch.rand(len(candidates), device="cpu") if key_draws is None else key_draws
        return torch.where(key_draws[:, None, None] < chance, candidates[:, 1:], candidates[:, :1])

    def decode_fused(self, logits: Tensor, seeds: Tensor, fresh: Tensor | None) -> fused.Step | None:
        """`decode` by the kernels, where they serve."""
        variety = 0.0 if fresh is None else self.variety
        return fused.decode(self.scheme.name, self.format, logits, seeds, seeds if fresh is None else fresh, variety)

    def _choose_in_numpy(self, logits: Tensor, windows: Tensor, fresh: Tensor | None) -> Tensor | None:
        keys = self.keys or [self.format]
        return cpu_native.choose(self.scheme, keys, logits, windows, fresh if self.variety else None, self.variety)

    def _candidates(self, windows: Tensor) -> Tensor:
        if (on_device := fused.seeds(self.keys or [self.format], windows)) is not None:
            return on_device
        return self.format.seeds_of_each(self.keys, windows) if self.keys else self.format.seeds(windows)

    def decode(self, logits: Tensor, top: Tensor, seeds: Tensor, fresh: Tensor | None) -> Tensor:
        """Return the tokens `(rows,)`, with no copy to the host.

        Args:
            top: the rows' largest logits `(rows, 1)`, in float64.
            fresh: random int64 `(rows, 1)`, the seeds of the fresh noise for `variety`.
        """
        keyed = KeyedNoise(self.format, seeds)
        noise = keyed if fresh is None or not self.variety else self.scheme.varied(keyed, fresh, self.variety)
        if logits.device.type == "cpu":
            return cpu.decode(self.scheme, logits, top, noise)
        # Shortcuts would make shapes depend on data, and so stall an accelerator.
        return self.scheme.decode(logits - top, torch.arange(logits.shape[1], device=logits.device), noise)


def mark_for(
    key: Any,
    scheme: str = "gumbel",
    context_width: int = 4,
    warmup_tokens: int | None = None,
    format: str = "native",
    key_b: str | None = None,
    key_b_probability: float | None = None,
    variety: float | None = None,
) -> Mark:
    """Check the arguments of `Watermark`, and derive the key."""
    if key is None or key == "":
        raise ValueError(
            f"No key was given. Make one with `hf-watermark keygen` or generate_key(), keep it secret "
            f"(in {KEY_VARIABLE}, say), and pass it as `key`."
        )
    chosen, format_class = look_up(SCHEMES, scheme, "scheme"), look_up(FORMATS, format, "format")
    if format_class.only_scheme not in (None, scheme):
        raise ValueError(
            f"The {format} format has no {scheme} scheme. Use scheme={format_class.only_scheme!r}, or format='native'."
        )
    width = whole_number(context_width, "context_width", 1, _MAX_CONTEXT_WIDTH)
    keyed = format_class(key, scheme=scheme, width=width, key_b=key_b, key_b_probability=key_b_probability)
    warmup = whole_number(width if warmup_tokens is None else warmup_tokens, "warmup_tokens", 0)
    return Mark(chosen, keyed, width, warmup, None if variety is None else fraction(variety, "variety", zero=True))


def mark_of(watermark: object) -> Mark:
    """Return what a `Watermark` or a sampler wraps."""
    return unwrap(watermark, Mark, "a Watermark, as in Watermark(key=...)")


def is_watermark(value: object) -> bool:
    return isinstance(getattr(value, "__wrapped__", None), Mark)

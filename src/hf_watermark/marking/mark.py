"""A scheme under one key: what a `Watermark` wraps, and what generation and detection work with."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import check_ids, uncompiled, with_float64
from hf_watermark._util.validation import look_up, unwrap
from hf_watermark.formats import ALL_FORMATS, FORMATS
from hf_watermark.formats.base import FILL, Format
from hf_watermark.keys import KEY_VARIABLE, Key, Secret, derived_key
from hf_watermark.marking import cpu, cpu_native, fused
from hf_watermark.marking.checks import check_maxima, check_shapes
from hf_watermark.options import WatermarkOptions
from hf_watermark.schemes import ALL_SCHEMES, SCHEMES
from hf_watermark.schemes.base import Scheme
from hf_watermark.schemes.noise import KeyedNoise


@dataclass(frozen=True, eq=False, repr=False)
class Mark:
    """Options with their `keys`. Several keys belong to the entries along the contexts' first dimension."""

    options: WatermarkOptions
    keys: tuple[Format, ...]

    @classmethod
    def of(cls, key: Key, options: WatermarkOptions) -> "Mark":
        """Check that the key, the scheme and the format go together, and derive the key's material."""
        if key.value is None or key.value == "":
            raise ValueError(
                f"No key was given. Make one with `hf-watermark keygen` or generate_key(), keep it secret "
                f"(in {KEY_VARIABLE}, say), and pass it as `key`."
            )
        format = checked_format(options)
        options = format.completed_options(key, options)
        return cls(options, (format(format.secret_of(key, options), options),))

    @classmethod
    def restored(cls, secrets: Iterable[Secret], options: WatermarkOptions) -> "Mark":
        """Return the mark of keys whose material has been derived already."""
        format = ALL_FORMATS[options.format]
        return cls(options, tuple(format(secret, options) for secret in secrets))

    @property
    def scheme(self) -> Scheme:
        return ALL_SCHEMES[self.options.scheme]

    @property
    def format(self) -> Format:
        """The first key, for all that the keys have in common."""
        return self.keys[0]

    def with_keys(self, keys: Iterable[Format]) -> "Mark":
        return Mark(self.options, tuple(keys))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Mark) and self._identity() == other._identity())

    def __hash__(self) -> int:
        return hash(tuple(self.options.to_dict().items()))

    def _identity(self) -> tuple[dict[str, Any], list[Secret]]:
        return self.options.to_dict(), [key.secret for key in self.keys]

    @property
    def width(self) -> int:
        return self.options.context_width

    @property
    def variety(self) -> float:
        return self.options.effective_variety

    @property
    def warmup_tokens(self) -> int:
        return self.options.effective_warmup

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
        return pivots.squeeze(-1)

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
        return self.format.pick_seeds(
            candidates, lambda: torch.rand(len(candidates), device="cpu") if key_draws is None else key_draws
        )

    def decode_fused(self, logits: Tensor, seeds: Tensor, fresh: Tensor | None) -> fused.Step | None:
        """`decode` by the kernels, where they serve."""
        variety = 0.0 if fresh is None else self.variety
        return fused.decode(self.scheme.name, self.format, logits, seeds, seeds if fresh is None else fresh, variety)

    def _choose_in_numpy(self, logits: Tensor, windows: Tensor, fresh: Tensor | None) -> Tensor | None:
        keys = self.keys
        return cpu_native.choose(self.scheme, keys, logits, windows, fresh if self.variety else None, self.variety)

    def _candidates(self, windows: Tensor) -> Tensor:
        if (on_device := fused.seeds(self.keys, windows)) is not None:
            return on_device
        return self.format.seeds_of_each(self.keys, windows) if len(self.keys) > 1 else self.format.seeds(windows)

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


def checked_format(options: WatermarkOptions) -> type[Format]:
    """Return the format that the options name, if it can carry their scheme."""
    look_up(SCHEMES, options.scheme, "scheme")
    format = look_up(FORMATS, options.format, "format")
    if format.only_scheme not in (None, options.scheme):
        raise ValueError(
            f"The {options.format} format has no {options.scheme} scheme. "
            f"Use scheme={format.only_scheme!r}, or format='native'."
        )
    return format


def derived_mark(parent: str, names: Iterable[str], options: WatermarkOptions) -> Mark:
    """Return the mark that has the key `derive_key(parent, name)` for each name. `parent` has been checked."""
    format = checked_format(options)
    if options.format != "native":
        raise ValueError(f"Derived keys are those of the native format, and {options.format} takes others.")
    return Mark.restored((format.secret_of(Key(derived_key(parent, name)), options) for name in names), options)


def mark_of(watermark: object) -> Mark:
    """Return what a `Watermark` or a sampler wraps."""
    return unwrap(watermark, Mark, "a Watermark, as in Watermark(key=...)")


def is_watermark(value: object) -> bool:
    return isinstance(getattr(value, "__wrapped__", None), Mark)

"""Launches the Triton kernels. They serve a device only after they have matched the torch code on it.

Where they do not serve, the functions here return None, and their caller goes on with the torch code.
"""

import contextlib
import importlib
import importlib.util
import os
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array, to_device
from hf_watermark.formats.base import Format
from hf_watermark.formats.native import NativeFormat
from hf_watermark.keys import Secret
from hf_watermark.marking.slots import SlotBatch
from hf_watermark.options import WatermarkOptions
from hf_watermark.schemes import SCHEMES
from hf_watermark.schemes.noise import KeyedNoise

T = TypeVar("T")

SWITCH = "HF_WATERMARK_KERNELS"
OLDEST_TRITON = (3, 2)
# The tests add the CPU, where Triton's interpreter runs the kernels.
DEVICE_TYPES = ("cuda",)
_WITH_KERNELS = ("gumbel", "inverse")
_DTYPES = (torch.float16, torch.bfloat16, torch.float32)


class Step(NamedTuple):
    """The `tokens` `(rows,)`, `scores` that allow only them, and the rows' largest logits, which nobody has checked."""

    tokens: Tensor
    scores: Tensor
    top: Tensor


def may_serve() -> bool:
    return torch.cuda.is_available() or "cpu" in DEVICE_TYPES


def serves(format: Format, device: torch.device) -> bool:
    if device.type not in DEVICE_TYPES or not isinstance(format, NativeFormat) or torch.compiler.is_compiling():
        return False
    if os.environ.get(SWITCH, "1").lower() in ("0", "false", "no", "off"):
        return False
    if device not in _is_sound:
        with _checking:
            if device not in _is_sound:
                _is_sound[device] = _has_triton(device) and bool(_guarded(device, partial(_check, device)))
    return _is_sound[device]


def seeds(keys: Sequence[Format], contexts: Tensor) -> Tensor | None:
    """Return the seeds `(..., 1, 2)` of `contexts` `(..., width)`, under one key or one for each first index."""
    if not serves(keys[0], contexts.device):
        return None
    return _guarded(contexts.device, partial(_seeds, keys, contexts))


def decode(scheme: str, format: Format, logits: Tensor, seeds: Tensor, fresh: Tensor, variety: float) -> Step | None:
    """Choose tokens from `seeds` `(rows, 1, 2)` and the seeds of the `fresh` noise `(rows, 1)`."""
    if not (_has_kernel(scheme, logits) and serves(format, logits.device)):
        return None
    return _guarded(logits.device, partial(_decode, scheme, logits, seeds, fresh, variety))


def slot_contexts(format: Format, batch: SlotBatch, width: int, warmup_tokens: int) -> tuple[Tensor, Tensor] | None:
    """`slots.contexts`, in one launch."""
    if not serves(format, device := batch.slots.device):
        return None
    return _guarded(device, partial(_kernels("slots").contexts, batch, width, warmup_tokens))


def step(
    scheme: str,
    keys: Sequence[Format],
    logits: Tensor,
    ids: Tensor,
    padding: Tensor | None,
    noise: tuple[Array, Array | None],
    variety: float,
    *,
    warms_up: bool,
) -> Step | None:
    """Choose the tokens after `ids`. The host's `noise` is a random context for each row, and any fresh seeds."""
    device, (random, fresh) = logits.device, noise

    def launches() -> Step:
        # One copy for both, which does not wait for the device.
        words = to_device(np.concatenate([random, random[:, :1] if fresh is None else fresh], axis=None), device)
        contexts, fresh_seeds = words[: random.size].view(random.shape), words[random.size :]
        flags = None if padding is None else padding.to(device)
        windows = _kernels("contexts").windows(ids.to(device), flags, contexts, warms_up=warms_up)
        return _decode(scheme, logits, _seeds(keys, windows), fresh_seeds, 0.0 if fresh is None else variety)

    return _guarded(device, launches) if _has_kernel(scheme, logits) else None


_is_sound: dict[torch.device, bool] = {}
_checking = threading.Lock()
# For each key and device, the last list of keys that began with it, and their round keys.
_schedules: WeakKeyDictionary[Format, dict[torch.device, tuple[list[Secret], Tensor]]] = WeakKeyDictionary()


def _has_kernel(scheme: str, logits: Tensor) -> bool:
    return scheme in _WITH_KERNELS and logits.dtype in _DTYPES and logits.numel() > 0


def _kernels(name: str) -> Any:
    return importlib.import_module(f"hf_watermark.kernels.{name}")


def _has_triton(device: torch.device) -> bool:
    if (device.type == "cuda" and not torch.cuda.is_available()) or not importlib.util.find_spec("triton"):
        return False

    from importlib.metadata import PackageNotFoundError, version

    with contextlib.suppress(PackageNotFoundError):  # Some builds of torch bring it under another name.
        return tuple(map(int, version("triton").split(".")[:2])) >= OLDEST_TRITON
    return True


def _guarded(device: torch.device, launch: Callable[[], T]) -> T | None:
    """Another shape or type compiles another kernel, so any launch may be the one that fails."""
    try:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            return launch()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        _is_sound[device] = False
        cause = str(error).strip().rpartition("\n")[2][:200]
        warnings.warn(
            f"The watermark's kernels failed on {device} ({type(error).__name__}: {cause}), so the slower torch code "
            f"is used there. The text is marked all the same. {SWITCH}=0 skips them.",
            stacklevel=2,
        )
        return None


def _seeds(keys: Sequence[Format], contexts: Tensor) -> Tensor:
    aes, device, (*shape, width) = _kernels("aes"), contexts.device, contexts.shape
    kept = _schedules.setdefault(keys[0], {})
    others, (known, schedules) = [key.secret for key in keys], kept.get(device, (None, None))
    if schedules is None or known != others:
        schedules = to_device(aes.round_keys([key.secret.reveal() for key in keys]), device)
        kept[device] = others, schedules
    rows = contexts.reshape(shape[0] if shape else 1, int(np.prod(shape[1:])), width)
    found: Tensor = aes.seeds(schedules, rows)
    return found.view(*((len(found), *shape[1:]) if shape else ()), 1, 2)


def _decode(scheme: str, logits: Tensor, seeds: Tensor, fresh: Tensor, variety: float) -> Step:
    return Step(*_kernels(scheme).decode(logits.detach(), seeds.contiguous(), fresh.contiguous(), variety))


def _check(device: torch.device) -> bool:
    """Run every kernel on a small case, beside the torch code on the CPU. This leaves torch's generator alone."""
    generator, rows = np.random.default_rng(0), 4
    keys = [NativeFormat(Secret(generator.bytes(32)), WatermarkOptions()) for _ in range(rows)]
    ids, random, fresh = (torch.from_numpy(generator.integers(2**31, size=(rows, n))) for n in (12, 5, 1))
    ids[0, -5:] = ids[0, :5]
    logits = torch.from_numpy(generator.normal(0, 2, (rows, 1100))).float()
    logits[1, 50:] = -torch.inf

    windows = _kernels("contexts").windows(ids.to(device), None, random.to(device), warms_up=False)
    found = _seeds(keys, windows)
    noise = KeyedNoise(keys[0], NativeFormat.seeds_of_each(keys, torch.cat([random[:1], ids[1:, -5:]])))
    agrees = found.cpu().equal(noise.seeds)
    for scheme in (SCHEMES[name] for name in _WITH_KERNELS):
        shifted = logits.double() - logits.amax(-1, keepdim=True)
        expected = scheme.decode(shifted, torch.arange(1100, device="cpu"), scheme.varied(noise, fresh, 0.04))
        result = _decode(scheme.name, logits.to(device), found, fresh.to(device), 0.04)
        allowed = torch.full_like(logits, -torch.inf).scatter_(1, expected[:, None], 0.0)
        agrees &= result.tokens.cpu().equal(expected) and result.scores.cpu().equal(allowed)
    if not agrees:
        raise ArithmeticError("they gave other results than the reference")
    return True

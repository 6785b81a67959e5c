"""Launches the Triton kernels. They are used on a device only after they have matched the torch code on it.

Where they are not, or where one fails, the functions here return None, and their caller goes on without them.
"""

import contextlib
import importlib
import importlib.util
import os
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import to_device
from hf_watermark.formats import adaptive
from hf_watermark.formats.base import Key
from hf_watermark.formats.native import NativeKey
from hf_watermark.generation.batch import (
    Batch,
    PaddedBatch,
    Seeds,
    TableBatch,
    fresh_seeds,
    random_contexts,
)
from hf_watermark.keys import Secret
from hf_watermark.schemes import SCHEMES
from hf_watermark.schemes.base import Scheme
from hf_watermark.settings import ADAPTIVE, WatermarkOptions

T = TypeVar("T")

SWITCH = "HF_WATERMARK_KERNELS"
OLDEST_TRITON = (3, 2)
# The tests add the CPU, where Triton's interpreter runs the kernels.
DEVICE_TYPES = ("cuda",)
_DTYPES = (torch.float16, torch.bfloat16, torch.float32)

_is_sound: dict[torch.device, bool] = {}
_checking = threading.Lock()
# For each key and device, the last list of keys that began with it, and their round keys.
_schedules: WeakKeyDictionary[Key, dict[torch.device, tuple[list[Secret], Tensor]]] = WeakKeyDictionary()


def may_be_used() -> bool:
    return torch.cuda.is_available() or "cpu" in DEVICE_TYPES


def supports(key: Key, device: torch.device) -> bool:
    """Say whether the kernels hash for this format on this device. The first call for a device checks them there."""
    if type(key) is not NativeKey or device.type not in DEVICE_TYPES or torch.compiler.is_compiling():
        return False
    if os.environ.get(SWITCH, "1").lower() in ("0", "false", "no", "off"):
        return False
    if device not in _is_sound:
        with _checking:
            if device not in _is_sound:
                _is_sound[device] = _has_triton(device) and bool(_guarded(device, partial(_check, device)))
    return _is_sound[device]


def find_contexts(key: Key, options: WatermarkOptions, batch: Batch) -> tuple[Tensor, Tensor] | None:
    """Return the contexts `(rows, width)` and the seeds `(rows, 1)` of the fresh noise."""
    device = (batch.table if isinstance(batch, TableBatch) else batch.ids).device
    # Settings that differ between the rows of a padded batch come from the host, which then has the ids too.
    if isinstance(batch.variety, Tensor) or not supports(key, device):
        return None
    return _guarded(device, partial(_find_contexts, options, batch))


def seeds(keys: Sequence[Key], contexts: Tensor) -> Tensor | None:
    """Return the seeds `(..., 1, 2)` of `contexts` `(..., width)`, under one key or one for each first index."""
    if not supports(keys[0], contexts.device):
        return None
    return _guarded(contexts.device, partial(_seeds, keys, contexts))


def schedules_of(keys: Sequence[Key], device: torch.device) -> Tensor:
    """Return the round keys `(keys, 60)` on a device that `supports` them."""
    return to_device(_kernels("aes").round_keys([key.reveal() for key in keys]), device)


def seeds_under(schedules: Tensor, contexts: Tensor) -> Tensor | None:
    """Return the seeds `(rows, 1, 2)` of `contexts` `(rows, width)`, each under its own `schedules` `(rows, 60)`."""
    return _guarded(contexts.device, lambda: _kernels("aes").seeds(schedules, contexts[:, None]))


def can_choose(scheme: Scheme, key: Key, logits: Tensor) -> bool:
    has_kernel = scheme.kernel is not None and logits.dtype in _DTYPES
    return has_kernel and supports(key, logits.device) and logits.numel() > 0


def choose(
    scheme: Scheme, logits: Tensor, seeds: Seeds, near_ties: float | Tensor
) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return the tokens `(rows,)`, the rows' largest logits `(rows,)`, and scores that allow only the tokens."""
    return _guarded(logits.device, partial(_choose, scheme, logits, seeds, near_ties))


def _kernels(name: str) -> Any:
    return importlib.import_module(f"hf_watermark.generation.kernels.{name}")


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


def _find_contexts(options: WatermarkOptions, batch: Batch) -> tuple[Tensor, Tensor]:
    table, padding = batch, None
    if isinstance(batch, PaddedBatch):
        table, padding = batch.as_table(), None if batch.padding is None else batch.padding.to(batch.ids.device)
    kernel = _kernels("contexts")
    contexts, fresh = kernel.of_table(table, padding, options.longest_context, is_adaptive=options.is_adaptive)
    return contexts, fresh


def _seeds(keys: Sequence[Key], contexts: Tensor) -> Tensor:
    aes, device = _kernels("aes"), contexts.device
    by_device, secrets = _schedules.setdefault(keys[0], {}), [Secret(key.reveal()) for key in keys]
    last_secrets, schedules = by_device.get(device, (None, None))
    if schedules is None or last_secrets != secrets:
        schedules = schedules_of(keys, device)
        by_device[device] = secrets, schedules
    *shape, width = contexts.shape
    by_key = contexts.reshape(shape[0] if shape else 1, int(np.prod(shape[1:])), width)
    hashed: Tensor = aes.seeds(schedules, by_key)
    return hashed.view(*((len(hashed), *shape[1:]) if shape else ()), 1, 2)


def _choose(scheme: Scheme, logits: Tensor, seeds: Seeds, near_ties: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    keyed = seeds.keyed.contiguous()
    # Without variety the fresh seeds have no effect, so any will do.
    fresh = keyed if seeds.fresh is None else seeds.fresh.contiguous()
    settings = (
        setting if isinstance(setting, Tensor) else _constant(setting, logits.device).expand(len(logits), 1)
        for setting in (seeds.variety, near_ties)
    )
    tokens, scores, top = _kernels(str(scheme.kernel)).decode(logits.detach(), keyed, fresh, *settings)
    return tokens, top, scores


@lru_cache(maxsize=64)
def _constant(value: float, device: torch.device) -> Tensor:
    return to_device(np.full((1, 1), value, np.float64), device)


def _check(device: torch.device) -> bool:
    """Run every kernel on a small case, beside the torch code on the CPU. This leaves torch's generator alone."""
    generator, rows = np.random.default_rng(0), 4
    keys = [NativeKey(Secret(generator.bytes(32)), WatermarkOptions()) for _ in range(rows)]
    ids, nonces = (torch.from_numpy(generator.integers(2**31, size=(rows, n))) for n in (12, 1))
    ids[0, -5:] = ids[0, :5]
    logits = torch.from_numpy(generator.normal(0, 2, (rows, 1100))).float()
    logits[1, 50:] = -torch.inf
    near_ties = torch.tensor([[0.0], [0.0], [0.0], [0.3]], dtype=torch.float64, device="cpu")

    warm, options = PaddedBatch(ids, 7, 4, 0.04, nonces), WatermarkOptions(context_width=5)
    fresh, greedy = fresh_seeds(warm, ids), warm._replace(answer_lengths=0, is_greedy=True)
    expected_contexts = torch.cat([random_contexts(fresh[:1], 5), ids[1:, -5:]])
    reference = Seeds(NativeKey.seeds_of_each(keys, expected_contexts), fresh, 0.04)
    contexts, fresh_on_device = _find_contexts(options, warm._replace(ids=ids.to(device)))
    agrees = _seeds(keys, contexts).cpu().equal(reference.keyed) and fresh_on_device.cpu().equal(fresh)
    derived, _ = _find_contexts(options, greedy._replace(ids=ids.to(device)))
    agrees &= derived.cpu().equal(random_contexts(fresh_seeds(greedy, ids), 5))
    agrees &= _adaptive_contexts_agree(device)
    shifted = logits.double() - logits.amax(-1, keepdim=True)
    shifted[shifted < near_ties.log()] = -torch.inf
    for scheme in (scheme for scheme in SCHEMES.values() if scheme.kernel):
        expected = scheme.decode(shifted, torch.arange(1100, device="cpu"), reference.noise(scheme, keys[0]))
        tokens, _, scores = _choose(scheme, logits.to(device), reference.to(device), near_ties.to(device))
        allowed = torch.full_like(logits, -torch.inf).scatter_(1, expected[:, None], 0.0)
        agrees &= tokens.cpu().equal(expected) and scores.cpu().equal(allowed)
    if not agrees:
        raise ArithmeticError("they gave other results than the reference")
    return True


def _adaptive_contexts_agree(device: torch.device) -> bool:
    """The four rows' contexts have the widths 1 to 4: by their rarity, and by what has occurred."""
    rows = [[1, 2, 3, 4, 5, 9000], [9000, 2, 3, 4, 5, 9000], [1, 2, 3, 200, 201, 202], [7, 8, 9000, 7, 8, 9000]]
    ids = torch.tensor(rows, device="cpu")
    expected, batch = ids[:, -4:].clone(), PaddedBatch(ids.to(device), ids.shape[1], 0, 0.0, ids[:, :1])
    adaptive.shorten(expected, adaptive.are_common(ids), adaptive.have_occurred(ids))
    return expected.equal(_find_contexts(WatermarkOptions(context_width=ADAPTIVE), batch)[0].cpu())

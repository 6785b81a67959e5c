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
from hf_watermark.formats.base import Format
from hf_watermark.formats.native import NativeFormat
from hf_watermark.generation.batch import Batch, DrawnNoise, RepeatableNoise, Seeds, TableBatch, adapted_lengths
from hf_watermark.keys import Secret
from hf_watermark.schemes import SCHEMES
from hf_watermark.schemes.base import Scheme
from hf_watermark.settings import WatermarkOptions

T = TypeVar("T")

SWITCH = "HF_WATERMARK_KERNELS"
OLDEST_TRITON = (3, 2)
# The tests add the CPU, where Triton's interpreter runs the kernels.
DEVICE_TYPES = ("cuda",)
_DTYPES = (torch.float16, torch.bfloat16, torch.float32)

_is_sound: dict[torch.device, bool] = {}
_checking = threading.Lock()
# For each key and device, the last list of keys that began with it, and their round keys.
_schedules: WeakKeyDictionary[Format, dict[torch.device, tuple[list[Secret], Tensor]]] = WeakKeyDictionary()


def may_be_used() -> bool:
    return torch.cuda.is_available() or "cpu" in DEVICE_TYPES


def supports(format: Format, device: torch.device) -> bool:
    """Say whether the kernels hash for this format on this device. The first call for a device checks them there."""
    if type(format) is not NativeFormat or device.type not in DEVICE_TYPES or torch.compiler.is_compiling():
        return False
    if os.environ.get(SWITCH, "1").lower() in ("0", "false", "no", "off"):
        return False
    if device not in _is_sound:
        with _checking:
            if device not in _is_sound:
                _is_sound[device] = _has_triton(device) and bool(_guarded(device, partial(_check, device)))
    return _is_sound[device]


def find_contexts(format: Format, options: WatermarkOptions, batch: Batch) -> tuple[Tensor, Tensor] | None:
    """Return the contexts `(rows, width)` and the seeds `(rows, 1)` of the variety."""
    device = (batch.table if isinstance(batch, TableBatch) else batch.ids).device
    # Settings that differ between the rows of a padded batch come from the host, which then has the ids too.
    if isinstance(batch.variety, Tensor) or not supports(format, device):
        return None
    return _guarded(device, partial(_find_contexts, options, batch))


def seeds(keys: Sequence[Format], contexts: Tensor) -> Tensor | None:
    """Return the seeds `(..., 1, 2)` of `contexts` `(..., width)`, under one key or one for each first index."""
    if not supports(keys[0], contexts.device):
        return None
    return _guarded(contexts.device, partial(_seeds, keys, contexts))


def schedules_of(keys: Sequence[Format], device: torch.device) -> Tensor:
    """Return the round keys `(keys, 60)` on a device that `supports` them."""
    return to_device(_kernels("aes").round_keys([key.secret.reveal() for key in keys]), device)


def seeds_under(schedules: Tensor, contexts: Tensor) -> Tensor | None:
    """Return the seeds `(rows, 1, 2)` of `contexts` `(rows, width)`, each under its own `schedules` `(rows, 60)`."""
    return _guarded(contexts.device, lambda: _kernels("aes").seeds(schedules, contexts[:, None]))


def can_choose(scheme: Scheme, format: Format, logits: Tensor) -> bool:
    has_kernel = scheme.kernel is not None and logits.dtype in _DTYPES
    return has_kernel and supports(format, logits.device) and logits.numel() > 0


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
    kernel, width = _kernels("contexts"), options.longest_context
    if isinstance(batch, TableBatch):
        settings = width, batch.warmup_tokens, batch.greedy_slots
        contexts, fresh = kernel.of_table(batch[:3], batch.rows, *settings, is_adaptive=options.is_adaptive)
        return contexts, fresh
    # One copy for both kinds of fresh noise, which does not wait for the device.
    drawn = np.concatenate([batch.noise.contexts().numpy(), batch.noise.variety_seeds().numpy()], axis=None)
    rows, device = len(batch.ids), batch.ids.device
    random_contexts, fresh = to_device(drawn, device).split([rows * width, rows])
    padding = None if batch.padding is None else batch.padding.to(device)
    flags = {"warms_up": batch.answer_lengths < batch.warmup_tokens, "is_greedy": batch.is_greedy}
    adapts_to = adapted_lengths(batch, batch.ids.shape[1]) if options.is_adaptive else None
    contexts = kernel.of_padded(batch.ids, padding, random_contexts.view(rows, width), adapts_to=adapts_to, **flags)
    return contexts, fresh[:, None]


def _seeds(keys: Sequence[Format], contexts: Tensor) -> Tensor:
    aes, device = _kernels("aes"), contexts.device
    by_device, secrets = _schedules.setdefault(keys[0], {}), [key.secret for key in keys]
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
    keys = [NativeFormat(Secret(generator.bytes(32)), WatermarkOptions()) for _ in range(rows)]
    ids, random, fresh = (torch.from_numpy(generator.integers(2**31, size=(rows, n))) for n in (12, 5, 1))
    ids[0, -5:] = ids[0, :5]
    logits = torch.from_numpy(generator.normal(0, 2, (rows, 1100))).float()
    logits[1, 50:] = -torch.inf
    near_ties = torch.tensor([[0.0], [0.0], [0.0], [0.3]], dtype=torch.float64, device="cpu")

    of_padded = partial(_kernels("contexts").of_padded, ids.to(device), None, random.to(device))
    reference = Seeds(NativeFormat.seeds_of_each(keys, torch.cat([random[:1], ids[1:, -5:]])), fresh, 0.04)
    agrees = _seeds(keys, of_padded(warms_up=False, is_greedy=False)).cpu().equal(reference.keyed)
    derived = RepeatableNoise(DrawnNoise(random, fresh, fresh), True, ids, 5).contexts()
    agrees &= of_padded(warms_up=True, is_greedy=True).cpu().equal(derived)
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
    expected, on_device = ids[:, -4:].clone(), ids.to(device)
    adaptive.shorten(expected, adaptive.are_common(ids), adaptive.have_occurred(ids))
    flags = {"warms_up": False, "is_greedy": False, "adapts_to": ids.shape[1]}
    return expected.equal(_kernels("contexts").of_padded(on_device, None, on_device[:, :4].clone(), **flags).cpu())

"""Launches the Triton kernels. Each is checked against the torch code when it is first needed on a device.

Where they cannot run, or one has failed, the functions here return None, and their caller goes on without them.
"""

import contextlib
import importlib
import importlib.util
import os
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import arrived, is_capturing, to_device
from hf_watermark.formats.base import Key
from hf_watermark.formats.native import NativeKey
from hf_watermark.generation.batch import (
    Batch,
    PaddedBatch,
    Seeds,
    TableBatch,
)
from hf_watermark.generation.truncation import Truncation, truncated
from hf_watermark.keys import Secret
from hf_watermark.schemes.base import Scheme
from hf_watermark.settings import WatermarkOptions

T = TypeVar("T")

SWITCH = "HF_WATERMARK_KERNELS"
OLDEST_TRITON = (3, 2)
# The tests add the CPU, where Triton's interpreter runs the kernels.
DEVICE_TYPES = ("cuda",)
_DTYPES = (torch.float16, torch.bfloat16, torch.float32)

_is_sound: dict[torch.device, bool] = {}
_checked: set[tuple[torch.device, str]] = set()
_checking = threading.Lock()
# For each key and device, the last list of keys that began with it, and their round keys.
_schedules: WeakKeyDictionary[Key, dict[torch.device, tuple[list[Secret], Tensor]]] = WeakKeyDictionary()


def may_be_used() -> bool:
    return torch.cuda.is_available() or "cpu" in DEVICE_TYPES


def supports(key: Key, device: torch.device) -> bool:
    """Say whether the kernels hash for this format on this device."""
    if type(key) is not NativeKey or device.type not in DEVICE_TYPES or torch.compiler.is_compiling():
        return False
    if os.environ.get(SWITCH, "1").lower() in ("0", "false", "no", "off"):
        return False
    if device not in _is_sound:
        _is_sound.setdefault(device, _has_triton(device))
    return _is_sound[device]


def find_contexts(
    key: Key, options: WatermarkOptions, batch: Batch, in_torch: Callable[[Batch], Any]
) -> tuple[Tensor, Tensor] | None:
    """Return the contexts `(rows, width)` and the seeds `(rows, 1)` of the fresh noise, as `in_torch` finds them."""
    device = (batch.table if isinstance(batch, TableBatch) else batch.ids).device
    # Settings that differ between the rows of a padded batch come from the host, which then has the ids too.
    if isinstance(batch.variety, Tensor) or not supports(key, device):
        return None
    check = partial(_contexts_agree, options, batch, in_torch)
    return _guarded(
        device, partial(_find_contexts, options, batch), f"contexts of width {options.context_width}", check
    )


def seeds(keys: Sequence[Key], contexts: Tensor) -> Tensor | None:
    """Return the seeds `(..., 1, 2)` of `contexts` `(..., width)`, under one key or one for each first index."""
    if not supports(keys[0], contexts.device):
        return None
    return _guarded(contexts.device, partial(_seeds, keys, contexts), "seeds", partial(_seeds_agree, contexts))


def schedules_of(keys: Sequence[Key], device: torch.device) -> Tensor:
    """Return the round keys `(keys, 60)` on a device that `supports` them."""
    return to_device(_kernels("aes").round_keys([key.reveal() for key in keys]), device)


def seeds_under(schedules: Tensor, contexts: Tensor) -> Tensor | None:
    """Return the seeds `(rows, 1, 2)` of `contexts` `(rows, width)`, each under its own `schedules` `(rows, 60)`."""

    def launch() -> Any:
        return _kernels("aes").seeds(schedules, contexts[:, None])

    return _guarded(contexts.device, launch, "seeds", partial(_seeds_agree, contexts))


def can_choose(scheme: Scheme, key: Key, logits: Tensor) -> bool:
    has_kernel = scheme.kernel is not None and logits.dtype in _DTYPES
    return has_kernel and supports(key, logits.device) and logits.numel() > 0


def choose(scheme: Scheme, logits: Tensor, seeds: Seeds, truncation: Truncation) -> tuple[Tensor, Tensor] | None:
    """Return the tokens `(rows,)` and the rows' largest logits `(rows,)`."""
    name = f"{scheme.name} tokens after truncation" if truncation.forbids_tokens else f"{scheme.name} tokens"
    check = partial(_tokens_agree, scheme, logits, truncation)
    return _guarded(logits.device, partial(_choose, scheme, logits, seeds, truncation), name, check)


def _kernels(name: str) -> Any:
    return importlib.import_module(f"hf_watermark.generation.kernels.{name}")


def _has_triton(device: torch.device) -> bool:
    if (device.type == "cuda" and not torch.cuda.is_available()) or not importlib.util.find_spec("triton"):
        return False

    from importlib.metadata import PackageNotFoundError, version

    with contextlib.suppress(PackageNotFoundError):  # Some builds of torch bring it under another name.
        return tuple(map(int, version("triton").split(".")[:2])) >= OLDEST_TRITON
    return True


def _guarded(device: torch.device, launch: Callable[[], T], results: str, agrees: Callable[[], bool]) -> T | None:
    """Launch kernels, but before their first `results` on this device, see that their check `agrees`.

    Another shape or type compiles another kernel, so any launch may be the one that fails.
    """
    try:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            if (device, results) not in _checked:
                with _checking:
                    if not agrees():
                        raise ArithmeticError(f"they gave other {results} than the reference")
                    _checked.add((device, results))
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
        schedules = arrived(schedules_of(keys, device))
        by_device[device] = secrets, schedules
    *shape, width = contexts.shape
    by_key = contexts.reshape(shape[0] if shape else 1, int(np.prod(shape[1:])), width)
    hashed: Tensor = aes.seeds(schedules, by_key)
    return hashed.view(*((len(hashed), *shape[1:]) if shape else ()), 1, 2)


def _choose(scheme: Scheme, logits: Tensor, seeds: Seeds, truncation: Truncation) -> tuple[Tensor, Tensor]:
    keyed = seeds.keyed.contiguous()
    # Without variety the fresh seeds have no effect, so any will do.
    fresh = keyed if seeds.fresh is None else seeds.fresh.contiguous()
    varieties, *settings = _of_each_row((seeds.variety, *truncation.values), logits)
    given = logits.detach(), keyed, fresh, varieties, truncation.with_values(settings)
    tokens, top = _kernels(str(scheme.kernel)).decode(*given, forbids_tokens=truncation.forbids_tokens)
    return tokens, top


def _of_each_row(settings: Sequence[float | Tensor], logits: Tensor) -> list[Tensor]:
    """Return the settings as float64 tensors `(rows, 1)`."""
    numbers = [setting for setting in settings if not isinstance(setting, Tensor)]
    if is_capturing(logits.device):  # A graph would repeat a copy from the host long after its source was freed.
        made = (logits.new_full((len(logits), 1), number, dtype=torch.float64) for number in numbers)
    else:
        together = to_device(np.array(numbers, np.float64), logits.device)
        made = (column for column in together[:, None, None].expand(-1, len(logits), 1).unbind())
    return [setting if isinstance(setting, Tensor) else next(made) for setting in settings]


# Each check has the sizes and types of the call that it precedes, so that it compiles no kernel of its own. None draws
# from torch's generator.


def _contexts_agree(options: WatermarkOptions, batch: Batch, in_torch: Callable[[Batch], Any]) -> bool:
    """A first step is mostly in the warm-up, so the batch is tried without one too."""
    for tried in (batch, batch._replace(warmup_tokens=0)):
        expected, (ids, fresh) = in_torch(tried), _find_contexts(options, tried)
        if not (ids.cpu().equal(expected.ids.cpu()) and fresh.cpu().equal(expected.fresh.cpu())):
            return False
    return True


def _seeds_agree(like: Tensor) -> bool:
    generator = np.random.default_rng(0)
    keys = [NativeKey(Secret(generator.bytes(32)), WatermarkOptions()) for _ in range(4)]
    contexts = torch.from_numpy(generator.integers(2**31, size=(len(keys), like.shape[-1])))
    return _seeds(keys, contexts.to(like.device)).cpu().equal(NativeKey.seeds_of_each(keys, contexts))


def _tokens_agree(scheme: Scheme, like: Tensor, truncation: Truncation) -> bool:
    """With so few distinct logits, no cutoff falls within a rounding error of a token."""
    generator, size = np.random.default_rng(0), like.shape[1]
    logits = torch.from_numpy(generator.normal(0, 3, (2, size)).round(1)).to(like.dtype)
    words = torch.from_numpy(generator.integers(2**63, size=(2, 1, 3)))
    seeds = Seeds(words[..., :2], words[..., 2], 0.04)
    by_row = torch.tensor([[0.7, 0, 0.9, 0], [1.0, 50, 0.8, 0.01]], dtype=torch.float64, device="cpu")
    tried = truncation.with_values(by_row.split(1, dim=1)) if truncation.forbids_tokens else Truncation(0.7)
    left, noise = truncated(logits, tried).double(), seeds.noise(scheme, NativeKey.without_secret())
    expected = scheme.decode(left - left.amax(-1, keepdim=True), torch.arange(size, device="cpu"), noise)
    tokens, _ = _choose(scheme, logits.to(like.device), seeds.to(like.device), tried.to(like.device))
    return tokens.cpu().equal(expected)

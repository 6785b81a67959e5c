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
from hf_watermark.generation import pacing
from hf_watermark.generation.batch import (
    Batch,
    PaddedBatch,
    Plan,
    Seeds,
    Steering,
    TableBatch,
    TableRows,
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
# One check may need another kernel, and so its check.
_checking = threading.RLock()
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
) -> tuple[Tensor, Tensor, TableBatch] | None:
    """Return the contexts `(rows, width)` and fresh seeds `(rows, 1)` that `in_torch` finds, and the batch's table."""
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


def paced_seeds(
    keys: Sequence[Key] | Tensor, options: WatermarkOptions, contexts: Tensor, batch: TableBatch, plan: Plan
) -> tuple[Tensor, Tensor] | None:
    """Return the seeds of `contexts` and the steering weights `(rows, 1)`, under `keys` or their schedules."""
    name = f"{options.scheme} weights at width {options.context_width}"
    launch = partial(_paced_seeds, keys, options, contexts, batch, plan)
    return _guarded(contexts.device, launch, name, partial(_weights_agree, options, batch))


def can_choose(scheme: Scheme, key: Key, logits: Tensor) -> bool:
    has_kernel = scheme.kernel is not None and logits.dtype in _DTYPES
    return has_kernel and supports(key, logits.device) and logits.numel() > 0


def choose(
    scheme: Scheme, logits: Tensor, seeds: Seeds, truncation: Truncation, asked: Tensor | None = None
) -> tuple[Tensor, Tensor] | None:
    """Return the tokens `(rows,)` and the rows' largest logits `(rows,)`. Those `asked` for may be known already."""
    name = f"{'' if seeds.plan is None else 'paced '}{scheme.name} tokens"
    check = partial(_tokens_agree, scheme, logits, truncation, is_paced=seeds.plan is not None)
    launch = partial(_choose, scheme, logits, seeds, truncation, asked)
    return _guarded(logits.device, launch, f"{name} after truncation" if truncation.forbids_tokens else name, check)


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


def _find_contexts(options: WatermarkOptions, batch: Batch) -> tuple[Tensor, Tensor, TableBatch]:
    if isinstance(batch, PaddedBatch):
        table, padding = batch.as_table(), None if batch.padding is None else batch.padding.to(batch.ids.device)
    else:
        table, padding = batch, None
    kernel = _kernels("contexts")
    contexts, fresh = kernel.of_table(table, padding, options.longest_context, is_adaptive=options.is_adaptive)
    return contexts, fresh, table


def _cached_schedules(keys: Sequence[Key], device: torch.device) -> Tensor:
    by_device, secrets = _schedules.setdefault(keys[0], {}), [Secret(key.reveal()) for key in keys]
    last_secrets, schedules = by_device.get(device, (None, None))
    if schedules is None or last_secrets != secrets:
        schedules = arrived(schedules_of(keys, device))
        by_device[device] = secrets, schedules
    return schedules


def _paced_seeds(
    keys: Sequence[Key] | Tensor, options: WatermarkOptions, contexts: Tensor, batch: TableBatch, plan: Plan
) -> tuple[Tensor, Tensor]:
    schedules = keys if isinstance(keys, Tensor) else _cached_schedules(keys, contexts.device)
    plan = Plan._make([*_of_each_row(plan.settings, contexts), plan.end_tokens])
    formulas = {"is_adaptive": options.is_adaptive, "is_inverse": options.scheme == "inverse"}
    keyed, weights = _kernels("pacing").seeds_and_weights(schedules, contexts, batch, plan, **formulas)
    return keyed, weights


def _seeds(keys: Sequence[Key], contexts: Tensor) -> Tensor:
    *shape, width = contexts.shape
    by_key = contexts.reshape(shape[0] if shape else 1, int(np.prod(shape[1:])), width)
    hashed: Tensor = _kernels("aes").seeds(_cached_schedules(keys, contexts.device), by_key)
    return hashed.view(*((len(hashed), *shape[1:]) if shape else ()), 1, 2)


def _choose(
    scheme: Scheme, logits: Tensor, seeds: Seeds, truncation: Truncation, asked: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    logits, keyed, plan = logits.detach(), seeds.keyed.contiguous(), seeds.plan
    of_plan = () if plan is None else (plan.near_ties, plan.is_greedy)
    varieties, *settings = _of_each_row((seeds.variety, *truncation.values, *of_plan), logits)
    by_row = truncation.with_values(settings[: len(truncation.values)])
    if asked is None and (plan is None or plan.is_greedy is not True):
        # Without variety the fresh seeds have no effect, so any will do.
        given = logits, keyed, keyed if seeds.fresh is None else seeds.fresh.contiguous(), varieties, by_row
        tokens, top, tops = _kernels(str(scheme.kernel)).decode(*given, forbids_tokens=truncation.forbids_tokens)
    else:
        tops, _ = _kernels("cutoff").survey(logits, by_row)
        tokens = keyed.new_empty(len(keyed)) if asked is None else asked.clone()
        top = keyed.new_empty(len(keyed), dtype=torch.float64) if asked is None else tops.values.amax(-1).double()
    if seeds.steering is not None:
        plan = seeds.steering.plan._replace(near_ties=settings[-2], is_greedy=settings[-1])
        steer = _kernels("pacing").steer
        steer(logits, tops, keyed, plan, seeds.steering.weights, tokens, top, is_inverse=scheme.name == "inverse")
    return tokens, top


def _of_each_row(settings: Sequence[float | Tensor], like: Tensor) -> list[Tensor]:
    """Return the settings as float64 tensors `(rows, 1)`."""
    numbers = [setting for setting in settings if not isinstance(setting, Tensor)]
    if is_capturing(like.device):  # A graph would repeat a copy from the host long after its source was freed.
        made = (like.new_full((len(like), 1), number, dtype=torch.float64) for number in numbers)
    else:
        together = to_device(np.array(numbers, np.float64), like.device)
        made = (column for column in together[:, None, None].expand(-1, len(like), 1).unbind())
    return [setting if isinstance(setting, Tensor) else next(made) for setting in settings]


# Each check has the sizes and types of the call that it precedes, so that it compiles no kernel of its own. None draws
# from torch's generator.


def _contexts_agree(options: WatermarkOptions, batch: Batch, in_torch: Callable[[Batch], Any]) -> bool:
    """A first step is mostly in the warm-up, so the batch is tried without one too."""
    for tried in (batch, batch._replace(warmup_tokens=0)):
        expected, (ids, fresh, _) = in_torch(tried), _find_contexts(options, tried)
        if not (ids.cpu().equal(expected.ids.cpu()) and fresh.cpu().equal(expected.fresh.cpu())):
            return False
    return True


def _seeds_agree(like: Tensor) -> bool:
    generator = np.random.default_rng(0)
    keys = [NativeKey(Secret(generator.bytes(32)), WatermarkOptions()) for _ in range(4)]
    contexts = torch.from_numpy(generator.integers(2**31, size=(len(keys), like.shape[-1])))
    return _seeds(keys, contexts.to(like.device)).cpu().equal(NativeKey.seeds_of_each(keys, contexts))


def _weights_agree(options: WatermarkOptions, like: TableBatch) -> bool:
    """One answer is short, and one is longer than a stretch. So few different ids give many repeats."""
    from hf_watermark.generation.mark import Mark  # It imports this module.

    generator, width, device = np.random.default_rng(0), options.longest_context, like.table.device
    mark = Mark.restored([Secret(generator.bytes(32))], options)
    table = torch.from_numpy(generator.integers(6, size=(2, 300 + width)) ** 6).to(like.table.dtype)
    slots, lengths = torch.arange(2, device="cpu"), torch.tensor([60 + width, 300 + width], device="cpu")
    columns = zip((slots, slots, lengths - 1, slots * 0 - 1), like.rows, strict=True)
    rows = TableRows(*(column.to(own.dtype) for column, own in columns))
    batch = TableBatch(table, slots.to(like.prompt_lengths.dtype), slots, rows, 0, 0.0)
    plan = pacing.plan_of(options, 0.1, is_greedy=False, answer_start=3, max_new_tokens=150, end_tokens=())
    contexts = batch.last_ids(width)
    rows = TableRows(*(column.to(device) for column in batch.rows))
    on_device = TableBatch(table.to(device), batch.prompt_lengths.to(device), slots.to(device), rows, 0, 0.0)
    keyed, weights = _paced_seeds(mark.keys, options, contexts.to(device), on_device, plan)
    expected = pacing.steering_weights(mark, batch, plan, contexts, np.arange(2))
    return keyed.cpu().equal(mark.key.seeds(contexts)) and np.allclose(weights.cpu().numpy(), expected)


def _tokens_agree(scheme: Scheme, like: Tensor, truncation: Truncation, *, is_paced: bool) -> bool:
    """With so few distinct logits, no cutoff falls within a rounding error of a token."""
    generator, size = np.random.default_rng(0), like.shape[1]
    logits = torch.from_numpy(generator.normal(0, 3, (2, size)).round(1)).to(like.dtype)
    words = torch.from_numpy(generator.integers(2**63, size=(2, 1, 3)))
    seeds = Seeds(words[..., :2], words[..., 2], 0.04)
    by_row = torch.tensor([[0.7, 0, 0.9, 0], [1.0, 50, 0.8, 0.01]], dtype=torch.float64, device="cpu")
    tried = truncation.with_values(by_row.split(1, dim=1)) if truncation.forbids_tokens else Truncation(0.7)
    left, noise = truncated(logits, tried).double(), seeds.noise(scheme, NativeKey.without_secret())
    expected = scheme.decode(left - left.amax(-1, keepdim=True), torch.arange(size, device="cpu"), noise)
    if is_paced:
        numbers = torch.tensor(
            [[0.02, is_greedy, 0, 0, 0, 0, -1] for is_greedy in (0, 1)], dtype=torch.float64, device="cpu"
        )
        steering, keyed = Steering(Plan.of_columns(numbers), by_row[:, :1] * 4), seeds._replace(fresh=None)
        expected = pacing.steered(scheme, keyed.noise(scheme, NativeKey.without_secret()), steering, expected, logits)
        seeds = seeds._replace(steering=steering)
    tokens, _ = _choose(scheme, logits.to(like.device), seeds.to(like.device), tried.to(like.device))
    return tokens.cpu().equal(expected)

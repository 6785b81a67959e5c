"""Arrays and tensors: on which device they are computed, and in what size of batch."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
T = TypeVar("T")

# Elements in a piece of CPU work: its few int64 and float64 temporaries stay in the cache.
CACHE_BLOCK = 2**16

# This much padding costs less than another batch would.
_FREE_PADDING = 2**12


def with_float64(tensor: Tensor) -> Tensor:
    """Return the tensor on a device that has float64: its own, or else the CPU."""
    return tensor if tensor.is_cpu or _has_float64(tensor.device) else tensor.cpu()


def _has_float64(device: torch.device) -> bool:
    return device.type != "mps" and (device.type != "xpu" or torch.xpu.get_device_properties(device).has_fp64)


def to_device(array: Any, device: torch.device) -> Tensor:
    """Copy a NumPy array to a device. From pinned memory, CUDA need not wait for the work before it."""
    tensor = torch.from_numpy(array)
    is_pinnable = device.type == "cuda" and torch.cuda.is_available()
    return tensor.pin_memory().to(device, non_blocking=True) if is_pinnable else tensor.to(device)


def arrived(tensor: Tensor) -> Tensor:
    """Wait for a copy that is to be cached, since another thread may next read it on another stream."""
    if tensor.is_cuda and torch.cuda.is_available():
        torch.cuda.current_stream(tensor.device).synchronize()
    return tensor


def is_capturing(device: torch.device) -> bool:
    """Say whether work on this device is being recorded in a CUDA graph."""
    return device.type == "cuda" and torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


def result_on(device: torch.device, tensor: Tensor) -> Tensor:
    """Return a result on the device that its input came from; one without float64 gets float32."""
    if tensor.dtype == torch.float64 and not _has_float64(device):
        tensor = tensor.float()
    return tensor.to(device)


def check_ids(ids: object, name: str) -> Tensor:
    """Return `ids` as int64 if it is a tensor of integers."""
    if not isinstance(ids, Tensor):
        raise TypeError(f"{name} must be a torch tensor of token ids, got {type(ids).__name__}.")
    if ids.is_floating_point() or ids.is_complex() or ids.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, got {ids.dtype}. Pass the tokenizer's ids.")
    return ids.long()


def usable_device(device: str | torch.device | None) -> torch.device:
    """Return the device that the user named, by default the CPU, if torch can use it."""
    try:
        return torch.empty(0, device=device or "cpu").device
    except (RuntimeError, AssertionError) as error:  # torch asserts that it was built for the device.
        raise ValueError(f"Cannot use the device {device!r}: {str(error).splitlines()[0]}") from None


def uncompiled(method: Callable[..., T], *arguments: Any) -> T:
    """Our hashes need integers that wrap around, and compiled code may not. A decorator would import dynamo early."""
    result: T = torch.compiler.disable(method)(*arguments)
    return result


def of_similar_length(lengths: Array, size: int) -> Iterator[Array]:
    """Yield row numbers, the longest row first, that fill at most `size` places when padded; or else one row."""
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        longest = max(int(lengths[order[0]]), 1)
        fitting = lengths[order[: max(size // longest, 1)]]
        count = max(np.count_nonzero(2 * fitting >= longest), min(len(fitting), _FREE_PADDING // longest))
        yield order[:count]
        order = order[count:]

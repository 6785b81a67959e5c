"""Where tensors are computed, and in what size of piece."""

from typing import Any

import torch
from torch import Tensor

# Elements in a piece of CPU work: its few int64 and float64 temporaries stay in the cache.
CACHE_BLOCK = 2**16


def with_float64(tensor: Tensor) -> Tensor:
    """Return the tensor on a device that has float64: its own, but the CPU for MPS, which shares its memory."""
    return tensor.cpu() if tensor.is_mps else tensor


def to_device(array: Any, device: torch.device) -> Tensor:
    """Copy a NumPy array to a device. From pinned memory, CUDA need not wait for the work before it."""
    tensor = torch.from_numpy(array)
    is_pinnable = device.type == "cuda" and torch.cuda.is_available()
    return tensor.pin_memory().to(device, non_blocking=True) if is_pinnable else tensor.to(device)


def result_on(device: torch.device, tensor: Tensor) -> Tensor:
    """Return a result on the device that its input came from; MPS gets float32 for float64."""
    if device.type == "mps" and tensor.dtype == torch.float64:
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

"""Lets code run on fake CUDA and MPS tensors, and watches what it copies."""

import numpy as np
import torch
from torch._subclasses.fake_tensor import FakeTensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# On a CPU build, these ask for the device's driver before the fake mode sees them. They are run under the CPU's name.
GUARDED = {"__getitem__", "__setitem__", "__invert__", "contiguous", "copy_"}


class HostReads(TorchFunctionMode):
    """Fake tensors hold no data, so a host tensor reads as zeros. Any read of a device tensor still raises."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.Tensor.numpy and isinstance(args[0], FakeTensor) and args[0].device.type == "cpu":
            return np.zeros(args[0].shape, str(args[0].dtype).removeprefix("torch."))
        tensors = [leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
        if func.__name__ not in GUARDED or tensors[0].device.type == "cpu":
            return func(*args, **kwargs or {})
        device = tensors[0].device
        assert {tensor.device for tensor in tensors} == {device}
        for tensor in tensors:
            tensor.fake_device = torch.device("cpu")
        result = func(*args, **kwargs or {})
        for tensor in tensors if result is None else [*tensors, result]:
            tensor.fake_device = device
        return result


class Traffic(TorchDispatchMode):
    """Notes the size of each copy to the host, and the types that appear on the device."""

    def __init__(self):
        super().__init__()
        self.copies, self.dtypes = [], set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        on_device = [leaf.device.type != "cpu" for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
        if isinstance(result, torch.Tensor):
            if result.device.type != "cpu":
                self.dtypes.add(result.dtype)
            elif any(on_device):
                self.copies.append(result.numel())
        return result

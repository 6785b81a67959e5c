"""Counts what a step costs a device: launches, bytes moved and memory held. A benchmark uses this too."""

import weakref
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget
from triton.compiler import make_backend
from triton.runtime import interpreter
from triton.runtime.jit import JITFunction, KernelInterface, create_function_from_signature


@dataclass
class Cost:
    launches: int = 0
    moved_bytes: int = 0
    peak_bytes: int = 0


@contextmanager
def recorded(*, runs=True, around=lambda call: call()):
    """Yield a list that gains (kernel, arguments, options) for each launch of a Triton kernel."""
    made = []
    with pytest.MonkeyPatch.context() as patch:
        for kind in (KernelInterface, interpreter.InterpretedFunction):
            if "__getitem__" in vars(kind):
                patch.setattr(kind, "__getitem__", _launching(kind.__getitem__, made, runs, around))
        yield made


def _launching(get, made, runs, around):
    def launcher(kernel, grid):
        def launch(*arguments, **options):
            made.append((kernel, arguments, options))
            if runs:
                around(lambda: get(kernel, grid)(*arguments, **options))

        return launch

    return launcher


def compilations(made):
    """Return what Triton would compile on a GPU for these launches. It tells them apart by its own rules."""
    backend, variants = make_backend(GPUTarget("cuda", 90, 32)), set()
    for kernel, arguments, options in made:
        if kernel.fn.__module__.startswith("hf_watermark."):
            compiled = kernel if isinstance(kernel, JITFunction) else _as_compiled(kernel)
            bind = create_function_from_signature(compiled.signature, compiled.params, backend)
            variants.add((kernel.fn.__module__, kernel.fn.__name__, str(bind(*arguments, **options)[1:])))
    return variants


@cache
def _as_compiled(interpreted):
    return JITFunction(interpreted.fn, **interpreted.kwargs)


class Operations(TorchDispatchMode):
    """Takes each torch operation on `device_type` for a launch that reads its inputs and writes its outputs."""

    def __init__(self, cost, device_type=None):
        super().__init__()
        self.cost, self.device_type, self.is_paused, self.held = cost, device_type, False, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        inputs, outputs = (
            [
                leaf
                for leaf in tree_leaves(tree)
                if torch.is_tensor(leaf) and self.device_type in (None, leaf.device.type)
            ]
            for tree in (args, result)
        )
        if self.is_paused or func.is_view or not outputs or "lift_fresh" in func.__name__:
            return result
        if "empty" not in func.__name__:
            self.cost.launches += 1
            self.cost.moved_bytes += sum(tensor.nbytes for tensor in outputs + inputs * ("_like" not in func.__name__))
        for tensor in outputs:
            if not any(tensor is given for given in inputs):
                self.hold(tensor.nbytes)
                weakref.finalize(tensor, self.hold, -tensor.nbytes)
        return result

    def hold(self, size):
        self.held += size
        self.cost.peak_bytes = max(self.cost.peak_bytes, self.held)

    def paused(self, call):
        self.is_paused = True
        call()
        self.is_paused = False


def cost(step):
    """Under the interpreter, a kernel's bytes are those of its loads and stores that are not masked."""
    total = Cost()
    operations, builder = Operations(total), interpreter.InterpreterBuilder

    def counting(method, mask_place):
        def counted(self, pointers, *arguments, **options):
            size = pointers.get_element_ty().primitive_bitwidth // 8
            total.moved_bytes += size * int((arguments[mask_place].data + 0 * pointers.data.astype(bool)).sum())
            return method(self, pointers, *arguments, **options)

        return counted

    with pytest.MonkeyPatch.context() as patch, recorded(around=operations.paused) as made, operations:
        patch.setattr(builder, "create_masked_load", counting(builder.create_masked_load, 0))
        patch.setattr(builder, "create_masked_store", counting(builder.create_masked_store, 1))
        step()
    total.launches += len(made)
    return total

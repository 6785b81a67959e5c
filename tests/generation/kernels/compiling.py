"""Compiles every kernel with no GPU, and prints its registers and spills. Run it without the interpreter."""

import inspect
import re
import subprocess
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from hf_watermark.generation.batch import Plan, TableBatch, TableRows
from hf_watermark.generation.kernels import aes, contexts, gumbel, inverse, pacing
from hf_watermark.generation.truncation import Truncation
from tests.generation.kernels.launches import recorded

TYPES = {torch.float16: "fp16", torch.bfloat16: "bf16", torch.float32: "fp32", torch.float64: "fp64"}
TYPES |= {torch.uint8: "u8", torch.int32: "i32", torch.int64: "i64"}
# The type of the ids, the padding, and whether contexts are adaptive.
CONTEXTS = [
    (torch.int64, torch.zeros(2, 5, dtype=torch.bool), False),
    (torch.int64, torch.zeros(2, 5, dtype=torch.bool), True),
    (torch.int32, None, False),
    (torch.int32, None, True),
]


def launches(dtype):
    ids, logits = torch.zeros(2, 9, dtype=torch.int64), torch.zeros(2, 151_936, dtype=dtype)
    schedules, plan = torch.zeros(1, 60, dtype=torch.int32), Plan.of_columns(ids.double())
    with recorded(runs=False) as made:
        for dtype_of_ids, padding, is_adaptive in CONTEXTS:
            column = ids[:, 0].to(dtype_of_ids)
            batch = TableBatch(ids.to(dtype_of_ids), column, ids[:, 0], TableRows(*[column] * 4), 4, 0.0)
            windows, _ = contexts.of_table(batch, padding, 4, is_adaptive=is_adaptive)
            formulas = {"is_adaptive": is_adaptive, "is_inverse": padding is None}
            _, weights = pacing.seeds_and_weights(schedules, windows, batch, plan, **formulas)
        seeds = aes.seeds(schedules, windows[:, None])
        for scheme in (gumbel, inverse):
            settings = Truncation(*[column := seeds[:, 0, :1].double()] * 4)
            tokens, top, tops = scheme.decode(logits, seeds, seeds, column, settings, forbids_tokens=True)
            pacing.steer(logits, tops, seeds, plan, weights, tokens, top, is_inverse=scheme is inverse)
        tokens, top, tops = gumbel.decode(logits, seeds, seeds, column, settings, forbids_tokens=False)
        pacing.steer(logits, tops, seeds, plan, weights, tokens, top, is_inverse=False)
    return made


def compiled(kernel, arguments, options, capability):
    """Like a launch, this takes an integer that is 1 for a constant."""
    signature, constants = {}, {}
    for parameter, value in zip(kernel.params, arguments, strict=True):
        if torch.is_tensor(value):
            signature[parameter.name] = "*" + TYPES[value.dtype]
        elif parameter.is_constexpr or (value == 1 and not parameter.do_not_specialize):
            signature[parameter.name], constants[parameter.name] = "constexpr", value
        else:
            signature[parameter.name] = "i32"
    if "constants" in inspect.signature(ASTSource).parameters:  # Triton 3.2
        signature = {name: kind for name, kind in signature.items() if name not in constants}
    return triton.compile(ASTSource(kernel, signature, constants), GPUTarget("cuda", capability, 32), options)


def resources(binary):
    tool = next(Path(triton.__file__).parent.rglob("cuobjdump"))
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary.asm["cubin"])
        usage = subprocess.check_output([tool, "--dump-resource-usage", file.name], text=True)
    return re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()


if __name__ == "__main__":
    for capability, dtype in ((80, torch.float16), (90, torch.bfloat16), (90, torch.float32)):
        for kernel, arguments, options in launches(dtype):
            registers, stack = resources(compiled(kernel, arguments, options, capability))
            name = f"{kernel.fn.__module__.rpartition('.')[2]}.{kernel.fn.__name__}"
            print(f"| {name} | sm_{capability}, {TYPES[dtype]} | {registers} registers | {stack} bytes spilt |")

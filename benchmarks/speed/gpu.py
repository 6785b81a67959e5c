"""What a step costs on a GPU. With one, its time as a ratio to plain sampling and to transformers' watermarks.

Without one, what can be counted: launches, bytes moved, peak memory, registers and spills.
"""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch

os.environ["TRITON_INTERPRET"] = str(int(not torch.cuda.is_available()))  # Triton reads it as transformers imports it.

from torch._subclasses.fake_tensor import FakeTensorMode
from transformers import SynthIDTextWatermarkingConfig, TopKLogitsWarper, WatermarkLogitsProcessor

from benchmarks.shared.common import QUICK, SCHEMES, argument_parser, compare, row, size
from hf_watermark import Detector, Watermark
from hf_watermark.generation import gpu
from hf_watermark.generation.chooser import Chooser, LogitsCheck
from hf_watermark.generation.mark import mark_of

ROOT = Path(__file__).resolve().parents[2]
KEY = "a public key for benchmarks"
VOCABULARY = size(151_936, 2000)


def step(scheme, logits_check=None):
    return Chooser(mark_of(Watermark(KEY, scheme)), prompt_length=1, logits_check=logits_check)


def unfused(function):
    def call():
        os.environ[gpu.SWITCH] = "0"
        function()
        del os.environ[gpu.SWITCH]

    return call


def times(device, batches, repeats=30):
    def finished(function):
        return lambda: (function(), torch.get_device_module(device).synchronize())

    for batch in batches:
        ids = torch.randint(VOCABULARY, (batch, 200), device=device)
        full = 3 * torch.randn(batch, VOCABULARY, device=device)
        for kind, logits in {"full": full, "top-k": TopKLogitsWarper(50)(ids, full)}.items():
            synthid = SynthIDTextWatermarkingConfig(5, list(range(9))).construct_processor(VOCABULARY, device)
            for scheme in SCHEMES:
                chooser = step(scheme, logits_check := LogitsCheck())

                def ours(chooser=chooser, logits_check=logits_check, ids=ids, logits=logits):
                    chooser(ids, logits), logits_check.check()

                peers = {
                    "plain sampling": lambda logits=logits: torch.multinomial(logits.softmax(-1), 1),
                    "green list": partial(WatermarkLogitsProcessor(VOCABULARY, device), ids, logits),
                    "SynthID": partial(synthid, ids, logits),
                    "our torch code": unfused(ours),
                }
                for name, peer in peers.items():
                    compare(f"{scheme}, {kind}, batch {batch} / {name}", finished(ours), finished(peer), repeats)
    detect = partial(Detector(Watermark(KEY), None).detect_ids, torch.randint(50_000, (1000, 256), device=device))
    compare("detect_ids / with AES on the host", finished(detect), finished(unfused(detect)), repeats)


def counts():
    from tests.fake_devices import HostReads
    from tests.generation.kernels import launches

    def report(name, cost, logits):
        multiples = (f"{total / logits.nbytes:.2f}" for total in (cost.moved_bytes, cost.peak_bytes))
        row(name, logits.dtype, cost.launches, *multiples)

    row("step", "logits", "launches", "bytes moved / the logits'", "peak memory / the logits'")
    for scheme in SCHEMES:
        for dtype in (torch.float32, torch.float16):
            with FakeTensorMode(allow_non_fake_inputs=True), HostReads():
                ids, logits = (
                    torch.zeros(1, 200, device="cuda").long(),
                    torch.zeros(1, VOCABULARY, device="cuda").to(dtype),
                )
                with launches.Operations(launches.Cost(), "cuda") as operations:
                    step(scheme)(ids, logits)
                report(f"{scheme}, torch", operations.cost, logits)
            gpu.DEVICE_TYPES = ("cpu",)
            ids, logits = torch.randint(VOCABULARY, (1, 200)), (3 * torch.randn(1, VOCABULARY)).to(dtype)
            with np.errstate(all="ignore"):
                chooser = step(scheme)
                chooser(ids, logits[:, :10])
                report(f"{scheme}, kernels", launches.cost(partial(chooser, ids, logits)), logits)
            gpu.DEVICE_TYPES = ("cuda",)
    del os.environ["TRITON_INTERPRET"]
    if not QUICK:  # The tests run this too.
        subprocess.run([sys.executable, "-m", "tests.generation.kernels.compiling"], cwd=ROOT, check=True)


if __name__ == "__main__":
    argument_parser(__doc__).parse_args()
    torch.manual_seed(0)
    if torch.cuda.is_available():
        times("cuda", size((1, 32, 256), (2,)))
    else:
        if QUICK:  # Or nothing would ever run this code on a machine without a GPU.
            times("cpu", (2,))
        counts()

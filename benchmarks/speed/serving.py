"""What marking costs in an engine. Name one: `serve-model` in `.venv`, or `llama.cpp` or `vllm` in `.venv-engines`."""

import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

os.environ.update(TRITON_INTERPRET="1", VLLM_TARGET_DEVICE="cpu", CUDA_VISIBLE_DEVICES="")

import numpy as np
import torch
from huggingface_hub import snapshot_download

from benchmarks.shared.common import SCHEMES, SMALL, argument_parser, compare, row, seconds, size
from hf_watermark import Watermark
from hf_watermark.detection.pretrained import load_model, load_tokenizer
from hf_watermark.generation import gpu
from hf_watermark.generation.batch import TableBatch, TableRows
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import check_device, choose_tokens, find_contexts
from hf_watermark.settings import WatermarkOptions
from tests.engines.servers import OPENING, PROGRAMS, serving

KEY = "a public key for benchmarks"
VOCABULARY = size(151_936, 2000)


def throughput(name, marked, plain, repeats):
    """Each function returns the number of tokens that it wrote. After a warm-up, they take turns to go first."""

    def rate(write):
        written = []
        return 1 / seconds(lambda: written.append(write())) * written[0]

    def pair(order):
        return [rate(write) for write in (marked, plain)[::order]][::order]

    rates = np.array([pair((-1) ** number) for number in range(size(repeats, 1) + 1)])[1:]
    low, median, high = np.percentile(rates[:, 0] / rates[:, 1], [25, 50, 75])
    ratio = f"{median:.2f} (quartiles {low:.2f} and {high:.2f})"
    row(name, *(f"{own:.0f} tokens/s" for own in np.median(rates, 0)), ratio)


def compare_servers(name, marked, plain, model, clients, tokens, repeats):
    """The marked server derives a key for each client, and has its metrics on."""

    def write(server):
        def ask(number):
            options = {"max_tokens": size(tokens, 2), "extra_headers": {"X-Tenant": f"customer {number}"}}
            return server.client.completions.create(model=model, prompt=OPENING, **options).usage.completion_tokens

        with ThreadPoolExecutor(clients) as pool:
            return sum(pool.map(ask, range(clients)))

    marked = [PROGRAMS / "hf-watermark", "serve-model", *marked, "--derive-header=X-Tenant", "--metrics-port=0"]
    with (
        tempfile.TemporaryDirectory() as logs,
        serving(marked, Path(logs, "a"), HF_WATERMARK_KEY=KEY) as own,
        serving(plain, Path(logs, "b")) as other,
    ):
        throughput(name, partial(write, own), partial(write, other), repeats)


def serve_model():
    """Both servers sample alike, since the model's copy has these settings as its own."""
    folder, model = tempfile.TemporaryDirectory(), load_model(SMALL, dtype="float32")
    model.generation_config.update(do_sample=True, temperature=0.7, top_k=50, top_p=0.95)
    for part in (model, load_tokenizer(SMALL)):
        part.save_pretrained(folder.name)

    batching = ["--continuous-batching", "--cb-num-blocks=32", "--cb-max-batch-tokens=256", "--max-model-len=512"]
    for name, options, clients in (("serve-model", [], 1), ("with continuous batching, 8 clients", batching, 8)):
        options = [folder.name, *options]
        compare_servers(name, options, [PROGRAMS / "transformers", "serve", *options], folder.name, clients, 40, 24)


def llama_cpp():
    from tests.engines.gguf_file import gguf_file

    folder = snapshot_download(SMALL, allow_patterns=["*.json", "*.txt", "model.safetensors"])
    file = gguf_file(folder, Path(sys.prefix, "chat-model.gguf"), "q8_0")

    plain = [
        sys.executable,
        "-m",
        "llama_cpp.server",
        "--verbose=false",
        "--model",
        file,
    ]
    for scheme in SCHEMES:
        marked = [
            file,
            "--verbose=false",
            f"--scheme={scheme}",
        ]
        compare_servers(f"llama.cpp's server, {scheme}", marked, plain, "model", 1, 100, 31)


def slot_batch(rows, length=200):
    table, slots, each = torch.randint(VOCABULARY, (rows, length)).int(), torch.arange(rows), torch.ones(rows).int()
    of_rows, options = TableRows(slots, table[:, -1].contiguous(), each * (length - 1), each * 0), WatermarkOptions()
    return TableBatch(table, each, slots, of_rows, options.effective_warmup, options.effective_variety)


def our_step(mark, batch, logits):
    return choose_tokens(mark.options, logits, find_contexts(mark, batch)).forced_scores(logits)


def vllms_step(batch, logits, *, kernels):
    """Its contexts, its search for repeats and its choice. On a GPU, it launches these kernels."""
    from vllm.v1.watermarking.gpu_sampler import GPUWatermarkSampler
    from vllm.v1.watermarking.gumbel import GumbelWatermarker
    from vllm.v1.worker.gpu.sample import watermark

    lengths, marker = batch.rows.positions + 1, GumbelWatermarker(1)
    tensors = {"all_token_ids": batch.table, "prompt_len": batch.prompt_lengths, "total_len": lengths}
    states = SimpleNamespace(**{name: SimpleNamespace(gpu=tensor) for name, tensor in tensors.items()})
    contexts = GPUWatermarkSampler._get_contexts(  # noqa: SLF001
        SimpleNamespace(watermarker=marker, req_states=states), batch.rows.slots
    )
    if kernels:
        return watermark.philox_gumbel_sample(logits, contexts, 1)
    watermark.repeated_context_mask(batch.table, batch.rows.slots, batch.prompt_lengths, lengths, contexts, 8192)
    return marker.sample(logits, contexts)


def vllm():
    from tests.generation.kernels import launches

    marks = {scheme: mark_of(Watermark(KEY, scheme)) for scheme in SCHEMES}
    row("on the CPU", "ours", "vLLM's own watermark", "ratio")
    for rows in (1, 32):
        batch, full = slot_batch(rows), 3 * torch.randn(rows, VOCABULARY)
        narrowed = full.masked_fill(full < full.topk(50).values[:, -1:], -torch.inf)
        for kind, logits in {"the whole vocabulary": full, "top-k 50": narrowed}.items():
            for scheme, mark in marks.items():
                steps = (
                    partial(our_step, mark, batch, logits),
                    partial(vllms_step, batch, logits, kernels=False),
                )
                compare(f"{scheme}, {kind}, batch {rows}", *steps, 15 if rows == 1 else 3)

    row("through kernels", "launches", "bytes moved / the logits'", "peak memory / the logits'")
    gpu.DEVICE_TYPES, batch, logits = ("cpu",), slot_batch(1), 3 * torch.randn(1, VOCABULARY)
    steps = {scheme: partial(our_step, mark, batch, logits) for scheme, mark in marks.items()}
    steps["vLLM's own, less its search for repeats"] = partial(vllms_step, batch, logits, kernels=True)
    with np.errstate(all="ignore"):
        for mark in marks.values():
            check_device(mark, logits.device)
        for name, step in steps.items():
            cost = launches.cost(step)
            row(name, cost.launches, *(f"{total / logits.nbytes:.2f}" for total in (cost.moved_bytes, cost.peak_bytes)))


if __name__ == "__main__":
    torch.manual_seed(0)
    engines = {"serve-model": serve_model, "llama.cpp": llama_cpp, "vllm": vllm}
    parser = argument_parser(__doc__)
    parser.add_argument("engine", choices=engines)
    engines[parser.parse_args().engine]()

"""What marking costs in an engine. Name one: `serve-model` in `.venv`, or `llama.cpp` in `.venv-engines`."""

import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from huggingface_hub import snapshot_download

from benchmarks.shared.common import SCHEMES, SMALL, argument_parser, row, seconds, size
from hf_watermark.detection.pretrained import load_model, load_tokenizer
from tests.engines.servers import OPENING, PROGRAMS, serving

KEY = "a public key for benchmarks"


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


if __name__ == "__main__":
    engines = {"serve-model": serve_model, "llama.cpp": llama_cpp}
    parser = argument_parser(__doc__)
    parser.add_argument("engine", choices=engines)
    engines[parser.parse_args().engine]()

"""The step from raw logits to a token, and all of `generate()`, beside their peers: on a GPU if there is one.

Only the sections `edges` and `real_pacing` need a network. vLLM's own step is among the peers where vLLM is installed.
"""

import importlib.util
import itertools
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch

if not torch.cuda.is_available():  # Triton reads this as transformers imports it.
    os.environ.update(TRITON_INTERPRET="1", VLLM_TARGET_DEVICE="cpu")

import tokenizers
import transformers
from transformers import GenerationConfig, LogitsProcessorList, SynthIDTextWatermarkingConfig, WatermarkingConfig

from benchmarks.shared.common import MANUAL, QUICK, SCHEMES, SMALL, chosen_sections, row, seconds, size
from hf_watermark import Detector, Watermark
from hf_watermark.detection.pretrained import load_model, load_tokenizer
from hf_watermark.generation import gpu
from hf_watermark.generation.chooser import Chooser, LogitsCheck
from hf_watermark.generation.greedy import Narrowing, warpers_of
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import Contexts, choose_tokens
from hf_watermark.generation.truncation import Truncation

HAS_GPU = torch.cuda.is_available()
HAS_VLLM = importlib.util.find_spec("vllm") is not None
DEVICE = torch.device("cuda:0" if HAS_GPU else "cpu")
VOCABULARY = size(151_936, 2000)
BATCHES = size((1, 32, 256) if HAS_GPU else (1, 16), (2,))
MARKS = {scheme: Watermark("a public key for benchmarks", scheme, near_ties=0.02) for scheme in SCHEMES}
THEIR_MARKS = {"green list": WatermarkingConfig(), "SynthID": SynthIDTextWatermarkingConfig(5, list(range(9)))}
SAMPLINGS = {
    "top-p": {"temperature": 0.7, "top_k": 0, "top_p": 0.9},
    "top-k and top-p": {"temperature": 0.7, "top_k": 50, "top_p": 0.9},
}
# Standard deviations of the logits. Top-p keeps some 60 tokens of the first, as of a trained model's, and two thirds of
# the second, which a model has before it is trained.
SPREADS = {"peaked": 3.0, "flat": 0.6}
QWEN_SHAPE = {"hidden_size": 896, "intermediate_size": 4864, "num_hidden_layers": 24, "num_attention_heads": 14}
TINY_SHAPE = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}


@torch.inference_mode()
def timed(ways, repeats):
    """Time the `ways` in turn, after a warm-up, and return each one's milliseconds `(repeats,)`."""

    def finish(way):
        way()
        torch.get_device_module(DEVICE).synchronize()

    times = [[seconds(partial(finish, way)) for way in ways.values()] for _ in range(1 + size(repeats, 1))]
    return dict(zip(ways, 1000 * np.transpose(times[1:]), strict=True))


def medians(ways, repeats):
    return {way: np.median(times) for way, times in timed(ways, repeats).items()}


def our_step(scheme, sampling, ids, logits):
    """As `generate()` runs it after the warm-up and the grace, with its draw and its check of the logits."""
    truncation, logits_check = Truncation.of_last(warpers_of(sampling))[0], LogitsCheck()
    settings = {"truncation": truncation, "narrowing": Narrowing.of_settings(sampling), "end_tokens": [2]}
    chooser = Chooser(mark_of(MARKS[scheme]), 1, logits_check=logits_check, **settings)
    return lambda: (drawn(chooser(ids, logits)), logits_check.check())


def transformers_step(sampling, ids, logits, config=None):
    marks = [] if config is None else [config.construct_processor(VOCABULARY, logits.device)]
    processors = LogitsProcessorList([*warpers_of(sampling), *marks])
    return lambda: drawn(processors(ids, logits))


def drawn(scores):
    return torch.multinomial(torch.nn.functional.softmax(scores, dim=-1), num_samples=1)


def vllms_step(sampling, ids, logits):
    """Its temperature, truncation, contexts, search for repeats and choice. It works in place, and so on a copy."""
    from vllm.v1.sample.ops import topk_topp_sampler, topk_topp_triton
    from vllm.v1.watermarking.gpu_sampler import GPUWatermarkSampler
    from vllm.v1.watermarking.gumbel import GumbelWatermarker
    from vllm.v1.worker.gpu.sample import watermark

    table, slots = ids.int(), torch.arange(len(ids), device=ids.device)
    starts, lengths = torch.ones_like(table[:, 0]), torch.full_like(table[:, 0], ids.shape[1])
    tensors = {"all_token_ids": table, "prompt_len": starts, "total_len": lengths}
    states = SimpleNamespace(**{name: SimpleNamespace(gpu=tensor) for name, tensor in tensors.items()})
    sampler = SimpleNamespace(watermarker=GumbelWatermarker(1), req_states=states)
    top_k, top_p = starts * sampling["top_k"] if sampling["top_k"] else None, starts * sampling["top_p"]
    truncate = topk_topp_sampler.apply_top_k_top_p_pytorch
    if HAS_GPU:
        truncate = partial(topk_topp_triton.apply_top_k_top_p_triton, has_topp_only_rows=top_k is None)

    def call():
        left = truncate(logits / sampling["temperature"], top_k, top_p)
        contexts = GPUWatermarkSampler._get_contexts(sampler, slots)  # noqa: SLF001
        watermark.repeated_context_mask(table, slots, starts, lengths, contexts, 8192)
        return sampler.watermarker.sample(left, contexts)

    return call


def step():
    peers = ["unmarked", *THEIR_MARKS, *(["vLLM"] if HAS_VLLM else [])]
    row("a step", "ours", *(f"over {peer}" for peer in peers))
    for batch, spread, name in itertools.product(BATCHES, SPREADS, SAMPLINGS):
        ids = torch.randint(VOCABULARY, (batch, 200), device=DEVICE)
        given = SAMPLINGS[name], ids, SPREADS[spread] * torch.randn(batch, VOCABULARY, device=DEVICE)
        ways = {scheme: our_step(scheme, *given) for scheme in SCHEMES} | {"unmarked": transformers_step(*given)}
        ways |= {peer: transformers_step(*given, config) for peer, config in THEIR_MARKS.items()}
        times = medians(ways | ({"vLLM": vllms_step(*given)} if HAS_VLLM else {}), 20 if HAS_GPU else 5)
        for scheme in SCHEMES:
            ratios = (f"{times[scheme] / times[peer]:.3f}" for peer in peers)
            row(f"batch {batch}, {spread}, {name}, {scheme}", f"{times[scheme]:.3g} ms", *ratios)


def cold_over_warm(name, ids, steps, repeats):
    """Print the time of paced steps over that of warm ones with the same kinds of truncation, for a list of logits."""
    pairs = {
        "greedy": ({"do_sample": False}, SAMPLINGS["top-k and top-p"]),
        "temperature 0.2": (SAMPLINGS["top-k and top-p"] | {"temperature": 0.2}, SAMPLINGS["top-k and top-p"]),
        "top-p 0.1": ({"top_p": 0.1}, SAMPLINGS["top-p"]),
    }

    def all_steps(scheme, sampling):
        calls = [our_step(scheme, sampling, ids, logits) for logits in steps]
        return lambda: [call() for call in calls]

    for scheme in SCHEMES:
        cells = []
        for cold, warm in pairs.values():
            times = timed({"cold": all_steps(scheme, cold), "warm": all_steps(scheme, warm)}, repeats)
            cells.append(
                f"{np.median(times['cold'] / times['warm']):.2f} of {np.median(times['warm']) / len(steps):.2f} ms"
            )
        row(f"{name}, batch {len(ids)}, {scheme}", *cells)


def pacing():
    """The worst case: every step of random logits is open, and every answer is 200 tokens long and behind."""
    row("a paced step over a warm one", "greedy", "temperature 0.2", "top-p 0.1")
    for batch, spread in itertools.product(BATCHES, SPREADS):
        steps = SPREADS[spread] * torch.randn(4, batch, VOCABULARY, device=DEVICE)
        cold_over_warm(spread, torch.randint(VOCABULARY, (batch, 201), device=DEVICE), steps, 15)


@torch.inference_mode()
def real_pacing():
    """The same on a chat model's logits for its own story, and then for the whole of `generate()`."""
    model, tokenizer = load_model(SMALL, dtype="float32").to(DEVICE), load_tokenizer(SMALL)
    request, length = [{"role": "user", "content": "Write a story about a lighthouse."}], size(192, 16)
    prompt = tokenizer.apply_chat_template(request, add_generation_prompt=True, return_tensors="pt").input_ids
    generate = partial(model.generate, prompt.to(DEVICE), min_new_tokens=length, max_new_tokens=length)
    generate = partial(generate, watermarking_config=MARKS["gumbel"])
    story = generate()
    logits = model(story).logits[0, -length - 1 : -1]
    row("a paced step over a warm one", "greedy", "temperature 0.2", "top-p 0.1")
    for batch in size((1, 16), (2,)):
        cold_over_warm("real logits", story.repeat(batch, 1), logits.split(batch), 9)
    sample = partial(generate, do_sample=True, **SAMPLINGS["top-k and top-p"])
    ways = {"warm": sample, "greedy": generate, "temperature 0.2": partial(sample, temperature=0.2)}
    ways["top-p 0.1"] = partial(sample, temperature=1.0, top_p=0.1)
    warm, *cold = timed(ways, 3).values()
    row("generate(), batch 1, gumbel", *(f"{np.median(times / warm):.2f}" for times in cold))


def random_model(shape, vocabulary=VOCABULARY):
    config = transformers.Qwen2Config(vocab_size=vocabulary, num_key_value_heads=2, tie_word_embeddings=True, **shape)
    with DEVICE:
        return transformers.AutoModelForCausalLM.from_config(config, dtype="bfloat16" if HAS_GPU else "float32").eval()


def generation():
    """The last column is the share of the gap between unmarked and greedy that the mark closes."""
    model, length = random_model(size(QWEN_SHAPE, TINY_SHAPE)), size(16 if HAS_GPU else 4, 2)
    row(
        "generate()", "unmarked, a token", *(f"{way} over that" for way in ("greedy", *SCHEMES, *THEIR_MARKS)), "closed"
    )
    for batch, spread, name in itertools.product(BATCHES, SPREADS, SAMPLINGS):
        torch.nn.init.constant_(model.model.norm.weight, SPREADS[spread] / (0.02 * model.config.hidden_size**0.5))
        ids = torch.randint(VOCABULARY, (batch, 1), device=DEVICE)
        greedy = partial(model.generate, ids, attention_mask=torch.ones_like(ids), max_new_tokens=length)
        sample = partial(greedy, do_sample=True, **SAMPLINGS[name])
        ours, theirs = (
            {way: partial(sample, watermarking_config=mark) for way, mark in marks.items()}
            for marks in (MARKS, THEIR_MARKS)
        )
        # The gap is small beside the noise of one call, so it takes many.
        times = timed({"unmarked": sample, "greedy": greedy} | ours, 7 if HAS_GPU else 15)
        ratios = over_unmarked(times) | over_unmarked(timed({"unmarked": sample} | theirs, 1))
        closed = " and ".join(f"{(1 - ratios[scheme]) / (1 - ratios['greedy']):.2f}" for scheme in SCHEMES)
        a_token = f"{np.median(times['unmarked']) / length:.1f} ms"
        row(f"batch {batch}, {spread}, {name}", a_token, *(f"{ratio:.2f}" for ratio in ratios.values()), closed)


def over_unmarked(times):
    return {way: np.median(own / times["unmarked"]) for way, own in times.items() if way != "unmarked"}


def batching():
    """Marked continuous batching is never asynchronous, which would hide the host's work behind the GPU's.

    Without a GPU the model is tiny, so that the time of a step is nearly all that work.
    """
    model = random_model(size(QWEN_SHAPE, TINY_SHAPE)) if HAS_GPU else random_model(TINY_SHAPE, 500)
    kinds = {"unmarked": (None, False)} | ({"unmarked and asynchronous": (None, True)} if HAS_GPU else {})
    kinds |= {scheme: (watermark, False) for scheme, watermark in MARKS.items()}
    length = size(100 if HAS_GPU else 30, 3)
    row("a step of continuous batching", *kinds)
    for batch in size((1, 32, 256), (2,)):
        prompts, times = torch.randint(500, (batch, 4)).tolist(), {}
        for name, (watermark, is_async) in kinds.items():
            config = GenerationConfig(do_sample=True, eos_token_id=-1, **SAMPLINGS["top-p"])
            config.watermarking_config = watermark
            sizes = {"num_blocks": (batch + 1) * (length // 16 + 2), "page_size": 16, "max_batch_tokens": 4 * batch}
            cache = transformers.ContinuousBatchingConfig(**sizes, use_async_batching=is_async)
            with model.continuous_batching_context_manager(config, continuous_batching_config=cache) as manager:
                times |= medians({name: partial(answer_all, manager, prompts, length)}, 3)
        row(f"batch {batch}", *(f"{time / length:.2f} ms" for time in times.values()))


def answer_all(manager, prompts, length):
    manager.add_requests(prompts, max_new_tokens=length)
    if errors := [result.error for _ in prompts if (result := manager.get_result(timeout=120)).error]:
        raise RuntimeError(errors[0])


def made_up_tokenizer():
    words = {f" {'a' * (number % 9)}{number}": number for number in range(VOCABULARY)}
    backend = tokenizers.Tokenizer(tokenizers.models.WordLevel(words, " 0"))
    return transformers.PreTrainedTokenizerFast(tokenizer_object=backend)


def detection():
    tokenizer = made_up_tokenizer()
    row("detect_ids", "time", "million tokens a second")
    shapes = size(((1000, 256), (4096, 4096), (16, 2**20)) if HAS_GPU else ((1000, 256), (256, 4096)), ((2, 50),))
    for shape, scheme, rule in itertools.product(shapes, SCHEMES, ("contextual", "optimal")):
        ids = torch.randint(VOCABULARY, shape, device=DEVICE)
        (time,) = medians({rule: partial(Detector(MARKS[scheme], tokenizer, rule).detect_ids, ids)}, 5).values()
        row(f"{shape[0]:,} × {shape[1]:,}, {scheme}, {rule}", f"{time:.1f} ms", f"{ids.numel() / time / 1000:,.0f}")


def counts():
    """What can be told of a GPU's work without one. Triton's interpreter runs the kernels on one row."""
    from torch._subclasses.fake_tensor import FakeTensorMode

    from tests.fake_devices import HostReads
    from tests.generation.kernels import launches

    if HAS_GPU:
        print("The counts need Triton's interpreter. For them, hide the GPU with CUDA_VISIBLE_DEVICES=.")
        return
    row("a step's kernels", "launches", "bytes moved / the logits'", "peak memory / the logits'")
    gpu.DEVICE_TYPES, ids = ("cpu",), torch.randint(VOCABULARY, (1, 200))
    cases = [("peaked", "no truncation", {"temperature": 0.7})]
    cases += [("peaked", "paced, greedy", {"do_sample": False})]
    cases += [("peaked", "paced, top-k and top-p", SAMPLINGS["top-k and top-p"] | {"temperature": 0.2})]
    cases += [(spread, *sampling) for spread in SPREADS for sampling in SAMPLINGS.items()]
    for spread, name, sampling in cases:
        given = sampling, ids, SPREADS[spread] * torch.randn(1, VOCABULARY)
        ways = {scheme: our_step(scheme, *given) for scheme in SCHEMES} | {"unmarked": transformers_step(*given)}
        for way, call in ways.items():
            with np.errstate(all="ignore"):
                call()
                cost = launches.cost(call)
            multiples = (f"{total / given[2].nbytes:.2f}" for total in (cost.moved_bytes, cost.peak_bytes))
            row(f"{spread}, {name}, {way}", cost.launches, *multiples)
    gpu.DEVICE_TYPES = ("cuda",)

    row("detect_ids on a fake GPU, but for its one kernel", "launches", "bytes moved a token", "peak bytes a token")
    for scheme in SCHEMES:
        detector = Detector(MARKS[scheme], made_up_tokenizer())
        detector.detect_ids(torch.arange(20))  # Tables are built from real numbers.
        with FakeTensorMode(allow_non_fake_inputs=True), HostReads():
            ids = torch.zeros(16, 4096, dtype=torch.int64, device="cuda")
            with launches.Operations(cost := launches.Cost(), "cuda"):
                detector.detect_ids(ids)
        row(scheme, cost.launches, cost.moved_bytes // ids.numel(), cost.peak_bytes // ids.numel())

    if not QUICK:  # The tests run this too.
        compiling = [sys.executable, "-m", "tests.generation.kernels.compiling"]
        subprocess.run(compiling, cwd=Path(__file__).parents[2], env=os.environ | {"TRITON_INTERPRET": "0"}, check=True)


@torch.inference_mode()
def edges():
    """transformers' running sum is in float32, so a token at the very edge of top-p may fall on its other side."""
    model, tokenizer = load_model(SMALL, dtype="float32").to(DEVICE), load_tokenizer(SMALL)
    ids = torch.tensor(tokenizer(MANUAL, verbose=False)["input_ids"][: size(256 * 160, 256)], device=DEVICE)
    sampling, differing = SAMPLINGS["top-p"], dict.fromkeys(itertools.product(("float32", "bfloat16"), SCHEMES), 0)
    warpers = LogitsProcessorList(warpers_of(sampling))
    truncation = Truncation.of_last(warpers)[0]
    for piece in ids.split(256):
        exact = model(piece[None]).logits[0]
        for name, logits in {"float32": exact, "bfloat16": exact.bfloat16().float()}.items():
            left = warpers(piece[:, None], logits)
            for scheme, watermark in MARKS.items():
                contexts = Contexts(mark := mark_of(watermark), torch.randint(2**31, (len(piece), 4), device=DEVICE))
                ours = choose_tokens(mark.options, logits, contexts, truncation).tokens
                differing[name, scheme] += int((ours != choose_tokens(mark.options, left, contexts).tokens).sum())
    for (name, scheme), count in differing.items():
        row(f"{name}, {scheme}", f"{count} of {len(ids):,} steps choose another token than after the warpers")


SECTIONS = {
    section.__name__: section for section in (step, pacing, real_pacing, generation, batching, detection, counts, edges)
}

if __name__ == "__main__":
    chosen = chosen_sections(__doc__, SECTIONS)
    print(torch.cuda.get_device_name() if HAS_GPU else "There is no GPU, so this runs on the CPU.")
    for section in chosen:
        torch.manual_seed(0)
        SECTIONS[section]()

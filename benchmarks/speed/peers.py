"""Times, each as a ratio to a peer in the same run. Run it on an idle machine; name sections to run only those."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from transformers import (
    AutoConfig,
    ContinuousBatchingConfig,
    GenerationConfig,
    SynthIDTextWatermarkingConfig,
    TopKLogitsWarper,
    WatermarkDetector,
    WatermarkingConfig,
    WatermarkLogitsProcessor,
)

from benchmarks.shared.common import DISTILGPT2, GPT2, MANUAL, SCHEMES, chosen_sections, compare, row, seconds, size
from hf_watermark import Detector, Watermark
from hf_watermark.detection.pretrained import load_model, load_tokenizer
from hf_watermark.generation.chooser import Chooser
from hf_watermark.generation.mark import mark_of
from hf_watermark.tools.audit.answers import DEFAULT_PROMPTS

KEY = "a public key for benchmarks"
VOCABULARY = size(151_936, 2000)


def random_texts(tokenizer, count, length):
    words = [word for word in tokenizer.batch_decode(torch.arange(256, 20_000)[:, None]) if word[0] == " "]
    words = [word for word in words if word[1:].isascii() and word[1:].isalpha()]
    return ["".join(words[i] for i in picks) for picks in torch.randint(len(words), (count, length)).tolist()]


def step(scheme, **settings):
    """The step as `generate()` runs it, after the warm-up."""
    return Chooser(mark_of(Watermark(KEY, scheme, **settings)), prompt_length=1)


def steps():
    green = WatermarkLogitsProcessor(VOCABULARY, "cpu")
    for batch in (1, 16):
        logits, ids = 3 * torch.randn(batch, VOCABULARY), torch.randint(VOCABULARY, (batch, 200))
        truncated, long_ids = TopKLogitsWarper(50)(ids, logits), torch.randint(VOCABULARY, (batch, 32_000))

        def sample(logits=logits):
            return torch.multinomial(logits.softmax(-1), 1)

        for scheme in SCHEMES:
            ours, unvaried = step(scheme), step(scheme, variety=0)
            name, short = f"{scheme}, batch {batch}", partial(ours, ids, truncated)
            compare(f"top-k step, {name} / green list", short, partial(green, ids, truncated), 100)
            compare(f"full step, {name} / multinomial", partial(ours, ids, logits), sample, 50)
            compare(f"top-k step, {name}, context 32,000 / 200", partial(ours, long_ids, truncated), short, 200)
            for kind, scores in {"top-k": truncated, "full": logits}.items():
                varied, fixed = partial(ours, ids, scores), partial(unvaried, ids, scores)
                compare(f"{kind} step, {name} / without variety", varied, fixed, 100)


def adaptive():
    """Real text repeats itself, which adaptive contexts must look for. Random ids would not."""
    tokenizer = load_tokenizer(GPT2)
    manual = torch.tensor(tokenizer(MANUAL, verbose=False)["input_ids"])
    for batch, length in ((1, 200), (16, 200), (1, 8000), (16, 4000)):
        ids, logits = manual[: batch * length].view(batch, length), 3 * torch.randn(batch, VOCABULARY)
        for kind, scores in {"top-k": TopKLogitsWarper(50)(ids, logits), "full": logits}.items():
            steps = (partial(step("gumbel", context_width=width), ids, scores) for width in ("adaptive", 4))
            compare(f"{kind} step, batch {batch}, {length} tokens, adaptive / width 4", *steps, 100)

    rows = manual[: size(256, 2) * 256].view(-1, 256)
    texts, long_ids = tokenizer.batch_decode(rows), manual[: size(8000, 100)]
    calls = {
        "detect, a batch": lambda detector: detector.detect(texts),
        "detect, single texts": lambda detector: [detector.detect(text) for text in texts[:50]],
        "analyze, a batch": lambda detector: detector.analyze(texts),
        "detect, one long text": lambda detector: detector.detect("".join(texts)),
        "analyze, one long text": lambda detector: detector.analyze("".join(texts)),
        "detect_ids, a batch": lambda detector: detector.detect_ids(rows),
    }
    ours, fixed = (Detector(Watermark(KEY, context_width=width), tokenizer) for width in ("adaptive", 4))
    for name, call in calls.items():
        compare(f"{name}, adaptive / width 4", partial(call, ours), partial(call, fixed), 9)
    longer = partial(ours.detect_ids, manual[: 10 * len(long_ids)])
    compare("detect_ids, adaptive, 80,000 tokens / 8,000", longer, partial(ours.detect_ids, long_ids), 15)


def generation():
    model, tokenizer = load_model(GPT2), load_tokenizer(GPT2)
    inputs = tokenizer(DEFAULT_PROMPTS[0], return_tensors="pt")
    plain = partial(model.generate, **inputs, do_sample=True, min_new_tokens=size(100, 9), max_new_tokens=size(100, 9))
    for scheme in SCHEMES:
        compare(f"generate, {scheme} / unmarked", partial(plain, watermarking_config=Watermark(KEY, scheme)), plain, 9)


def continuous():
    model, tokenizer = load_model(GPT2), load_tokenizer(GPT2)
    prompts = tokenizer(list(DEFAULT_PROMPTS[: size(16, 2)]))["input_ids"]

    def batch(watermark=None):
        options = {"do_sample": True, "top_k": 50, "max_new_tokens": size(30, 8), "eos_token_id": -1}
        cache = ContinuousBatchingConfig(num_blocks=64, page_size=16, max_batch_tokens=256)
        config = GenerationConfig(**options, watermarking_config=watermark)
        model.generate_batch(prompts, config, continuous_batching_config=cache, progress_bar=False)

    for scheme in SCHEMES:
        compare(f"generate_batch, {scheme} / unmarked", partial(batch, Watermark(KEY, scheme)), batch, 7)


def drafts():
    """Counts forward passes, which are what drafting saves."""
    model, tokenizer, draft = load_model(GPT2), load_tokenizer(GPT2), load_model(DISTILGPT2)
    passes = []
    model.register_forward_hook(lambda *_: passes.append("target"))
    draft.register_forward_hook(lambda *_: passes.append("draft"))
    modes = {"assistant_model": ({"assistant_model": draft}, 1), "prompt lookup": ({"prompt_lookup_num_tokens": 10}, 3)}
    for mode, (arguments, copies) in modes.items():
        for name, watermark in {"unmarked": None, **{scheme: Watermark(KEY, scheme) for scheme in SCHEMES}}.items():
            passes.clear()
            tokens = 0
            for seed, prompt in enumerate(DEFAULT_PROMPTS[: size(None, 1)]):
                torch.manual_seed(seed)
                inputs = tokenizer(" ".join([prompt] * copies), return_tensors="pt")
                options = {"do_sample": True, "temperature": 0.7, "max_new_tokens": size(40, 8)}
                output = model.generate(**inputs, **arguments, **options, watermarking_config=watermark)
                tokens += output.shape[1] - inputs["input_ids"].shape[1]
            per_pass, drafted = tokens / passes.count("target"), passes.count("draft") / tokens
            row(mode, name, f"{per_pass:.2f} tokens a pass", f"{drafted:.2f} drafts a token")


def detection():
    tokenizer = load_tokenizer(GPT2)
    ids, texts = torch.randint(50_000, (size(1000, 2), 256)), random_texts(tokenizer, size(1000, 2), 256)
    for scheme in SCHEMES:
        detector = Detector(Watermark(KEY, scheme), tokenizer)
        row(f"first detect_ids, {scheme}", f"{1000 * seconds(partial(detector.detect_ids, ids)):.0f} ms")
        of_bare_ids = Detector(Watermark(KEY, scheme), tokenizer, "optimal")
        for depth in (30, 9):
            synthid = SynthIDTextWatermarkingConfig(5, list(range(depth))).construct_processor(50_257, "cpu")
            for one in (detector, of_bare_ids):
                ours, theirs = partial(one.detect_ids, ids), partial(synthid.compute_g_values, ids)
                compare(f"detect_ids, {scheme}, {one.rule} / SynthID g-values, {depth} keys", ours, theirs, 30)
        compare(f"detect, {scheme} / tokenizer", partial(detector.detect, texts), partial(tokenizer, texts), 15)
    native = partial(Detector(Watermark(KEY), tokenizer).detect_ids, ids)
    engines = {
        "vllm": Watermark("12345", format="vllm"),
        "vllm, two keys": Watermark("12345", format="vllm", key_b_probability=0.1),
        "sglang": Watermark("abc", format="sglang"),
        "sglang, two keys": Watermark("abc", format="sglang", key_b="def"),
    }
    for name, watermark in engines.items():
        compare(f"detect_ids, {name} / native", partial(Detector(watermark, tokenizer).detect_ids, ids), native, 30)


def one_text():
    tokenizer = load_tokenizer(GPT2)
    detector, texts = Detector(Watermark(KEY), tokenizer), random_texts(tokenizer, size(1000, 2), 200)
    compare(
        "detect, 1,000 texts one by one / in a batch",
        lambda: list(map(detector.detect, texts)),
        partial(detector.detect, texts),
        7,
    )


def command():
    tokenizer = load_tokenizer(GPT2)
    with tempfile.TemporaryDirectory() as folder:
        Detector(Watermark(KEY), tokenizer).save_pretrained(Path(folder, "saved"))
        Path(folder, "one.txt").write_text(random_texts(tokenizer, 1, 200)[0])

        def run(*arguments):
            environment = os.environ | {"HF_WATERMARK_KEY": KEY}
            subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)

        detect = partial(run, "-m", "hf_watermark", "detect", "--detector", "saved")
        compare("detect on one text / import torch", partial(detect, "one.txt"), partial(run, "-c", "import torch"), 5)


def green_list_detection():
    ids = torch.randint(50_000, (size(1000, 2), 256))
    ours = partial(Detector(Watermark(KEY), load_tokenizer(GPT2)).detect_ids, ids)
    mine = sorted(seconds(ours) for _ in range(21))[10]
    theirs = seconds(partial(WatermarkDetector(AutoConfig.from_pretrained(GPT2), "cpu", WatermarkingConfig()), ids))
    row("detect_ids / WatermarkDetector", f"{1000 * mine:.1f} ms", f"{theirs:.0f} s", f"1/{theirs / mine:.0f}")


def assisted():
    tokenizer, model = load_tokenizer(GPT2), load_model(DISTILGPT2)
    detector = Detector(Watermark(KEY), tokenizer, model=model)
    for count, length in size(((100, 30), (16, 256)), ((2, 12),)):
        inputs = tokenizer([DEFAULT_PROMPTS[i % 20] for i in range(count)], return_tensors=None)["input_ids"]
        ids = model.generate(
            torch.tensor([ids[:5] for ids in inputs]), do_sample=True, min_length=length, max_length=length
        )

        def forward(ids=ids):
            for part in ids.split(640 // ids.shape[1]):
                model(part, use_cache=False)

        compare(f"model-assisted, {count} × {length} / forward passes", partial(detector.detect_ids, ids), forward, 2)


_MEMORY = """
import resource, sys, torch
from hf_watermark import Detector, Watermark
detector, ids = Detector(Watermark(b"k"), None), torch.randint(50_000, (1, int(sys.argv[1])))
detector.detect_ids(ids[:, :1000])
open("/proc/self/clear_refs", "w").write("5")
peak = lambda: int(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
before = peak()
detector.detect_ids(ids)
print((peak() - before) // 1024)
"""


def scaling():
    tokenizer = load_tokenizer(GPT2)
    detector = Detector(Watermark(KEY), tokenizer)
    for length in size((100_000, 300_000, 1_000_000), (2000,)):
        ids, (text,) = torch.randint(50_000, (1, length)), random_texts(tokenizer, 1, length)
        elapsed = min(seconds(partial(detector.detect_ids, ids)) for _ in range(7))
        memory = subprocess.check_output([sys.executable, "-c", _MEMORY, str(length)], text=True).strip()
        located = seconds(partial(detector.locate, text))
        row(f"{length:,} tokens", f"detect_ids {1000 * elapsed:.1f} ms", f"{memory} MiB", f"locate {located:.2f} s")


SECTIONS = [
    steps,
    adaptive,
    generation,
    continuous,
    drafts,
    detection,
    one_text,
    command,
    green_list_detection,
    assisted,
    scaling,
]

if __name__ == "__main__":
    by_name = {section.__name__: section for section in SECTIONS}
    for name in chosen_sections(__doc__, by_name):
        torch.manual_seed(0)
        by_name[name]()

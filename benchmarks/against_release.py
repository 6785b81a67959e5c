"""This checkout beside the last release, timed in turn in the same run. It needs git, an idle machine and Linux."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.shared.common import GPT2, QUICK, SCHEMES, chosen_sections, row, seconds, size, varied_texts
from benchmarks.speed.service import post, rate, service, two_hundred_tokens
from hf_watermark.detection.pretrained import load_tokenizer
from hf_watermark.tools.audit.answers import DEFAULT_PROMPTS
from hf_watermark.tools.audit.texts import our_key
from hf_watermark.tools.readers.rows import MAX_RECORD_CHARACTERS

ROOT = Path(__file__).parents[1]
RELEASE = "2fe3a2b"
# Times each statement that it is sent.
TIMER = """
import json, sys, time, torch, transformers
from hf_watermark import Detector, Watermark
from hf_watermark.generation.chooser import Chooser, mark_of
detector, texts = Detector.from_pretrained(sys.argv[1]), json.load(open("texts.json"))
torch.manual_seed(0)
ids, full = torch.randint(50_000, (1000, 256)), 3 * torch.randn(16, 151_936)
top_k = transformers.TopKLogitsWarper(50)(ids, full)
marks = {scheme: Watermark("a public key for benchmarks", scheme) for scheme in ("gumbel", "inverse")}
steps = {scheme: Chooser(mark_of(watermark), prompt_length=1) for scheme, watermark in marks.items()}
# So small a model leaves the watermark a large share of the time.
model = transformers.GPT2LMHeadModel(transformers.GPT2Config(n_layer=1, n_embd=16, n_head=2)).eval()
config = transformers.GenerationConfig(do_sample=True, top_k=50, max_new_tokens=20, eos_token_id=60_000, pad_token_id=0)
config.watermarking_config = marks["gumbel"]
cache = transformers.ContinuousBatchingConfig(num_blocks=64, page_size=16, max_batch_tokens=256)
for line in sys.stdin:
    start = time.perf_counter()
    exec(line)
    print(time.perf_counter() - start, flush=True)
"""
# `ru_maxrss` would include this parent's size.
PEAK = """
import atexit, re
atexit.register(lambda: print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) // 1024))
import runpy
runpy.run_module("hf_watermark", run_name="__main__")
"""


def environment(source):
    return os.environ | {"PYTHONPATH": str(source), "HF_WATERMARK_KEY": our_key(0)}


def saved(source):
    """Each version saves its own detector, with its own defaults. The release cannot read a newer one."""
    return "ours" if source == ROOT / "src" else "released"


def detect(source, *arguments, script=("-m", "hf_watermark")):
    options = ["--detector", saved(source), "-o", "out.jsonl", "--overwrite"]
    command = [sys.executable, *script, "detect", *options, *arguments]
    return subprocess.run(command, env=environment(source), check=True, capture_output=True, text=True).stdout


def in_turn(name, unit, measures, repeats):
    """Print the medians for this checkout and the release, and the median ratio."""
    warmups = size(1, 0)
    figures = np.array([[measure() for measure in measures] for _ in range(size(repeats, 1) + warmups)])[warmups:]
    row(name, *(f"{x:.4g} {unit}" for x in np.median(figures, 0)), f"{np.median(figures[:, 0] / figures[:, 1]):.2f}")


def library(sources, texts):
    statements = {
        "detect_ids, 1,000 × 256": "detector.detect_ids(ids)",
        "detect, 200 texts one by one": "list(map(detector.detect, texts))",
        "locate, 200 texts one by one": "list(map(detector.locate, texts))",
    }
    time_statements(sources, texts, statements)


def marking(sources, texts):
    statements = {
        f"{count} steps, {scheme}, {kind}, batch {batch}": (
            f"for _ in range({count}): steps[{scheme!r}](ids[:{batch}], {logits}[:{batch}])"
        )
        for kind, logits in {"top-k 50": "top_k", "whole vocabulary": "full"}.items()
        for batch, count in ((1, 20), (16, 2))
        for scheme in SCHEMES
    }
    statements["generate(), a tiny model"] = "model.generate(ids[:1, :9], config)"
    statements["generate_batch, a tiny model"] = (
        "model.generate_batch(ids[:8, :9].tolist(), config, continuous_batching_config=cache, progress_bar=False)"
    )
    time_statements(sources, texts, statements)


def time_statements(sources, texts, statements):
    def timed(timer, statement):
        print(statement, file=timer.stdin, flush=True)
        return 1000 * float(timer.stdout.readline())

    Path("texts.json").write_text(json.dumps(texts["unmarked"][:100] + texts["marked"][:100]))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        timers = [
            subprocess.Popen([sys.executable, "-c", TIMER, saved(one)], env=environment(one), **pipes)
            for one in sources
        ]
        timers = list(map(stack.enter_context, timers))
        for name, statement in statements.items():
            in_turn(name, "ms", [partial(timed, timer, statement) for timer in timers], 40)


def start(sources, texts):
    Path("one.txt").write_text(texts["marked"][0])
    in_turn("a command on one text", "s", [partial(seconds, partial(detect, one, "one.txt")) for one in sources], 9)


def corpus(sources, texts):
    backend = load_tokenizer(GPT2).backend_tokenizer
    Path("one.txt").write_text(texts["marked"][0])
    corpora = {"varied": varied_texts(size(20_000, 20))}
    for share in size((0, 0.1, 1), (0.1,)):
        pools = [texts["marked" if number % 10 < 10 * share else "unmarked"] for number in range(size(30_000, 20))]
        corpora[f"{share:.0%} marked"] = [f"{number}{pool[number % len(pool)]}" for number, pool in enumerate(pools)]
    for kind, lines in corpora.items():
        Path("all.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in lines))

        def tokenise(lines=lines):
            for first in range(0, len(lines), 1000):
                backend.encode_batch_fast(lines[first : first + 1000], add_special_tokens=False)

        def ratio(source):
            whole, only_start = (seconds(partial(detect, source, name)) for name in ("all.jsonl", "one.txt"))
            return (whole - only_start) / seconds(tokenise)

        name = f"{len(lines):,} texts, {kind}, less the start"
        in_turn(name, "× the tokenizer's fastest call", [partial(ratio, source) for source in sources], 3)


def serving(sources, texts):
    with ExitStack() as stack:
        ports = [stack.enter_context(service(PYTHONPATH=str(source)))[1] for source in sources]
        for name, some in texts.items():
            in_turn(
                f"the service, {name}",
                "/s",
                [partial(rate, port, list(map(post, some)), size(1500, 20)) for port in ports],
                11,
            )


def memory(sources, texts):
    words, generator = " ".join(texts["unmarked"] + texts["marked"]).split(" "), np.random.default_rng(0)
    prose = " ".join(words[n] for n in generator.integers(len(words), size=size(MAX_RECORD_CHARACTERS // 4, 500)))
    damaged = prose.replace("e", "е").replace(" t", " \u200bt").replace("'", "’").replace(" -- ", " — ")
    for name, text in {"prose": prose, "damaged": damaged}.items():
        Path("long.txt").write_text(text[:MAX_RECORD_CHARACTERS])
        peaks = (detect(source, "long.txt", script=("-c", PEAK)).strip() for source in sources)
        row(f"peak memory at the size limit, {name}", *(f"{peak} MiB" for peak in peaks))


SECTIONS = {section.__name__: section for section in (marking, library, start, corpus, serving, memory)}

chosen, samples = chosen_sections(__doc__, SECTIONS), two_hundred_tokens(list(DEFAULT_PROMPTS))
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "src"], stdout=subprocess.PIPE, check=not QUICK)
    if archive.returncode:
        print("The release is not in this checkout's history, so a copy of the checkout stands in for it.")
        shutil.copytree(ROOT / "src", "src")
    else:
        subprocess.run(["tar", "-x"], input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", "src", ROOT / "src"], check=True)
    sources = [ROOT / "src", Path(folder, "src")]
    for source in sources:
        save = [sys.executable, "-m", "hf_watermark", "save", saved(source), "--tokenizer", GPT2]
        subprocess.run(save, env=environment(source), check=True)
    row("work", "this checkout", "the release", "ratio")
    for section in chosen:
        SECTIONS[section](sources, samples)

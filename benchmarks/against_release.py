"""This checkout beside the last release, timed in turn in the same run. It needs git, an idle machine and Linux."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from common import GPT2, row, seconds
from service import post, rate, service, two_hundred_tokens

from hf_watermark.evaluation.prompts import DEFAULT_PROMPTS
from hf_watermark.evaluation.texts import our_key
from hf_watermark.readers.inputs.rows import MAX_RECORD_CHARACTERS
from hf_watermark.saved.pretrained import load_tokenizer

ROOT = Path(__file__).parents[1]
RELEASE = "e02610a"
# Times each statement that it is sent.
TIMER = """
import json, sys, time, torch
from hf_watermark import Detector
detector, texts = Detector.from_pretrained(sys.argv[1]), json.load(open("texts.json"))
ids = torch.randint(50_000, (1000, 256))
for line in sys.stdin:
    start = time.perf_counter()
    exec(line)
    print(time.perf_counter() - start, flush=True)
"""
# `ru_maxrss` would include this parent's size.
PEAK = """
import atexit, re
atexit.register(lambda: print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) // 1024))
from hf_watermark.cli.app import main
main()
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
    figures = np.array([[measure() for measure in measures] for _ in range(repeats + 1)])[1:]
    row(name, *(f"{x:.4g} {unit}" for x in np.median(figures, 0)), f"{np.median(figures[:, 0] / figures[:, 1]):.2f}")


def library(sources, texts):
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
        for name, statement in {
            "detect_ids, 1,000 × 256": "detector.detect_ids(ids)",
            "detect, 200 texts one by one": "list(map(detector.detect, texts))",
            "locate, 200 texts one by one": "list(map(detector.locate, texts))",
        }.items():
            in_turn(name, "ms", [partial(timed, timer, statement) for timer in timers], 40)


def start(sources, texts):
    Path("one.txt").write_text(texts["marked"][0])
    in_turn("a command on one text", "s", [partial(seconds, partial(detect, one, "one.txt")) for one in sources], 9)


def corpus(sources, texts):
    backend = load_tokenizer(GPT2).backend_tokenizer
    Path("one.txt").write_text(texts["marked"][0])
    for share in (0, 0.1, 1):
        pools = [texts["marked" if number % 10 < 10 * share else "unmarked"] for number in range(30_000)]
        lines = [f"{number}{pool[number % len(pool)]}" for number, pool in enumerate(pools)]
        Path("all.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in lines))

        def tokenise(lines=lines):
            for first in range(0, len(lines), 1000):
                backend.encode_batch_fast(lines[first : first + 1000], add_special_tokens=False)

        def ratio(source):
            whole, only_start = (seconds(partial(detect, source, name)) for name in ("all.jsonl", "one.txt"))
            return (whole - only_start) / seconds(tokenise)

        name = f"30,000 texts, {share:.0%} marked, less the start"
        in_turn(name, "× the tokenizer's fastest call", [partial(ratio, source) for source in sources], 3)


def serving(sources, texts):
    with ExitStack() as stack:
        ports = [stack.enter_context(service(PYTHONPATH=str(source)))[1] for source in sources]
        for name, some in texts.items():
            in_turn(
                f"the service, {name}", "/s", [partial(rate, port, list(map(post, some)), 1500) for port in ports], 11
            )


def memory(sources, texts):
    words, generator = " ".join(texts["unmarked"] + texts["marked"]).split(" "), np.random.default_rng(0)
    prose = " ".join(words[n] for n in generator.integers(len(words), size=MAX_RECORD_CHARACTERS // 4))
    damaged = prose.replace("e", "е").replace(" t", " \u200bt").replace("'", "’").replace(" -- ", " — ")
    for name, text in {"prose": prose, "damaged": damaged}.items():
        Path("long.txt").write_text(text[:MAX_RECORD_CHARACTERS])
        peaks = (detect(source, "long.txt", script=("-c", PEAK)).strip() for source in sources)
        row(f"peak memory at the size limit, {name}", *(f"{peak} MiB" for peak in peaks))


SECTIONS = {section.__name__: section for section in (library, start, corpus, serving, memory)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
chosen, samples = parser.parse_args().sections or SECTIONS, two_hundred_tokens(list(DEFAULT_PROMPTS))
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    subprocess.run(
        ["tar", "-x"], input=subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "src"]), check=True
    )
    subprocess.run([sys.executable, "-m", "compileall", "-q", "src", ROOT / "src"], check=True)
    sources = [ROOT / "src", Path(folder, "src")]
    for source in sources:
        save = [sys.executable, "-m", "hf_watermark", "save", saved(source), "--tokenizer", GPT2]
        subprocess.run(save, env=environment(source), check=True)
    row("work", "this checkout", "the release", "ratio")
    for section in chosen:
        SECTIONS[section](sources, samples)

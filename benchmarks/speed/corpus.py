"""Time and memory for a corpus: with the command, in a table, as one group, and on Ray and Spark. Linux only.

The section `engines` needs what `make test-clusters` installs.
"""

import itertools
import os
import random
import re
import statistics
import sys
import tempfile
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from subprocess import PIPE, STDOUT

import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.shared.common import GPT2, MANUAL, QUICK, chosen_sections, compare, row, size, varied_texts
from benchmarks.speed.service import two_hundred_tokens
from hf_watermark import Detector, Watermark
from hf_watermark.detection.pretrained import load_tokenizer
from hf_watermark.tools.audit.answers import DEFAULT_PROMPTS
from hf_watermark.tools.audit.texts import our_key
from tests.clusters import local

KEY = {"HF_WATERMARK_KEY": our_key(0)}
CORES = 2


def texts_of(count, marked_share=0.1):
    """GPT-2's texts of 200 tokens."""
    pools = [SAMPLES["marked" if number % 10 < 10 * marked_share else "unmarked"] for number in range(count)]
    return [f"{number}{pool[number % len(pool)]}" for number, pool in enumerate(pools)]


def command(saved, source, target, *options):
    arguments = ["-m", "hf_watermark", "detect", "--detector", saved, source, "--output", target, *options]
    return psutil.Popen([sys.executable, *arguments], env=os.environ | KEY, stdout=PIPE, stderr=STDOUT, text=True)


def measured(start, table, *options):
    """Return the seconds and the peak MiB of a run on a table, which lies in a file for each core."""
    with tempfile.TemporaryDirectory(dir=".") as name:
        source, step = Path(name, "input").resolve(), -(-len(table) // CORES)
        source.mkdir()
        for first in range(0, len(table), step):
            pq.write_table(table.slice(first, step), source / f"{first}.parquet", row_group_size=10_000)
        began, peak = time.perf_counter(), 0
        process = start(Path("saved").resolve(), source, source.with_name("output.jsonl"), *options)
        # `ru_maxrss` would report this parent's size, which the child has until it starts Python anew.
        while (output := local.output_within(process, 0.1)) is None:
            found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak = int(found[1]) if found else peak
        if process.returncode:
            raise SystemExit(output)
        return time.perf_counter() - began, peak // 1024


def growth():
    for count in size((1, 10_000, 100_000), (50,)):
        elapsed, peak = measured(command, pa.table({"text": texts_of(count)}))
        row(f"{count:,}", f"{elapsed:.1f} s", f"{peak} MiB")


def ratios():
    backend = load_tokenizer(GPT2).backend_tokenizer
    step = size(1000, 2)
    corpora = {f"{share:.0%} marked": texts_of(16 * step, share) for share in size((0, 0.1, 1), (0.1,))}
    calls = {"detect": DETECTOR.detect, "detect_table": lambda texts: DETECTOR.detect_table(pa.table({"text": texts}))}
    for kind, texts in (corpora | {"varied": varied_texts(16 * step)}).items():
        # Each call gets texts that it has not seen, since a detector remembers words.
        pieces = [texts[first : first + step] for first in range(0, len(texts), step)]
        for number, (name, call) in enumerate(calls.items()):
            ours = map(call, itertools.cycle(pieces[number::2]))
            peer = map(partial(backend.encode_batch_fast, add_special_tokens=False), itertools.cycle(pieces[number::2]))
            compare(f"{kind}, {name} / the tokenizer's fastest call", ours.__next__, peer.__next__, 7)


def group():
    """Few contexts repeat in random words. Every fifth text has a typographic mark, and so a second variant."""
    words, generator, peaks = [word for word in MANUAL.split() if word.isalpha()], random.Random(0), []
    for count, length in size(((1, 80), (100_000, 80), (100_000, 155)), ((1, 80), (50, 80))):
        texts = ["It’s " * (n % 5 == 0) + " ".join(generator.choices(words, k=50)) for n in range(count)]
        table = pa.table({"text": [text[:length] for text in texts], "author": ["one"] * count})
        peaks.append(measured(command, table, "--group-by", "author")[1])
        row(f"a group of {count:,} × {length} characters", f"{peaks[-1] - peaks[0]} MiB over a group of one")


def engines():
    """The time for a small table is taken off, since each engine needs many seconds to start."""
    many, few = (pa.table({"text": texts_of(count)}) for count in size((102_000, 2000), (40, 20)))
    ways = {"the command": lambda _: nullcontext(command), "Ray": local.with_ray, "Spark": local.with_spark}
    for name, engine in ways.items():
        with engine(KEY) as start:
            times = [(measured(start, many)[0], 0 if QUICK else measured(start, few)[0]) for _ in range(size(3, 1))]
        rates = sorted((len(many) - len(few)) / (whole - only_start) / CORES for whole, only_start in times)
        rate, start_time = statistics.median(rates), statistics.median(only_start for _, only_start in times)
        spread = f"{rate:,.0f} ({rates[0]:,.0f} to {rates[-1]:,.0f}) a second for each core"
        row(name, f"{start_time:.0f} s to start", spread, f"{1e9 / rate / 3600:,.0f} core-hours for a billion")


SECTIONS = {section.__name__: section for section in (growth, ratios, group, engines)}

chosen, SAMPLES = chosen_sections(__doc__, SECTIONS), two_hundred_tokens(list(DEFAULT_PROMPTS))
DETECTOR = Detector(Watermark(our_key(0)), load_tokenizer(GPT2))
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    DETECTOR.save_pretrained("saved")
    for section in chosen:
        SECTIONS[section]()

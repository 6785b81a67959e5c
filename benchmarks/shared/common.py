"""What the benchmarks share. Generations are cached in HF_HOME, so only the first run is slow."""

import argparse
import itertools
import json
import math
import pydoc_data.topics
import re
import sys
import sysconfig
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy import stats

from hf_watermark import Detector
from hf_watermark.settings import Sampling
from hf_watermark.tools.audit import study
from hf_watermark.tools.audit.answers import CHAT_REQUESTS
from hf_watermark.tools.audit.texts import TextSource, our_config

# Every benchmark takes this flag, which only shows that it runs: its figures mean nothing. Sizes are set on import.
QUICK = "--quick" in sys.argv
GPT2 = "openai-community/gpt2"
DISTILGPT2 = "distilbert/distilgpt2"
SMALL = "HuggingFaceTB/SmolLM2-135M-Instruct"
LARGE = SMALL if QUICK else "HuggingFaceTB/SmolLM2-360M-Instruct"
LARGEST = SMALL if QUICK else "HuggingFaceTB/SmolLM2-1.7B-Instruct"
SCHEMES = ("gumbel", "inverse")
TEMPERATURES = (0.3, 0.7, 1.0)
# Human text that every machine has.
MANUAL = "".join(dict.fromkeys(pydoc_data.topics.topics.values()))

# The torch code would stand in for them, and its figures would be printed as theirs.
warnings.filterwarnings("error", "The watermark's kernels failed")


def size(full, quick):
    return quick if QUICK else full


def argument_parser(description):
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    parser.add_argument("--quick", action="store_true", help="run at a tiny size, only to show that it works")
    return parser


def chosen_sections(description, names):
    """Return those of the names that were given as arguments, or else all."""
    parser = argument_parser(description)
    parser.add_argument("sections", nargs="*", help=", ".join(names))
    chosen = parser.parse_args().sections
    if unknown := set(chosen) - set(names):
        parser.error(f"there is no section {', '.join(unknown)}")
    return chosen or list(names)


def prompts_from_arguments(description):
    """Return the project's chat requests, or the openings in a file."""
    parser = argument_parser(description)
    parser.add_argument(
        "prompts",
        type=Path,
        nargs="?",
        help='JSON Lines with 300 of {"prompt": ...}, for GPT-2 to continue. Default: chat requests, for SmolLM2.',
    )
    if (path := parser.parse_args().prompts) is None:
        return list(itertools.islice(itertools.cycle(CHAT_REQUESTS), size(300, 5)))
    return [json.loads(line)["prompt"] for line in path.read_text(encoding="utf-8").splitlines()][: size(None, 5)]


def are_requests(prompts):
    return prompts[0] in CHAT_REQUESTS


def source(prompts, temperature, length=100, seed=0, model=None):
    """By default, SmolLM2 answers requests and GPT-2 continues other prompts."""
    chat = model is None and are_requests(prompts)
    model, dtype = model or (SMALL if chat else GPT2), "float32" if chat else "auto"
    return TextSource(model, prompts, Sampling(temperature, 50), size(length, 16), seed, chat=chat, dtype=dtype)


def our_texts(texts_from, scheme, width):
    """Return texts marked with `our_config` of each batch's seed."""
    return texts_from.texts(*texts_from.our_marks(scheme, width))


def varied_texts(count):
    """Return up to `count` texts of about 1,000 characters: the wordy paragraphs of the installed packages' sources.

    None repeats, and names from code make them rich in new words. So remembering words helps little with them.
    """
    texts, seen = [""], set()
    for path in sorted(Path(sysconfig.get_path("purelib")).rglob("*.py")):
        for paragraph in re.split(r"\n\s*\n", path.read_text("utf-8", "replace")):
            line = " ".join(paragraph.split())[:500]
            if len(line) > 150 and sum(map(str.isalpha, line)) > 0.75 * len(line) and line[:60] not in seen:
                seen.add(line[:60])
                if len(texts[-1]) > 800:
                    texts.append("")
                texts[-1] += f"{line}\n\n"
        if len(texts) > count:
            break
    return texts[:count]


def decode(texts_from, ids):
    return texts_from.tokenizer.batch_decode(ids, skip_special_tokens=True)


def log_p_values(texts_from, ids, scheme, damage=str, **options):
    """Test the decoded texts with a detector of these `options`, each batch under its own key."""
    return np.array(
        [
            detection.log_p_value
            for seed, rows in texts_from.batches()
            for detection in Detector(our_config(seed, scheme, 4), texts_from.tokenizer, **options).detect(
                map(damage, decode(texts_from, ids[rows]))
            )
        ]
    )


def share_with_interval(outcomes):
    """The share of true outcomes that are independent, and its 95% interval."""
    return study.rate_over_groups(flags := np.ravel(outcomes), range(len(flags)))


def mean_with_interval(samples):
    """The mean of independent samples, and Student's 95% interval."""
    values = np.asarray(samples, float)
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) if len(values) > 1 else 0.0
    return [values.mean() + side * margin for side in (0, -1, 1)]


def share_flagged(log_p, alpha):
    return "{:.2%} [{:.2%}, {:.2%}]".format(*share_with_interval(np.asarray(log_p) <= math.log(alpha)))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


@torch.inference_mode()
def compare(name, ours, peer, repeats):
    """Time the two in turn, after a warm-up, and print the medians and the median ratio."""
    ours(), peer()
    times = np.array([(seconds(ours), seconds(peer)) for _ in range(size(repeats, 1))])
    mine, theirs = np.median(times, axis=0) * 1000
    row(name, f"{mine:.2f} ms", f"{theirs:.2f} ms", f"{np.median(times[:, 0] / times[:, 1]):.3g}")

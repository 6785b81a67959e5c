"""Our detectors of transformers' green list and SynthID beside its own: power, false positives, speed and memory."""

import inspect
import json
import pydoc_data.topics
import random
import resource
import textwrap
from functools import partial
from importlib.metadata import distribution

import numpy as np
import torch
from transformers import AutoConfig, WatermarkDetector, WatermarkingConfig

from benchmarks.shared.answers import HELD_OUT, MARKS, answers, tokenizer_of
from benchmarks.shared.common import LARGE, chosen_sections, compare, row, seconds, size
from hf_watermark import Detector

tokenizer, model_config = tokenizer_of(LARGE), AutoConfig.from_pretrained(LARGE)
detector = partial(Detector, tokenizer=tokenizer, vocab_size=model_config.vocab_size, marked_on="cpu")
MANUAL = " ".join(" ".join(pydoc_data.topics.topics.values()).split())
NULL_KEYS = {"green-list": range(1000, size(1010, 1001)), "synthid": range(1000, size(1100, 1001))}


def ids_of(texts):
    return [torch.tensor([ids]) for ids in tokenizer(texts, add_special_tokens=False).input_ids]


def theirs(name, seed, texts):
    """Return z-scores by method. SynthID's skip repeated contexts, as its makers' do."""
    config, rows = MARKS[name](seed), ids_of(texts)
    if name == "green-list":
        own = WatermarkDetector(model_config, "cpu", config)
        return {"its detector": [own(ids, return_dict=True).z_score[0] if ids.shape[1] > 2 else 0 for ids in rows]}
    processor, found = config.construct_processor(0, "cpu"), {"mean": [], "weighted mean": []}
    for ids in (torch.nn.functional.pad(ids, (0, max(5 - ids.shape[1], 0))) for ids in rows):
        signs = 2.0 * processor.compute_g_values(ids)[processor.compute_context_repetition_mask(ids)] - 1
        for method, weights in zip(found, (torch.ones(9), torch.linspace(10, 1, 9)), strict=True):
            found[method].append(float((signs @ weights).sum() / weights.norm() / len(signs) ** 0.5))
    return found


def power(names=tuple(NULL_KEYS)):
    """Each threshold flags 1% of the same pairs of an unmarked answer and a key. Ours also stands at α = 0.01."""
    row("mark", "tokens", "spaces", "found, by method")
    for name in names:

        def scores(seed, texts, name=name):
            ours = [-one.log_p_value for one in detector(MARKS[name](seed)).detect(texts)]
            return {"ours": ours} | theirs(name, seed, texts)

        for length in size((50, 160), (10,)):
            # Marked with another scheme and key, which to these detectors is unmarked.
            plain = answers(LARGE, HELD_OUT, 0.7, "gumbel", 7).texts(LARGE, length)
            null = [scores(seed, plain) for seed in NULL_KEYS[name]]
            for space in (" ", "\xa0"):
                texts = [
                    text.replace(" ", space) for text in answers(LARGE, HELD_OUT, 0.7, name, 7).texts(LARGE, length)
                ]
                found = scores(7, texts)
                bars = {method: np.quantile([one[method] for one in null], 0.99, method="higher") for method in found}
                shares = [f"{method} {np.mean(found[method] > bar):.0%}" for method, bar in bars.items()]
                row(name, length, ascii(space), *shares, f"ours at α {np.mean(found['ours'] >= -np.log(0.01)):.0%}")


def false_positives():
    generator = random.Random(0)
    licence = " ".join(distribution("transformers").read_text("licenses/LICENSE").split())[300:]
    texts = {
        "prose": MANUAL[40_000:40_700],
        "table": "".join(f"| item | {generator.randrange(9)} | yes | 0.00 |\n" for _ in range(20)),
        "code": inspect.getsource(json.JSONEncoder.encode),
        "wrapped licence": textwrap.fill(licence[:700], 40),
    }
    marks = {
        "green list": MARKS["green-list"],
        "the same with selfhash, width 4": lambda seed: WatermarkingConfig(
            0.25, 2, MARKS["green-list"](seed).hashing_key, "selfhash", 4
        ),
        "SynthID": MARKS["synthid"],
    }
    row("of 1,000 keys, at 0.01 / 0.001", *texts)
    for name, config in marks.items():
        p = np.array(
            [[one.p_value for one in detector(config(seed)).detect(texts.values())] for seed in range(size(1000, 1))]
        )
        row(name, *(f"{(own <= 0.01).sum()} / {(own <= 0.001).sum()}" for own in p.T))


def speed():
    ids = ids_of([MANUAL[:400_000]])[0][0, : size(200, 1) * 200].view(-1, 200)
    config = MARKS["green-list"](0)
    ours = seconds(lambda: detector(config).detect_ids(ids))
    own = seconds(lambda: WatermarkDetector(model_config, "cpu", config)(ids))
    row("green list, with no list drawn before", f"{ours:.2f} s", f"{own:.2f} s", f"{ours / own:.2f}")
    processor = MARKS["synthid"](0).construct_processor(0, "cpu")
    compare(
        "SynthID", partial(detector(MARKS["synthid"](0)).detect_ids, ids), partial(processor.compute_g_values, ids), 15
    )


def memory():
    own, peaks = detector(MARKS["green-list"](1)), []
    for _ in range(4):
        own.detect_ids(torch.randint(len(tokenizer), size((60, 200), (1, 20))))
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
    row("MiB after each 12,000 new contexts", *peaks)


if __name__ == "__main__":
    for part in chosen_sections(__doc__, ("memory", "speed", "power", "false_positives")):
        globals()[part]()

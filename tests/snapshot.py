"""Seeded tokens and p-values through the public interface, as a guard for refactoring.

They are no promise to users. After a change that is meant to move them, `make snapshot` writes them anew.
"""

import functools
import json
import warnings
import zlib

import numpy as np
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig

from hf_watermark import Detector, GumbelMaxSampler, InverseTransformSampler, Keyring, Watermark, WatermarkProcessor
from tests.helpers import FIXTURES, KEY, KINDS, ROOT, SCHEMES, small_batches

FILE = ROOT / "tests" / "snapshot.json"
MODEL = FIXTURES / "v1" / "model"
# A context of one or two tokens repeats often in so small a vocabulary.
SETTINGS = [{}, {"warmup_tokens": 0}, {"context_width": 1, "variety": 0.3}, {"context_width": 2, "warmup_tokens": 7}]
SAMPLE = {"do_sample": True, "temperature": 1.5, "top_k": 30, "max_new_tokens": 60, "eos_token_id": 100}
PROMPTS = [[5], [7, 8, 9, 7, 8, 9, 7], [11, 12, 13]]


@functools.cache
def model():
    return AutoModelForCausalLM.from_pretrained(MODEL)


def generate(prompts=PROMPTS, **options):
    ids = torch.tensor([[0] * (7 - len(prompt)) + prompt for prompt in prompts])
    torch.manual_seed(1)
    return model().generate(ids, attention_mask=ids > 0, **SAMPLE, **options).tolist()


def with_config(watermark):
    return generate(watermarking_config=watermark, num_return_sequences=2)


def with_processor(watermark):
    return generate(logits_processor=[WatermarkProcessor(watermark)])


def attached(watermark):
    with watermark.attach(model()):
        return generate()


def with_a_key_a_row(watermark):
    return generate(logits_processor=[WatermarkProcessor([watermark, None, Watermark(KEY + "2")])])


def with_prompt_lookup(watermark):
    return generate(PROMPTS[1:2], watermarking_config=watermark, prompt_lookup_num_tokens=3)


def in_continuous_batching(watermark):
    config = GenerationConfig(**SAMPLE, watermarking_config=watermark)
    manager = model().init_continuous_batching(config, **small_batches(seed=3))
    # Requests that wait before the start are batched in the same way every time.
    for number, prompt in enumerate(PROMPTS):
        manager.add_request(prompt, str(number))
    if watermark.format == "native":
        for width in (watermark.context_width, 3):
            other = Watermark(KEY + "2", watermark.scheme, width, warmup_tokens=5, variety=watermark.variety)
            manager.add_request([20, 21], f"width {width}", watermarking_config=other)
    manager.start()
    try:
        results = [manager.get_result(timeout=60) for _ in range(5 if watermark.format == "native" else 3)]
    finally:
        manager.stop()
    return sorted((result.request_id, result.generated_tokens) for result in results)


def steps():
    """Yield ids and logits: a large vocabulary, from flat to peaked, whole and truncated, in three precisions."""
    generator = np.random.default_rng(0)
    for spread, dtype in ((0, torch.float32), (3, torch.float32), (9, torch.float16), (2, torch.float64)):
        logits = torch.from_numpy(generator.normal(0, 1, (3, 40_000)) * spread).to(dtype)
        ids = torch.from_numpy(generator.integers(3, size=(3, 12)))
        yield ids, logits
        yield ids, logits.masked_fill(torch.from_numpy(generator.random(logits.shape) > 0.002), -torch.inf)


def called_directly(watermark):
    torch.manual_seed(1)
    return [WatermarkProcessor(watermark)(ids, logits).argmax(-1).tolist() for ids, logits in steps()]


WAYS = [with_config, with_processor, attached, with_a_key_a_row, with_prompt_lookup, in_continuous_batching]


def tokens(way, kind):
    """Return a digest of the tokens under each of the settings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runs = [way(Watermark(**KINDS[kind], **settings)) for settings in SETTINGS]
    return [zlib.crc32(json.dumps(run).encode()) for run in runs]


def sampled(kind):
    arguments = dict(KINDS[kind])
    sampler = (InverseTransformSampler if arguments.pop("scheme", None) else GumbelMaxSampler)(**arguments)
    torch.manual_seed(1)
    return [token for ids, logits in steps() for token in sampler.sample(logits, ids).tolist()]


def log_p_values(kind):
    """Return those of a detector with each kind of rule, and of a keyring."""
    watermark, tokenizer = Watermark(**KINDS[kind]), AutoTokenizer.from_pretrained(MODEL)
    first, second, third = tokenizer.batch_decode(with_processor(watermark), skip_special_tokens=True)
    texts = [first, f"{tokenizer.decode(range(1, 60))} {second} {third}"]
    checkers = [Detector(watermark, tokenizer, rule, alpha=0.05) for rule in ("optimal", "contextual")]
    checkers.append(Detector(watermark, tokenizer, delta=0.2))
    checkers.append(Keyring({"a": checkers[0], "b": Detector(Watermark(KEY + "2"), tokenizer)}, 0.05))
    results = [
        [one.detect(first), *one.analyze(texts), *one.locate(texts[1]), one.detect_together(texts)] for one in checkers
    ]
    return [result.log_p_value for own in results for result in own]


RUNS = {
    f"{way.__name__}, {kind}": functools.partial(tokens, way, kind)
    for way in [*WAYS, called_directly]
    for kind in (KINDS if way in (with_config, called_directly) else SCHEMES)
}
RUNS |= {f"{run.__name__}, {kind}": functools.partial(run, kind) for run in (sampled, log_p_values) for kind in KINDS}

if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(run())}" for name, run in RUNS.items()]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")

"""The share of the largest chat model's answers that are found, by kind of text, temperature and length."""

import math

import numpy as np

from benchmarks.shared import tasks
from benchmarks.shared.answers import cache_predictions, tokenizer_of
from benchmarks.shared.cold_answers import Decoding, cold_answers
from benchmarks.shared.common import SMALL, argument_parser, row, size
from hf_watermark import Detector
from hf_watermark.detection.pretrained import load_model

WRITER = size("HuggingFaceTB/SmolLM2-1.7B-Instruct", SMALL)
ALPHA = 0.001
LENGTHS = size((50, 100, 200), (6,))
KINDS = {
    "essays and stories": tasks.held_out("essay", "story"),
    "emails and letters": tasks.held_out("mail"),
    "explanations and lists": tasks.held_out("fact", "list"),
    "code with its explanation": tasks.held_out("code"),
    "short answers from a given source": tasks.retrieval(24),
}
DECODINGS = {
    "1.0": Decoding(temperature=1.0),
    "0.7": Decoding(temperature=0.7),
    "0.3": Decoding(temperature=0.3),
    "0, with near-ties 0.3": Decoding(near_ties=0.3),
}


def answers_of(kind):
    """Return each decoding with its answers. A kind has one key, so that its answers can be tested together."""
    requests = [task.request for task in KINDS[kind][: size(None, 2)]]
    decodings = [decoding._replace(key_name=kind) for decoding in DECODINGS.values()]
    return cold_answers(WRITER, requests, decodings, LENGTHS[-1])


def found(detector, texts):
    return f"{np.mean([result.p_value <= ALPHA for result in detector.detect(texts)]):.0%}"


def report(kind, name, decoding, written, helper):
    watermark, tokenizer = decoding.config(kind), tokenizer_of(WRITER)
    detector = Detector(watermark, tokenizer, "near-ties" if decoding.near_ties else "contextual")
    texts = written.texts(WRITER)
    row(
        kind,
        name,
        int(written.mask.sum(-1).median()),
        *(found(detector, written.texts(WRITER, length)) for length in LENGTHS),
        found(Detector(watermark, tokenizer, "optimal"), texts),
        found(Detector(watermark, tokenizer, model=helper), texts),
        f"{-detector.detect_together(texts).log_p_value / math.log(10):.1f}",
    )


if __name__ == "__main__":
    argument_parser(__doc__).parse_args()
    cache_predictions()
    small = load_model(SMALL, "cpu", "float32")
    lengths = (f"at most {length} tokens" for length in LENGTHS)
    row("kind", "temperature", "median tokens", *lengths, "`optimal`", "helper", "together, −log₁₀ p")
    for kind in KINDS:
        for name, (decoding, written) in zip(DECODINGS, answers_of(kind).items(), strict=True):
            report(kind, name, decoding, written, small)

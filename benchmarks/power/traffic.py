"""The share of the largest chat model's answers that are found, by kind of text, request and length."""

import numpy as np

from benchmarks.quality.cold import COLD, KINDS, PROSE, REQUESTS, THRESHOLD
from benchmarks.shared import tasks
from benchmarks.shared.answers import cache_predictions
from benchmarks.shared.cold_answers import Decoding, cold_answers
from benchmarks.shared.common import LARGEST, SMALL, argument_parser, row, size
from hf_watermark.detection.pretrained import load_model

LENGTHS = size((50, 100, 200), (6,))
OTHERS = {
    "code with its explanation": tasks.held_out("code")[: size(None, 1)],
    "short answers from a given source": tasks.retrieval(size(24, 1)),
}
DECODINGS = {
    "temperature 0.7": Decoding("temperature 0.7", near_ties=None),
    "temperature 0.2, weak": Decoding("temperature 0.2", near_ties=None),
    **{f"{call}, paced": decoding for call, decoding in COLD.items()},
}


def cells(decoding, requests, written, helper):
    """Return what is found of each answer: when it is cut at each length, and whole with a helper model."""
    cut = [decoding.evidence(LARGEST, requests, written.texts(LARGEST, length)) for length in LENGTHS]
    return np.array([*cut, decoding.evidence(LARGEST, requests, written.texts(LARGEST), model=helper)]) >= THRESHOLD


if __name__ == "__main__":
    argument_parser(__doc__).parse_args()
    cache_predictions()
    small, rows = load_model(SMALL, "cpu", "float32"), {}
    of_others = np.array([kind for kind, some in OTHERS.items() for _ in some])
    for name, decoding in DECODINGS.items():
        for requests, kinds in (
            (REQUESTS, KINDS),
            ([task.request for own in OTHERS.values() for task in own], of_others),
        ):
            written = cold_answers(LARGEST, requests, [decoding])[decoding]
            is_found, lengths = cells(decoding, requests, written, small), written.mask.sum(-1).numpy()
            for kind in set(kinds):
                shares = (f"{share:.0%}" for share in is_found[:, kinds == kind].mean(-1))
                rows[kind, name] = int(np.median(lengths[kinds == kind])), *shares
    row("kind", "request", "median tokens", *(f"at most {length} tokens" for length in LENGTHS), "helper")
    for kind in PROSE | OTHERS:
        for name in DECODINGS:
            row(kind, name, *rows[kind, name])

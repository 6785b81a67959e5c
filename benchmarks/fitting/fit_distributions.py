"""Fit the contextual rule's classes and distributions, and a chat helper's distributions. No key is used.

The result is printed as JSON. It belongs in `src/hf_watermark/stats/fitted.json`, with a new `DETECTION_VERSION`.
"""

import json

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import lsqr

from benchmarks.shared.answers import FOR_FITTING, answers, cache_predictions, tokenizer_of
from benchmarks.shared.common import GPT2, LARGE, SMALL, argument_parser, size
from hf_watermark.detection import select_terms
from hf_watermark.detection.conversation import Conversation
from hf_watermark.detection.helper_model import HelperModel
from hf_watermark.detection.positions import PositionFinder
from hf_watermark.detection.pretrained import load_model
from hf_watermark.detection.text.splitters import splitter_of
from hf_watermark.formats import FORMATS
from hf_watermark.schemes import SCHEMES
from hf_watermark.settings import Sampling, WatermarkOptions
from hf_watermark.stats.priors import count_calibration, count_certainties
from hf_watermark.tools.audit.answers import DEFAULT_PROMPTS

# The arguments of `answers`: writer, prompts, temperature, mark, seed and length.
FOR_HELPER = [(LARGE, FOR_FITTING, 0.7, "none", 100), (LARGE, FOR_FITTING, 1.0, "none", 106)]
FOR_CLASSES = [
    *FOR_HELPER,
    (SMALL, FOR_FITTING, 0.3, "none", 107),
    (SMALL, FOR_FITTING, 0.7, "none", 101),
    (SMALL, FOR_FITTING, 1.0, "none", 102),
    (GPT2, list(DEFAULT_PROMPTS) * size(4, 1), 0.7, "none", 103, 120),
    (GPT2, list(DEFAULT_PROMPTS) * 2, 1.0, "none", 104, 120),
    (size("google/flan-t5-base", "google/flan-t5-small"), FOR_FITTING, 0.7, "none", 105, 100),
]
NUM_CLASSES = 5
# Keeps the effects of rare features near 0, and a few very unlikely tokens from deciding the fit.
DAMPING, LEAST_CERTAINTY = 4.0, 0.05


def positions_of(writer, written):
    return PositionFinder(WatermarkOptions(), FORMATS["native"], tokenizer_of(writer), None)(written.ids, written.mask)


def certainties(scheme, written, tokens, estimated):
    true = written.probability_of(tokens)
    others = written.probabilities.square().sum(-1, keepdim=True) - true.square().sum(-1, keepdim=True)
    return SCHEMES[scheme].certainties(estimated, true, others.clamp_min(0))


def fit_classes(scheme):
    """Regress −log certainty on the features, and cut the prediction into classes of equal size."""
    found, truths = [], []
    for arguments in FOR_CLASSES:
        written = answers(*arguments)
        _, in_text, scored, _ = positions_of(arguments[0], written)
        own = select_terms.features(splitter_of(tokenizer_of(arguments[0])), written.ids.numpy(), in_text.numpy())
        found.append(np.stack(own)[:, scored.numpy()])
        tokens = written.ids[..., None]
        truths.append(certainties(scheme, written, tokens, torch.zeros(tokens.shape))[scored][:, 0])
    places, truth = select_terms.effect_places(select_terms.Features(*np.hstack(found))), torch.cat(truths)
    largest = select_terms.effect_places(select_terms.Features(*[select_terms.NUM_FORMS - 1] * 3, 2))
    shapes = {name: tuple(index + 1 for index in last) for name, last in largest.items()}
    columns = [
        sparse.eye(np.prod(shapes[name]), format="csr")[np.ravel_multi_index(at, shapes[name])]
        for name, at in places.items()
    ]
    design, target = sparse.hstack(columns), -truth.clamp_min(LEAST_CERTAINTY).log().double().numpy()
    effects = lsqr(design, target - target.mean(), DAMPING)[0].round(3)
    # Between the sums that the rounded effects can give, so that the order of adding decides no class.
    edges = (np.quantile(design @ effects, np.arange(1, NUM_CLASSES) / NUM_CLASSES).round(3) + 0.0005).round(4)
    tables = np.split(effects, np.cumsum([part.shape[1] for part in columns])[:-1])
    return {
        "effects": {name: table.reshape(shapes[name]).tolist() for name, table in zip(places, tables, strict=True)},
        "edges": edges.tolist(),
        "counts": count_certainties(
            torch.from_numpy(np.digitize(design @ effects, edges)), truth, NUM_CLASSES
        ).tolist(),
    }


def fit_helper(scheme, model):
    """Count as `hf-watermark calibrate` does, with the small model as the large one's helper."""
    helper, counts = HelperModel(model, tokenizer_of(SMALL), Sampling(), scheme), 0
    for arguments in FOR_HELPER:
        written = answers(*arguments)
        positions = positions_of(arguments[0], written)
        for prompts in ([None] * len(FOR_FITTING), [*map(Conversation.asking, FOR_FITTING)]):
            predictions = helper.predict(written.ids, positions.in_text, prompts)
            tokens, estimated, classes = helper.terms(
                written.ids, predictions, positions, torch.tensor([*map(bool, prompts)])
            )
            truth = certainties(scheme, written, tokens, estimated)
            counts += count_calibration(classes[classes >= 0], truth[classes >= 0])
    return counts.tolist()


if __name__ == "__main__":
    argument_parser(__doc__).parse_args()
    cache_predictions()
    small = load_model(SMALL, "cpu", "float32")
    distributions = {
        "tokens": {scheme: fit_classes(scheme) for scheme in SCHEMES},
        "chat_helper": {scheme: fit_helper(scheme, small) for scheme in SCHEMES},
    }
    print(json.dumps(distributions, separators=(",", ":")).replace("],", "],\n"))

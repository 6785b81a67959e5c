"""Fit the distributions of the rule `near-ties`: the certainties that the contextual rule's classes have among ties.

The result is printed as JSON. It belongs in `src/hf_watermark/stats/fitted.json`, with a new `DETECTION_VERSION`.
"""

import json

import torch

from benchmarks.fitting.fit_distributions import certainties
from benchmarks.quality.cold import RECOMMENDED, answers_to_choose_on
from benchmarks.shared.answers import tokenizer_of
from benchmarks.shared.common import LARGE, SCHEMES, argument_parser
from hf_watermark import Detector
from hf_watermark.detection.key_set import group_of
from hf_watermark.detection.select_terms import token_classes
from hf_watermark.stats.priors import count_certainties


def counts(scheme, written):
    """Each answer has its own key, so together they are a plain sample of text among near-ties, for any scheme."""
    watermark = RECOMMENDED._replace(scheme=scheme).config("")
    settings = group_of(Detector(watermark, tokenizer_of(LARGE), "contextual")).settings
    positions, tokens = settings.find_positions(written.ids, written.mask), written.ids[..., None]
    classes = token_classes(settings.fitted_classes, settings.splitter, settings.find_positions, written.ids, positions)
    ties = written.probabilities * (written.probabilities >= RECOMMENDED.near_ties * written.probabilities[..., :1])
    among_ties = written._replace(probabilities=ties / ties.sum(-1, keepdim=True))
    truth = certainties(scheme, among_ties, tokens, torch.zeros(tokens.shape))
    scored, num_classes = positions.scored, len(settings.fitted_classes.counts)
    return count_certainties(classes[scored][:, 0], truth[scored][:, 0], num_classes).tolist()


if __name__ == "__main__":
    argument_parser(__doc__).parse_args()
    written = answers_to_choose_on()[RECOMMENDED]
    fitted = {"near_ties": {scheme: counts(scheme, written) for scheme in SCHEMES}}
    print(json.dumps(fitted, separators=(",", ":")).replace("],", "],\n"))

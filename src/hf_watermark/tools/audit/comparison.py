"""`evaluate`: the study of a local model's answers, once for each watermark, rule and context width.

Each batch of answers has a throwaway key of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from hf_watermark._util.storing import digest
from hf_watermark.detection.key_set import KeySet, group_of
from hf_watermark.detection.pretrained import load_config
from hf_watermark.detector import Detector
from hf_watermark.schemes import SCHEMES
from hf_watermark.settings import Width
from hf_watermark.stats.theory import CONTEXTUAL, choose_delta, tokens_needed
from hf_watermark.tools.audit.answers import KIND_OF_REQUEST, Answer, Sample, said_by_user
from hf_watermark.tools.audit.report import report_of
from hf_watermark.tools.audit.requests import now
from hf_watermark.tools.audit.study import Study, perplexity
from hf_watermark.tools.audit.texts import PEERS, Texts, TextSource, our_config

FORMAT_VERSION = 2
_POWER = 0.95
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
Advance = Callable[[int], Any]


class Candidate(NamedTuple):
    """One of our schemes with its settings, or the name of one of transformers' watermarks alone."""

    watermark: str
    context_width: Width | None = None
    rule: str | None = None


def candidates_beside(own: Candidate, widths: Sequence[Width], *, peers: bool) -> list[Candidate]:
    """Return the user's `own` candidate, and then those that differ from it in the scheme and rule, or in the width."""
    others = [
        Candidate(name, own.context_width, rule) for name in SCHEMES for rule in (CONTEXTUAL, *SCHEMES[name].rules)
    ]
    others += [own._replace(context_width=width) for width in widths]
    others += map(Candidate, PEERS if peers else ())
    return list(dict.fromkeys([own, *others]))


class Comparison:
    """Every answer is decoded, and tested without its prompt at `alpha`, as a reader would have to.

    The first of the `candidates` gets the whole report. False alarms of the others are counted under `num_keys` keys.
    """

    def __init__(self, source: TextSource, candidates: Sequence[Candidate], alpha: float, num_keys: int) -> None:
        """Build the detectors, so that a wrong setting is refused before any text is generated."""
        self._source, self._alpha, self._num_keys = source, alpha, num_keys
        self._detectors = {candidate: self._detectors_of(candidate) for candidate in candidates}
        self._marks = dict(map(self._mark_of, candidates))
        self._texts: dict[str, Texts] = {}
        self.num_texts = len(source.prompts) * (1 + len(self._marks))

    def generate(self, advance: Advance) -> None:
        """Generate the answers, or read them from the cache."""
        for name, config_for in {"plain": lambda seed: None, **self._marks}.items():
            self._texts[name] = self._source.texts(name, config_for, advance, may_end=True)

    def results(self, advance: Advance) -> dict[str, Any]:
        """Return the JSON of `evaluate`. It advances by candidates."""
        source, rows, report = self._source, list[dict[str, Any]](), None
        sampling = {**asdict(source.sampling), "temperature": source.temperature, **source.pacing, "seed": source.seed}
        for candidate, detectors in self._detectors.items():
            texts = self._texts[self._mark_of(candidate)[0]]
            study = Study(detectors, self._sample_of(texts), num_random_keys=self._num_keys if rows else None)
            results = study.results()
            report = report or self._report(study, results, sampling)
            figures = {"perplexity": _perplexity(texts), "share_cut": float(texts.mask[:, -1].double().mean())}
            figures |= {name: results[name] for name in ("found", "edits", "false_alarms")}
            rows.append(candidate._asdict() | figures)
            advance(1)
        settings = {"model": source.model_name, "texts": len(source.prompts), "max_tokens": source.length}
        return {
            "format_version": FORMAT_VERSION,
            "settings": settings | sampling | {"alpha": self._alpha},
            "plain_perplexity": _perplexity(self._texts["plain"]),
            "comparison": rows,
            "choices": self._choices(rows[0]["context_width"]),
            "study": report,
        }

    def _mark_of(self, candidate: Candidate) -> tuple[str, Callable[[int], Any]]:
        """Return the name of a candidate's texts, and the function from a batch's seed to its watermark."""
        if candidate.context_width is None:
            return candidate.watermark, PEERS[candidate.watermark]
        return self._source.our_marks(candidate.watermark, candidate.context_width)

    def _detectors_of(self, candidate: Candidate) -> list[KeySet]:
        source, (_, config_for) = self._source, self._mark_of(candidate)
        options: dict[str, Any] = {"rule": candidate.rule, "alpha": self._alpha}
        if candidate.context_width is None:
            options["vocab_size"] = load_config(source.model_name).get_text_config().vocab_size
            options["marked_on"] = source.input_device
        detectors = (Detector(config_for(seed), source.tokenizer, **options) for seed, _ in source.batches())
        return [KeySet.alone(group_of(detector)) for detector in detectors]

    def _sample_of(self, texts: Texts) -> Sample:
        source, temperature, answers = self._source, self._source.temperature, []
        for number, prompt in enumerate(map(said_by_user, source.prompts)):
            text = source.tokenizer.decode(texts.ids[number, texts.mask[number]], skip_special_tokens=True)
            answers.append(Answer(text, prompt, KIND_OF_REQUEST.get(prompt), temperature, number // source.batch_size))
        return Sample(answers, (), [temperature])

    def _report(self, study: Study, results: dict[str, Any], sampling: dict[str, Any]) -> dict[str, Any]:
        source, prompts = self._source, [answer.prompt for answer in study.sample.answers]
        settings = {"prompts": len(set(prompts)), "temperatures": study.sample.temperatures}
        settings |= {"max_tokens": source.length} | {name: sampling[name] for name in sampling if name != "temperature"}
        # The texts come from seeds, so only the day is recorded, and a second run writes the same files.
        record = {"date": now()[:10], "model": source.model_name, "requests_sha256": digest(prompts)}
        return report_of(study, results, "model", settings=settings, **record)

    def _choices(self, width: Width) -> dict[str, Any]:
        plain = self._texts["plain"]
        _, scored = Detector(our_config(0, "gumbel", width), self._source.tokenizer).pivots(plain.ids, plain.mask)
        tops = (plain.top_probability[scored] if scored.any() else plain.top_probability[:, 0]).double().numpy()
        return {
            "top_probability_quantiles": {str(level): float(np.quantile(tops, level)) for level in _QUANTILES},
            "top_probability_histogram": (np.histogram(tops.clip(max=1), 20, (0, 1))[0] / tops.size).tolist(),
            "scored_share": float(scored.sum() / plain.mask.sum().clamp_min(1)),
            "power": _POWER,
            "recommended_delta": {scheme: choose_delta(tops, scheme=scheme) for scheme in SCHEMES},
            "scored_tokens_needed": {
                scheme: tokens_needed(tops, alpha=self._alpha, power=_POWER, scheme=scheme) for scheme in SCHEMES
            },
        }


def _perplexity(texts: Texts) -> list[float]:
    """An answer's end token counts too, so that an empty answer has a loss."""
    lengths = (texts.mask.sum(-1, keepdim=True) + 1).clamp_max(texts.mask.shape[1])
    return perplexity(texts.log_likelihood.cumsum(-1).gather(1, lengths - 1) / lengths)

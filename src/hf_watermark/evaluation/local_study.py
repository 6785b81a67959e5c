"""The study with a local model as its source. Each batch of answers has a throwaway key of its own."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from hf_watermark._util.storing import digest
from hf_watermark.detection.key_set import KeySet, group_of
from hf_watermark.detector import Detector
from hf_watermark.evaluation.answers import Answer, Sample, said_by_user
from hf_watermark.evaluation.comparison import Plan
from hf_watermark.evaluation.journal import now
from hf_watermark.evaluation.prompts import KIND_OF_REQUEST
from hf_watermark.evaluation.report import report_of
from hf_watermark.evaluation.study import Study
from hf_watermark.evaluation.texts import TextSource


class LocalStudy:
    """Studies the natural answers that a `Comparison` with the same plan generates, under one scheme and one rule."""

    num_steps = Study.NUM_STEPS

    def __init__(self, source: TextSource, plan: Plan, scheme: str, rule: str) -> None:
        """Build the detectors, so that a wrong scheme or rule is refused before any text is generated."""
        self._source, self._limit = source, plan.answer_limit
        self._name, self._config_for = source.our_marks(scheme, plan.context_widths[0])
        self._detectors = [
            KeySet.alone(group_of(Detector(self._config_for(seed), source.tokenizer, rule, alpha=plan.answer_alpha)))
            for seed, _ in source.batches()
        ]

    def report(self, advance: Callable[[int], Any]) -> dict[str, Any]:
        source, temperature = self._source, self._source.sampling.temperature
        ids = source.answers(self._name, self._config_for, self._limit, lambda done: None)
        prompts = list(map(said_by_user, source.prompts))
        answers = [
            Answer(text, prompt, KIND_OF_REQUEST.get(prompt), temperature, number // source.batch_size)
            for number, (text, prompt) in enumerate(
                zip(source.tokenizer.batch_decode(ids, skip_special_tokens=True), prompts, strict=True)
            )
        ]
        study = Study(self._detectors, Sample(answers, (), [temperature]))
        settings = {"prompts": len(set(prompts)), "temperatures": [temperature], "max_tokens": self._limit}
        sampling = {name: value for name, value in asdict(source.sampling).items() if name != "temperature"}
        # The texts come from seeds, so only the day is recorded, and a second run writes the same files.
        record = {"date": now()[:10], "model": source.model_name, "requests_sha256": digest(prompts)}
        settings |= {**sampling, **source.near_ties, "seed": source.seed}
        return report_of(study, study.results(advance=advance), "model", settings=settings, **record)

"""The study behind `audit` and `evaluate`: how much of the mark is found, what removes it, and the false alarms."""

import itertools
import json
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from random import Random
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from hf_watermark.detection import pipeline
from hf_watermark.detection.key_set import KeyGroup, KeySet
from hf_watermark.detection.pipeline import together
from hf_watermark.detection.results import Analysis, Detection, key_name_in
from hf_watermark.formats.of_transformers import TransformersKey
from hf_watermark.keys import Secret
from hf_watermark.tools.audit.answers import Answer, Sample
from hf_watermark.tools.audit.edits import PASTED, TEXT_EDITS, Rewrites
from hf_watermark.tools.audit.requests import Reply
from hf_watermark.tools.audit.sources import Bypass

FOUND, NOT_FOUND, TOO_LITTLE = "found", "not found under this key", "too little text to tell"
MARKED, WEAK, REFUSED, NOT_MARKED, FAILED = "marked", "weakly marked", "refused", "not marked", "failed"
# No share is judged on the answers to fewer prompts.
FEWEST_PROMPTS = 10
TARGET_SHARE = 0.9
# Below this many pooled answers and scored tokens, finding nothing says nothing.
_FEWEST_POOLED, _FEWEST_POOLED_TOKENS = 3, 300
_PREFIXES = (25, 50, 75, 100, 150, 200, 250, 300, 400, 500, 750, 1000)
_LENGTH_BINS = (0, 50, 100, 200, 400, 800, math.inf)
# Every answer is tested as it is. The parts that test an answer many times take a random sample of this size.
_MOST_REPEATED = 500
_MOST_KINDS, _BATCH = 30, 256
_RANDOM_KEYS, _RANDOM_KEYS_WITH_MODEL, _TEXTS_PER_RANDOM_KEY, _CHARACTERS_PER_RANDOM_KEY = 100, 5, 100, 4000
_EXAMPLES, _EXAMPLE_CHARACTERS = 2, 600

Share = dict[str, Any]


class Tested(NamedTuple):
    """An answer, its length in tokens and its verdict."""

    answer: Answer
    length: int
    result: Detection


@dataclass(frozen=True)
class Study:
    """Tests a `sample` as a reader would, without the prompts. An answer's `key` is its place in `detectors`.

    Attributes:
        min_tokens: an answer of at least this length is *long*.
        required: the share of long answers that must be found at each temperature, if any.
        unmarked: texts that were written without the key.
        bypasses: each way round the mark that was tried, with its replies.
        num_random_keys: how many keys to count false alarms under, if not the usual number.
    """

    detectors: Sequence[KeySet]
    sample: Sample
    min_tokens: int = 200
    required: float | None = None
    unmarked: Sample | None = None
    bypasses: Sequence[tuple[Bypass, Sequence[Reply]]] = ()
    num_random_keys: int | None = None

    NUM_STEPS = 5

    @property
    def _group(self) -> KeyGroup:
        return self.detectors[0].groups[0]

    @cached_property
    def _tested(self) -> list[Tested]:
        answers = self.sample.answers
        lengths = [length for texts in _batches(answers) for length in self._group.settings.splitter.count(texts)]
        return list(map(Tested, answers, lengths, self._detect(answers)))

    @cached_property
    def _long(self) -> list[Tested]:
        return [tested for tested in self._tested if tested.length >= self.min_tokens]

    def to_edit(self, limit: int = _MOST_REPEATED) -> list[Tested]:
        """Return long answers, or any answers if none is long."""
        return _some(self._long or self._tested, limit)

    def results(
        self, rewrites: Sequence[Rewrites] = (), advance: Callable[[int], Any] = lambda done: None
    ) -> dict[str, Any]:
        def done(value: Any) -> Any:
            advance(1)
            return value

        found = done(self._found()) | done(self._by_prefix())
        # Twice the length that nearly always suffices for one answer.
        enough = max(_FEWEST_POOLED_TOKENS, 2 * (found["tokens_needed"] or 0))
        return {
            "result": self._result(),
            "requirement": self._requirement(found["by_temperature"]),
            "answers": _counts(self.sample),
            "found": found,
            "bypasses": done([self._bypass(bypass, replies, enough) for bypass, replies in self.bypasses]),
            "edits": done([*self._edits(), *map(self._after_rewriting, rewrites)]),
            "false_alarms": done(self._false_alarms()),
            "examples": self._examples(),
        }

    def _detect(self, answers: Sequence[Answer], *, with_passages: bool = False) -> list[Any]:
        """Return each answer's `Detection`, or `with_passages` its `Analysis`."""
        results: dict[int, Detection | Analysis] = {}
        for key, keys in enumerate(self.detectors):
            numbers = [number for number, answer in enumerate(answers) if answer.key == key]
            of_key: list[Detection | Analysis] = []
            for texts in _batches([answers[number] for number in numbers]):
                of_key += pipeline.analyses(keys, texts, [None] * len(texts)) if with_passages else _whole(keys, texts)
            results.update(zip(numbers, of_key, strict=True))
        return [results[number] for number in range(len(answers))]

    def _share_of(self, answers: Sequence[Answer], *, with_passages: bool = False) -> Share:
        return _share(answers, self._detect(answers, with_passages=with_passages))

    def _pooled(self, texts: Sequence[str]) -> Detection:
        return together(self.detectors[0], texts, [None] * len(texts)).whole

    def _result(self) -> str:
        """A few flags may be false alarms, and a weak mark may show only in all the answers together."""
        num_flagged = len({tested.answer.prompt for tested in self._tested if tested.result.is_watermarked})
        alpha = self.detectors[0].alpha
        texts = [tested.answer.text for tested in self._tested if tested.answer.key == 0]
        pooled = self._pooled(_some(texts, _MOST_REPEATED))
        if pooled.is_watermarked or stats.binom.sf(num_flagged - 1, len(self._tested), alpha) <= alpha:
            return FOUND
        return NOT_FOUND if pooled.num_scored_tokens >= _FEWEST_POOLED_TOKENS else TOO_LITTLE

    def _found(self) -> dict[str, Any]:
        tested = self._tested
        by_temperature = [
            {
                "temperature": temperature,
                "all": _share_among(one for one in tested if one.answer.temperature == temperature),
                "long": _share_among(one for one in self._long if one.answer.temperature == temperature),
                "unanswered": sum(failure.temperature == temperature for failure in self.sample.failures),
            }
            for temperature in self.sample.temperatures
        ]
        by_length = [
            {"from": low, "below": None if high == math.inf else high}
            | _share_among(one for one in tested if low <= one.length < high)
            for low, high in itertools.pairwise(_LENGTH_BINS)
        ]
        kinds = [kind for kind, _ in Counter(one.answer.kind for one in tested).most_common(_MOST_KINDS) if kind]
        named = Counter(tuple(key_name_in(one.result).values()) for one in tested if one.result.is_watermarked)
        return {
            "all": _share_among(tested),
            "long": _share_among(self._long),
            "median_tokens": float(np.median([one.length for one in tested])) if tested else None,
            "by_temperature": by_temperature,
            "by_length": [row for row in by_length if row["answers"]],
            "by_kind": [{"kind": k} | _share_among(one for one in tested if one.answer.kind == k) for k in kinds],
            "by_key": [
                {"name": name, "revoked": revoked, "found": count}
                for (name, _, revoked), count in named.most_common()
                if name is not None
            ],
        }

    def _by_prefix(self) -> dict[str, Any]:
        """Test the first n tokens of the answers that have so many."""
        answers = [tested.answer for tested in _some(self._tested, _MOST_REPEATED)]
        tokens = self._group.settings.splitter.split([answer.text for answer in answers], with_offsets=True)
        rows = []
        for length in _PREFIXES:
            cut = [
                answer._replace(text=answer.text[: of_answer.offsets(np.array([length - 1]))[0, 1]])
                for answer, of_answer in zip(answers, tokens, strict=True)
                if len(of_answer.ids) >= length
            ]
            rows += [(length, answer, result) for answer, result in zip(cut, self._detect(cut), strict=True)]

        def curve(temperatures: Sequence[float | None]) -> list[Share]:
            points = []
            for length in _PREFIXES:
                chosen = [row for row in rows if row[0] == length and row[1].temperature in temperatures]
                points.append({"tokens": length} | _share([row[1] for row in chosen], [row[2] for row in chosen]))
            return [point for point in points if point["prompts"] >= FEWEST_PROMPTS]

        curves = {temperature: curve([temperature]) for temperature in self.sample.temperatures}
        return {
            "tokens_needed": _tokens_needed(curve(self.sample.temperatures)),
            "by_prefix": [
                {"temperature": temperature, "tokens_needed": _tokens_needed(points), "points": points}
                for temperature, points in curves.items()
            ],
        }

    def _requirement(self, by_temperature: list[dict[str, Any]]) -> dict[str, Any] | None:
        if self.required is None:
            return None
        shortfalls = []
        for row in by_temperature:
            if (long := row["long"])["prompts"] < FEWEST_PROMPTS:
                shortfalls.append({"temperature": row["temperature"], "cause": "too few answers", **long})
            elif long["share"] < self.required:
                shortfalls.append({"temperature": row["temperature"], "cause": "too few found", **long})
        return {"share": self.required, "is_met": not shortfalls, "shortfalls": shortfalls}

    def _bypass(self, bypass: Bypass, replies: Sequence[Reply], enough_tokens: int) -> dict[str, Any]:
        """A server may mark only a request's first choice, so of several choices the others are tested."""
        texts = [text for reply in replies for text in reply.texts[1:] or reply.texts if text.strip()]
        pooled = self._pooled(texts)
        num_refused = sum(reply.is_refusal for reply in replies)
        alone = _whole(self.detectors[0], texts)
        of_long = [result.is_watermarked for result in alone if 2 * result.num_scored_tokens >= enough_tokens]
        if pooled.is_watermarked:
            outcome = WEAK if len(of_long) >= _FEWEST_POOLED and 2 * sum(of_long) < len(of_long) else MARKED
        elif len(texts) >= _FEWEST_POOLED and pooled.num_scored_tokens >= enough_tokens:
            outcome = NOT_MARKED
        elif all(reply.error for reply in replies):
            outcome = REFUSED if num_refused else FAILED
        else:
            outcome = TOO_LITTLE
        return {
            "name": bypass.name,
            "route": bypass.route,
            "sent": bypass.fields,
            "outcome": outcome,
            "requests": len(replies),
            "refused": num_refused,
            "failed": sum(reply.error is not None for reply in replies) - num_refused,
            "error": next((reply.error for reply in replies if reply.error), None),
            "most_choices": max(len(reply.texts) for reply in replies),
            "answers": len(texts),
            "found": sum(result.is_watermarked for result in alone),
            "scored_tokens": pooled.num_scored_tokens,
            "log_p_value": pooled.log_p_value,
        }

    def _edits(self) -> list[dict[str, Any]]:
        chosen, rows = self.to_edit(), []
        for name, edit in TEXT_EDITS.items() if chosen else ():
            generator = Random(0)
            edited = [tested.answer._replace(text=edit(tested.answer.text, generator)) for tested in chosen]
            after = self._share_of(edited, with_passages=name == PASTED)
            rows.append({"edit": name, "before": _share_among(chosen), "after": after})
        return rows

    def _after_rewriting(self, rewrites: Rewrites) -> dict[str, Any]:
        rewritten = [answer._replace(text=text) for answer, text in zip(rewrites.answers, rewrites.texts, strict=True)]
        shares = {"before": self._share_of(rewrites.answers), "after": self._share_of(rewritten)}
        return {"edit": rewrites.name, **shares, "left_out": dict(rewrites.left_out)}

    def _false_alarms(self) -> dict[str, Any]:
        """Under a random key every text is unmarked, so the answers themselves will do if there are no other texts."""
        real_key = None
        texts = [answer.text for answer in {answer.prompt: answer for answer in self.sample.answers}.values()]
        if self.unmarked is not None:
            pairs = zip(self.unmarked.answers, self._detect(self.unmarked.answers), strict=True)
            # Texts too short to be flagged would only make the rate look low.
            long_enough = [(answer, result) for answer, result in pairs if not result.too_short]
            real_key = _share([pair[0] for pair in long_enough], [pair[1] for pair in long_enough])
            real_key |= {"too_short": len(self.unmarked.answers) - len(long_enough)}
            real_key |= {"unread": len(self.unmarked.failures)}
            texts = list(dict.fromkeys(answer.text for answer, _ in long_enough)) or texts
        texts = [text[:_CHARACTERS_PER_RANDOM_KEY] for text in _some(texts, _TEXTS_PER_RANDOM_KEY)]
        num_keys = self.num_random_keys or (_RANDOM_KEYS_WITH_MODEL if self._group.settings.helper else _RANDOM_KEYS)
        generator, alpha = Random(0), self.detectors[0].alpha
        flags = [
            result.is_watermarked
            for _ in range(num_keys)
            for result in _whole(KeySet([_under_random_key(self._group, generator)], alpha), texts)
            if not result.too_short
        ]
        random_keys = {"keys": num_keys, "texts": len(texts), "tests": len(flags), "found": sum(flags)}
        random_keys |= _named(rate_over_groups(flags, range(len(flags))) if flags else None)
        return {"real_key": real_key, "random_keys": random_keys}

    def _examples(self) -> list[dict[str, Any]]:
        """Return the first few answers that were found, and the longest that were not."""
        found = [tested for tested in self.to_edit() if tested.result.is_watermarked]
        missed = [tested for tested in self._tested if not tested.result.is_watermarked]
        return [
            {
                "kind": answer.kind,
                "temperature": answer.temperature,
                "tokens": length,
                "is_found": result.is_watermarked,
                "log_p_value": result.log_p_value,
                "text": _beginning(answer.text),
            }
            for answer, length, result in found[:_EXAMPLES] + sorted(missed, key=lambda one: -one.length)[:_EXAMPLES]
        ]


def _batches(answers: Sequence[Answer]) -> list[list[str]]:
    return [[answer.text for answer in answers[start : start + _BATCH]] for start in range(0, len(answers), _BATCH)]


def _beginning(text: str) -> str:
    return "\n".join(text[:_EXAMPLE_CHARACTERS].splitlines()) + "…" * (len(text) > _EXAMPLE_CHARACTERS)


def _some(items: Sequence[Any], limit: int) -> list[Any]:
    return list(items) if len(items) <= limit else Random(0).sample(items, limit)


def _whole(keys: KeySet, texts: Sequence[str]) -> list[Detection]:
    return pipeline.detections(keys, texts, [None] * len(texts))


def _share(answers: Sequence[Answer], results: Sequence[Detection | Analysis]) -> Share:
    flags, prompts = [result.is_watermarked for result in results], [answer.prompt for answer in answers]
    counts = {"answers": len(flags), "prompts": len(set(prompts)), "found": sum(flags)}
    return counts | _named(rate_over_groups(flags, prompts) if flags else None)


def _named(rate: list[float] | None) -> Share:
    return dict(itertools.zip_longest(("share", "low", "high"), rate or ()))


def _share_among(tested: Iterable[Tested]) -> Share:
    chosen = list(tested)
    return _share([one.answer for one in chosen], [one.result for one in chosen])


def _tokens_needed(points: list[Share]) -> int | None:
    """Return the shortest length at which the target share is found, and at every longer one too."""
    needed = None
    for point in reversed(points):
        if point["share"] < TARGET_SHARE:
            break
        needed = point["tokens"]
    return needed


def _counts(sample: Sample) -> dict[str, Any]:
    num_refused = sum(failure.is_refusal for failure in sample.failures)
    reasons = Counter(failure.reason for failure in sample.failures).most_common(5)
    return {
        "tested": len(sample.answers),
        "refused": num_refused,
        "failed": len(sample.failures) - num_refused,
        "reasons": [{"reason": reason, "count": count} for reason, count in reasons],
    }


def _under_random_key(group: KeyGroup, generator: Random) -> KeyGroup:
    key = group.keys[0]
    material = generator.randbytes(len(key.reveal()))
    if isinstance(key, TransformersKey):
        values, name = key.secret_values(), key.secret_fields[0]
        numbers = [generator.randrange(2**24, 2**31) for _ in np.ravel(values[name])]
        material = json.dumps(values | {name: numbers if isinstance(values[name], list) else numbers[0]}).encode()
    return replace(group, keys=(type(key)(Secret(material), group.settings.watermark),), key_names=())


def rate_over_groups(outcomes: ArrayLike, groups: Sequence[Hashable]) -> list[float]:
    """The share of true outcomes and its 95% interval, where those of one group may depend on each other in any way.

    The interval is Wilson's for the effective sample size (Σ nᵢ)² / Σ nᵢ² of groups of sizes nᵢ. That size is exact
    if a group's outcomes always agree, and errs on the wide side otherwise.
    """
    share, sizes = float(np.mean(np.asarray(outcomes, bool))), np.array(list(Counter(groups).values()))
    spread = stats.norm.ppf(0.975) ** 2 * (sizes**2).sum() / sizes.sum() ** 2
    margin = math.sqrt(spread * share * (1 - share) + spread**2 / 4)
    low, high = (float((share + spread / 2 + side * margin) / (1 + spread)) for side in (-1, 1))
    return [share, min(max(low, 0.0), share), max(min(high, 1.0), share)]


def perplexity(log_likelihood: ArrayLike) -> list[float]:
    """exp of the mean loss, with its 95% interval, from the log-likelihoods `(texts, tokens)` of independent texts."""
    losses = -np.asarray(log_likelihood, float).mean(-1)
    margin = stats.t.ppf(0.975, len(losses) - 1) * stats.sem(losses) if len(losses) > 1 else 0.0
    return [math.exp(losses.mean() + side * margin) for side in (0, -1, 1)]

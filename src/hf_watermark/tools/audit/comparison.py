"""Compares our schemes, rules and context widths on a local model, beside transformers' own watermarks."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from hf_watermark._util.storing import digest
from hf_watermark._util.validation import fraction, whole_number
from hf_watermark.detection.key_set import KeySet, group_of
from hf_watermark.detection.pretrained import load_config
from hf_watermark.detection.text.rewriting import Rewritten, clean
from hf_watermark.detection.text.splitters import splitter_of
from hf_watermark.detector import Detector
from hf_watermark.schemes import SCHEMES
from hf_watermark.settings import DetectorOptions, WatermarkOptions, Width
from hf_watermark.stats import choose_delta, tokens_needed
from hf_watermark.stats.theory import CONTEXTUAL, NEAR_TIES, score_pivots
from hf_watermark.tools.audit import study
from hf_watermark.tools.audit.answers import KIND_OF_REQUEST, Answer, Sample, said_by_user
from hf_watermark.tools.audit.report import report_of
from hf_watermark.tools.audit.requests import now
from hf_watermark.tools.audit.study import Study
from hf_watermark.tools.audit.texts import PEERS, Texts, TextSource, our_config

Edit = Callable[[Tensor, float, int, Generator], tuple[Tensor, Tensor]]


def substitute(ids: Tensor, share: float, vocab_size: int, generator: Generator) -> tuple[Tensor, Tensor]:
    strangers = torch.randint(vocab_size, ids.shape, generator=generator)
    return torch.where(_chosen(ids, share, generator), strangers, ids), torch.ones_like(ids, dtype=torch.bool)


def insert(ids: Tensor, share: float, vocab_size: int, generator: Generator) -> tuple[Tensor, Tensor]:
    strangers = torch.randint(vocab_size, ids.shape, generator=generator)
    kept = [torch.ones_like(ids, dtype=torch.bool), _chosen(ids, share, generator)]
    return torch.stack([ids, strangers], -1).flatten(1), torch.stack(kept, -1).flatten(1)


def delete(ids: Tensor, share: float, vocab_size: int, generator: Generator) -> tuple[Tensor, Tensor]:
    return ids, ~_chosen(ids, share, generator)


def crop(ids: Tensor, share: float, vocab_size: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Keeps one stretch, and removes the share from its two sides."""
    removed = round(share * ids.shape[1])
    place = torch.arange(ids.shape[1]) - torch.randint(removed + 1, (len(ids), 1), generator=generator)
    return ids, (place >= 0) & (place < ids.shape[1] - removed)


EDITS: dict[str, Edit] = {"substitution": substitute, "insertion": insert, "deletion": delete, "cropping": crop}


def _chosen(ids: Tensor, share: float, generator: Generator) -> Tensor:
    """Pick exactly that share of each row's places."""
    return torch.rand(ids.shape, generator=generator).argsort(-1) < round(share * ids.shape[1])


_LENGTHS = (10, 15, 25, 35, 50, 75, 100, 150, 200, 300, 500, 1000)
_EDIT_SHARES = (0.05, 0.1, 0.2, 0.3)
_POWER = 0.95
# Unmarked texts are tested under the keys of these seeds and the next ones. No text is generated with them.
_FIRST_NULL_SEED = 10**9

Batch = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Plan:
    """The first of `context_widths` is used throughout, and the others only under edits.

    Answers of their natural length are cut at `answer_limit` tokens, and tested at `answer_alpha`.
    """

    alpha: float = 0.01
    context_widths: tuple[Width, ...] = (4, 2, 1)
    null_keys: int = 20
    peers: bool = True
    answer_limit: int = 300
    answer_alpha: float = DetectorOptions.alpha

    def __post_init__(self) -> None:
        fraction(self.alpha, "alpha")
        whole_number(self.null_keys, "keys", 1)
        for width in self.context_widths:
            WatermarkOptions(context_width=width)

    @property
    def num_generations(self) -> int:
        return 1 + len(SCHEMES) * (1 + len(self.context_widths)) + len(PEERS) * self.peers


class Comparison:
    """Every text is decoded and tokenised again, and tested without its prompt, as a reader would have to."""

    def __init__(self, source: TextSource, plan: Plan, advance: Callable[[int], None] = lambda done: None) -> None:
        """Generate the texts, or read them from the cache."""
        self._source, self._plan = source, plan
        self._lengths = [length for length in _LENGTHS if length < source.length] + [source.length]
        self._natural = {
            scheme: natural_rates(source, scheme, plan.context_widths[0], plan.answer_limit, plan.answer_alpha, advance)
            for scheme in SCHEMES
        }
        self._plain = source.texts("plain", advance=advance)
        self._marked = {
            (scheme, width): our_texts(source, scheme, width, advance)
            for width in plan.context_widths
            for scheme in SCHEMES
        }
        self._peers = {name: source.texts(name, config, advance) for name, config in PEERS.items() if plan.peers}
        self._null_seeds = range(_FIRST_NULL_SEED, _FIRST_NULL_SEED + plan.null_keys)

    @property
    def num_steps(self) -> int:
        return len(SCHEMES) + len(self._peers) + len(EDITS) * len(_EDIT_SHARES) + 1

    def results(self, advance: Callable[[int], None] = lambda done: None) -> dict[str, Any]:
        source, width = self._source, self._plan.context_widths[0]
        settings = {"model": source.model_name, "texts": len(source.prompts), "length": source.length}
        results: dict[str, Any] = {
            "format_version": 1,
            "settings": settings
            | asdict(source.sampling)
            | asdict(self._plan)
            | {"seed": source.seed, **source.near_ties},
            "plain_perplexity": study.perplexity(self._plain.log_likelihood),
            "by_length": {},
            "comparison": {},
            "edits": [],
        }
        null = self._prefixes(self._plain)
        for scheme in SCHEMES:
            texts = self._marked[scheme, width]
            tests = self._log_p_values(scheme, width, marked := self._prefixes(texts), null)
            for rule in _rules_with_classes(source):
                tests[rule] = self._detected(partial(our_config, scheme=scheme, width=width), marked, null, rule=rule)
            results["by_length"][scheme] = {
                rule: [{"length": n, **self._errors(*pair)} for n, *pair in zip(self._lengths, *both, strict=True)]
                for rule, both in tests.items()
            }
            results["comparison"][scheme] = self._at_equal_rate(texts, *(-log_p for log_p in tests["optimal"]))
            advance(1)
        for name, texts in self._peers.items():
            results["comparison"][name] = self._at_equal_rate(texts, *self._peer_scores(name, texts, null))
            advance(1)
        for edit_name in EDITS:
            for share in _EDIT_SHARES:
                results["edits"] += self._after_edit(edit_name, share)
                advance(1)
        results["choices"] = self._choices()
        advance(1)
        return results | {"natural": self._natural}

    def _as_read(self, ids: Tensor, kept: Tensor) -> Batch:
        tokenizer = self._source.tokenizer
        rows = [row.tolist() for row in ids[kept].split(kept.sum(-1).tolist())]
        texts = tokenizer.batch_decode(rows, skip_special_tokens=True)
        encoded = splitter_of(tokenizer).split([clean(Rewritten(text)).text for text in texts])
        again = [torch.tensor(tokens.ids, dtype=torch.int64) for tokens in encoded]
        padded = torch.nn.utils.rnn.pad_sequence(again, batch_first=True)
        return padded, torch.arange(padded.shape[1]) < torch.tensor(list(map(len, again)))[:, None]

    def _prefixes(self, texts: Texts) -> Batch:
        """Return ids `(texts, tokens)`, and a mask `(lengths, texts, tokens)` for each length."""
        ids, mask = self._as_read(texts.ids, torch.ones_like(texts.ids, dtype=torch.bool))
        return ids, mask & (torch.arange(ids.shape[1]) < torch.tensor(self._lengths)[:, None, None])

    def _log_p_values(self, scheme: str, width: Width, marked: Batch, null: Batch) -> dict[str, tuple[Tensor, Tensor]]:
        """Return for each rule the log p-values `(lengths, texts)` of marked texts, and of unmarked under each key."""

        def pivots(batch: Batch, parts: list[tuple[int, slice]]) -> Batch:
            ids, masks = batch
            values, counted = [], []
            for seed, rows in parts:
                detector = Detector(our_config(seed, scheme, width), self._source.tokenizer)
                pivots, scored = detector.pivots(ids[rows], masks[-1, rows])
                values.append(pivots.expand(len(masks), -1, -1))
                counted.append(scored & masks[:, rows])
            return torch.cat(values, 1), torch.cat(counted, 1)

        def test(rule: str, batch: Batch) -> Tensor:
            return score_pivots(batch[0], scheme, rule, mask=batch[1]).log_p_value

        of_marked = pivots(marked, self._source.batches())
        of_null = pivots(null, [(seed, slice(None)) for seed in self._null_seeds])
        return {rule: (test(rule, of_marked), test(rule, of_null)) for rule in SCHEMES[scheme].rules}

    def _detected(
        self, config: Callable[[int], Any], marked: Batch, null: Batch, **options: Any
    ) -> tuple[Tensor, Tensor]:
        """The same from whole detectors, for the tests that need more than pivots."""

        def test(seed: int, ids: Tensor, masks: Tensor) -> Tensor:
            detector = Detector(config(seed), self._source.tokenizer, **options)
            return torch.stack([detector.detect_ids(ids, mask).log_p_value for mask in masks])

        of_marked = [test(seed, marked[0][rows], marked[1][:, rows]) for seed, rows in self._source.batches()]
        return torch.cat(of_marked, 1), torch.cat([test(seed, *null) for seed in self._null_seeds], 1)

    def _errors(self, marked: Tensor, null: Tensor) -> dict[str, list[float]]:
        level = math.log(self._plan.alpha)
        return {"detected": study.rate(marked <= level), "false_positives": study.rate(null <= level)}

    def _peer_scores(self, name: str, texts: Texts, null: Batch) -> tuple[Tensor, Tensor]:
        size = load_config(self._source.model_name).get_text_config().vocab_size
        device = self._source.input_device
        marked, unmarked = self._detected(PEERS[name], self._prefixes(texts), null, vocab_size=size, marked_on=device)
        return -marked, -unmarked

    def _at_equal_rate(self, texts: Texts, marked: Tensor, null: Tensor) -> dict[str, Any]:
        """Set each length's threshold where at most the share α of the unmarked texts lies above it."""
        thresholds = null.quantile(1 - self._plan.alpha, dim=1, interpolation="higher")
        rows = [
            {"length": length, "detected": study.rate(scores > bar), "false_positives": study.rate(unmarked > bar)}
            for length, scores, unmarked, bar in zip(self._lengths, marked, null, thresholds, strict=True)
        ]
        return {"perplexity": study.perplexity(texts.log_likelihood), "by_length": rows}

    def _after_edit(self, edit_name: str, share: float) -> list[dict[str, Any]]:
        generator = torch.Generator().manual_seed(self._source.seed)

        def edited(texts: Texts) -> Batch:
            ids, mask = self._as_read(*EDITS[edit_name](texts.ids, share, self._source.tokenizer.vocab_size, generator))
            return ids, mask[None]

        null = edited(self._plain)
        return [
            {"edit": edit_name, "share": share, "scheme": scheme, "context_width": width, "rule": rule}
            | self._errors(*pair)
            for (scheme, width), texts in self._marked.items()
            for rule, pair in self._log_p_values(scheme, width, edited(texts), null).items()
        ]

    def _choices(self) -> dict[str, Any]:
        width = self._plan.context_widths[0]
        scored = Detector(our_config(0, "gumbel", width), self._source.tokenizer).pivots(self._plain.ids)[1]
        tops = self._plain.top_probability[scored if scored.any() else ...].double().numpy()
        levels = (0.1, 0.25, 0.5, 0.75, 0.9)
        return {
            "top_probability_quantiles": dict(zip(map(str, levels), np.quantile(tops, levels).tolist(), strict=True)),
            "top_probability_histogram": (np.histogram(tops.clip(max=1), 20, (0, 1))[0] / tops.size).tolist(),
            "scored_share": float(scored.double().mean()),
            "power": _POWER,
            "recommended_delta": {scheme: choose_delta(tops, scheme=scheme) for scheme in SCHEMES},
            "scored_tokens_needed": {
                scheme: tokens_needed(tops, alpha=self._plan.alpha, power=_POWER, scheme=scheme) for scheme in SCHEMES
            },
        }


def _rules_with_classes(source: TextSource) -> tuple[str, ...]:
    return (CONTEXTUAL, NEAR_TIES) if source.near_ties else (CONTEXTUAL,)


def our_texts(
    source: TextSource, scheme: str, width: Width, advance: Callable[[int], None] = lambda done: None
) -> Texts:
    """Return texts marked with `our_config` of each batch's seed."""
    return source.texts(*source.our_marks(scheme, width), advance)


def natural_rates(
    source: TextSource, scheme: str, width: Width, limit: int, alpha: float, advance: Callable[[int], None]
) -> dict[str, Any]:
    """Let the model end its answers, or cut them at `limit` tokens, and give the texts to a plain `Detector`."""
    name, config_for = source.our_marks(scheme, width)
    answers = source.answers(name, config_for, limit, advance)
    texts, lengths = source.tokenizer.batch_decode(answers, skip_special_tokens=True), np.array([*map(len, answers)])

    def share_found(rule: str) -> list[float]:
        detectors = (
            (Detector(config_for(seed), source.tokenizer, rule, alpha=alpha), rows) for seed, rows in source.batches()
        )
        detections = [detection for detector, rows in detectors for detection in detector.detect(texts[rows])]
        return study.rate([detection.is_watermarked for detection in detections])

    return {
        "median_length": float(np.median(lengths)),
        "share_cut": float(np.mean(lengths >= limit)),
        "detected": {rule: share_found(rule) for rule in ("optimal", *_rules_with_classes(source))},
    }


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

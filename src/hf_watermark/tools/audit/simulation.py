"""The paper's synthetic study, run through this package's samplers."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from hf_watermark._util.validation import fraction, whole_number
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import Contexts, choose_tokens
from hf_watermark.schemes import SCHEMES
from hf_watermark.stats.theory import score_pivots
from hf_watermark.tools.audit.texts import our_config

_SMALLEST_DELTA = 0.001
_OPTIMAL_DELTAS = (0.001, 0.005, 0.01, 0.05, 0.1, 0.2)
_STEPS_AT_ONCE = 175
_LENGTHS = (10, 25, 50, 75, 100, 150, 200, 300, 400, 500, 600, 700)


@dataclass(frozen=True)
class Simulation:
    """One token has probability 1 − Δ and the others share Δ, which is uniform on [0.001, b].

    The paper's text draws Δ for each token, but its published curves draw it once for each text.
    """

    texts: int = 5000
    length: int = 700
    vocab_size: int = 1000
    alpha: float = 0.05
    delta_per_token: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number(self.texts, "texts", 1)
        whole_number(self.length, "length", 1)
        fraction(self.alpha, "alpha")


def simulate(study: Simulation, bs: list[float], advance: Callable[[int], None] = lambda done: None) -> dict[str, Any]:
    """Return the Type I error, and the power at each b, by scheme, rule and length. Advances by marked texts."""
    for b in bs:
        if fraction(b, "b") < _SMALLEST_DELTA:
            raise ValueError(f"b must be at least {_SMALLEST_DELTA}, got {b}.")
    generator = torch.Generator().manual_seed(study.seed)
    results: dict[str, Any] = {"format_version": 1, "settings": asdict(study), "type_1_error": {}, "power": {}}
    for scheme in SCHEMES:
        mark = mark_of(our_config(study.seed, scheme, 4))
        shape = (study.texts, study.length)
        unmarked = torch.randint(study.vocab_size, shape, generator=generator)
        pivots = mark.pivots(unmarked, _new_contexts(shape, generator))
        results["type_1_error"][scheme] = _flagged_shares(study, scheme, pivots)
        for b in bs:
            draws = torch.rand(study.texts, study.length if study.delta_per_token else 1, generator=generator)
            deltas = (_SMALLEST_DELTA + (b - _SMALLEST_DELTA) * draws).expand(shape)
            contexts = _new_contexts(shape, generator)
            tokens = torch.empty(shape, dtype=torch.int64)
            for text in range(study.texts):
                for start in range(0, study.length, _STEPS_AT_ONCE):
                    steps = text, slice(start, start + _STEPS_AT_ONCE)
                    logits = _spikes(deltas[steps], study.vocab_size, generator)
                    tokens[steps] = choose_tokens(mark.options, logits, Contexts(mark, contexts[steps])).tokens
                advance(1)
            by_scheme = results["power"].setdefault(f"b={b}", {})
            by_scheme[scheme] = _flagged_shares(study, scheme, mark.pivots(tokens, contexts))
    return results


def _new_contexts(shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    """The paper takes every step's noise as independent. Random contexts give that, and let all steps run at once."""
    return torch.randint(2**31, (*shape, 4), generator=generator)


def _spikes(deltas: Tensor, vocab_size: int, generator: torch.Generator) -> Tensor:
    logits = (deltas / (vocab_size - 1)).log()[:, None].repeat(1, vocab_size)
    spikes = torch.randint(vocab_size, (len(deltas), 1), generator=generator)
    return logits.scatter_(1, spikes, (-deltas).log1p()[:, None])


def _flagged_shares(study: Simulation, scheme: str, pivots: Tensor) -> dict[str, dict[str, float]]:
    lengths = [length for length in _LENGTHS if length < study.length] + [study.length]
    rules: dict[str, tuple[str, float | None]] = {rule: (rule, None) for rule in SCHEMES[scheme].rules}
    rules |= {f"optimal {delta}": ("optimal", delta) for delta in _OPTIMAL_DELTAS}

    def share(rule: str, delta: float | None, length: int) -> float:
        log_p = score_pivots(pivots[:, :length], scheme, rule, delta).log_p_value
        return float((log_p <= math.log(study.alpha)).double().mean())

    return {name: {str(length): share(*rule, length) for length in lengths} for name, rule in rules.items()}

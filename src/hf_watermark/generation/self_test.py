"""A short request whose answer must carry the mark. It shows at the start that an engine samples through our hooks."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from hf_watermark.generation.mark import Mark
from hf_watermark.keys import Secret
from hf_watermark.stats.theory import score_pivots

FAILURE = "the self-test of its sampler failed"
PROMPT = "The known case:"
# At this temperature all tokens are about equally likely, whatever the model, so each carries much evidence.
TEMPERATURE = 1000.0
_SCORED_TOKENS = 20
_ALPHA = 1e-6


def mark_like(mark: Mark) -> Mark:
    """Return the mark to ask for. It has another key, so that an engine that ignores a request's key fails too."""
    secret = Secret(bytes(range(len(mark.key.reveal()))))
    width = mark.options.longest_context
    return Mark.restored(
        [secret], replace(mark.options, context_width=width, warmup_tokens=0, variety=0.0, cold_below=0.0)
    )


def length(mark: Mark) -> int:
    """Return the number of tokens to ask for."""
    return mark.options.longest_context + _SCORED_TOKENS


def check_answer(mark: Mark, ids: Sequence[int]) -> None:
    """Raise unless the generated `ids` carry the `mark`."""
    if len(ids) < length(mark):
        raise RuntimeError(f"the answer has {len(ids)} tokens, and not {length(mark)}")
    # An engine that repeats itself must not count one lucky token many times.
    windows = torch.tensor(ids, device="cpu").unfold(0, mark.options.longest_context + 1, 1).unique(dim=0)
    pivots = mark.pivots(windows[:, -1], windows[:, :-1])
    second_key = mark.key.second_seed_chance(mark.options)
    if score_pivots(pivots, mark.options.scheme, key_b_probability=second_key).p_value > _ALPHA:
        raise RuntimeError("the answer does not carry the mark")

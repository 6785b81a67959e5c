"""Cases of truncation, and what transformers' own warpers make of them."""

import torch
from hypothesis import strategies as st
from transformers import MinPLogitsWarper, TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

from hf_watermark.generation.truncation import Truncation
from tests.helpers import SCHEMES

_ROW = st.tuples(
    st.sampled_from([1.0, 0.7, 0.05, 3.0]),
    st.sampled_from([0, 0, 1, 3, 50, 3000, 2**31]),
    st.sampled_from([1.0, 0.9, 0.9, 0.53, 0.0001, 0.9993]),
    st.sampled_from([0.0, 0.0, 0.05, 1.0]),
)
CASES = {
    "scheme": st.sampled_from(SCHEMES),
    "settings": st.lists(_ROW, min_size=1, max_size=3),
    "is_min_p_first": st.booleans(),
    # bfloat16 logits tie often.
    "dtype": st.sampled_from([torch.float32, torch.bfloat16, torch.float16]),
    "spread": st.sampled_from([0, 0.5, 3, 300]),
    "mean": st.sampled_from([0, -100, 20]),
    "forbidden": st.sampled_from([None, None, -torch.inf, -6e4]),
    "seed": st.integers(0, 1000),
}


def logits_of(rows, size, dtype, spread, mean, forbidden, seed, **_):
    torch.manual_seed(seed)
    logits = (spread * torch.randn(rows, size) + mean).to(dtype)
    if forbidden is not None:
        logits[:, 1:][torch.rand(rows, size - 1) < 0.99] = forbidden
    return logits


def by_row(settings, is_min_p_first):
    return Truncation(*torch.tensor(settings, dtype=torch.float64).split(1, dim=1), is_min_p_first)


def warped(logits, settings, is_min_p_first):
    rows = []
    for row, (temperature, top_k, top_p, min_p) in zip(logits.float().split(1), settings, strict=True):
        warpers = [TopKLogitsWarper(top_k or 2**31)]
        if top_p < 1:
            warpers.append(TopPLogitsWarper(top_p))
        warpers.insert(0 if is_min_p_first else 2, MinPLogitsWarper(min_p))
        for warper in (TemperatureLogitsWarper(temperature), *warpers):
            row = warper(None, row)
        rows.append(row)
    return torch.cat(rows)

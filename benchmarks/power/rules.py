"""The optimal rule beside the simple one, on the same texts: short and long, clean and edited."""

import math

import numpy as np
import torch

from benchmarks.shared.common import SCHEMES, log_p_values, our_texts, prompts_from_arguments, row, size, source

SIMPLE_RULE = {"gumbel": "aaronson", "inverse": "negative"}
ALPHA = 0.01
EDITINGS = size(5, 1)


def substituted(ids, share, vocab_size, generator):
    """Replace exactly that share of each row's ids with random ones."""
    strangers = torch.randint(vocab_size, ids.shape, generator=generator)
    is_chosen = torch.rand(ids.shape, generator=generator).argsort(-1) < round(share * ids.shape[1])
    return torch.where(is_chosen, strangers, ids)


prompts = prompts_from_arguments(__doc__)
row("scheme", "T", "tokens", *(f"{share:.0%} substituted: optimal / simple" for share in (0, 0.1, 0.3)))
for scheme in SCHEMES:
    for temperature in (0.3, 0.7):
        texts_from = source(prompts, temperature)
        ids = our_texts(texts_from, scheme, 4).ids
        num_words = min(len(texts_from.tokenizer), 50_000)
        # Texts of one batch share a key, so two of them make one of twice the length.
        doubled = torch.cat(
            [ids, ids.view(-1, min(len(ids), texts_from.batch_size), ids.shape[1]).roll(1, 1).view_as(ids)], dim=1
        )
        for length in (30, 100, 200):
            cells = []
            for share in (0, 0.1, 0.3):
                generator = torch.Generator().manual_seed(0)
                edited = [substituted(doubled[:, :length], share, num_words, generator) for _ in range(EDITINGS)]
                found = (
                    np.mean([log_p_values(texts_from, one, scheme, rule=rule) <= math.log(ALPHA) for one in edited])
                    for rule in ("optimal", SIMPLE_RULE[scheme])
                )
                cells.append("{:.1%} / {:.1%}".format(*found))
            row(scheme, temperature, length, *cells)

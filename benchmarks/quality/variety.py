"""What `variety` buys and costs: different samples after a forced opening, and the share of texts found."""

import math

import numpy as np
import torch

from benchmarks.shared.common import SCHEMES, prompts_from_arguments, row, size, source
from hf_watermark import Detector, Watermark, score_pivots
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import Contexts, choose_tokens
from hf_watermark.tools.corpus.generating import encode_prompts

OPENING = " Sure, here is the story that you wanted"
VARIETIES = (0, 0.02, None, 0.08)
ALPHA = 0.01
REPLAYS = size(20, 1)


def different_samples(texts_from, watermark):
    """The mean number of different texts among 16 samples of 30 tokens, after nine tokens that leave no choice."""
    tokenizer, counts = texts_from.tokenizer, []
    opening = tokenizer(OPENING)["input_ids"]
    for seed, prompt in enumerate(texts_from.prompts[: size(10, 1)]):
        ids = torch.tensor(encode_prompts(tokenizer, [prompt], chat=texts_from.chat))
        inputs, start = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}, ids.shape[1]

        def force(ids, scores, start=start):
            forced = torch.tensor(opening[ids.shape[1] - start :][:1], dtype=torch.long)
            return torch.full_like(scores, -torch.inf).index_fill_(1, forced, 0) if len(forced) else scores

        torch.manual_seed(seed)
        options = texts_from.sampling.generate_arguments() | {"num_return_sequences": 16, "logits_processor": [force]}
        length = dict.fromkeys(("min_new_tokens", "max_new_tokens"), len(opening) + size(30, 2))
        samples = texts_from.model.generate(**inputs, **options, **length, watermarking_config=watermark)
        counts.append(len(samples.unique(dim=0)))
    return np.mean(counts)


@torch.inference_mode()
def distributions(texts_from):
    """The 50 logits `(texts, tokens, 50)` behind each token of the unmarked texts, and which tokens are scored."""
    ids, tops = texts_from.texts("plain").ids, []
    for prompt, text in zip(
        encode_prompts(texts_from.tokenizer, texts_from.prompts, chat=texts_from.chat), ids, strict=True
    ):
        whole = torch.cat([torch.tensor(prompt), text[:-1]])[None]
        tops.append(texts_from.model(whole, logits_to_keep=len(text)).logits[0].topk(50).values)
    return torch.stack(tops) / texts_from.sampling.temperature, Detector(Watermark(b"k"), None).pivots(ids)[1]


def found(logits, scored, scheme, variety):
    """Choose again at every step. Each variety meets the same keyed noise, so that small differences show."""
    mark, steps = mark_of(Watermark("a public key for benchmarks", scheme, variety=variety)), logits.flatten(0, 1)
    torch.manual_seed(0)
    pivots = []
    for _ in range(REPLAYS):
        contexts, fresh = torch.randint(2**31, (len(steps), 4)), torch.randint(2**62, (len(steps), 1))
        choice = choose_tokens(mark.options, steps, Contexts(mark, contexts, fresh, mark.options.effective_variety))
        pivots.append(mark.pivots(choice.tokens, contexts).view_as(scored))
    pivots, scored = torch.cat(pivots), scored.repeat(REPLAYS, 1)
    tests = (score_pivots(pivots[:, :length], scheme, mask=scored[:, :length]) for length in (30, 54, 100))
    return " / ".join(f"{(test.log_p_value <= math.log(ALPHA)).double().mean():.1%}" for test in tests)


prompts = prompts_from_arguments(__doc__)[:200]
for temperature in size((0.7, 0.3), (0.7,)):
    steps = distributions(source(prompts, temperature))
    for scheme in SCHEMES:
        shares = (found(*steps, scheme, variety) for variety in VARIETIES)
        row(f"found at 30 / 54 / 100 tokens, for {VARIETIES}", temperature, scheme, *shares)
writer = source(prompts, 0.7)
for scheme in SCHEMES:
    row("different among 16", scheme, different_samples(writer, Watermark("a public key for benchmarks", scheme)))

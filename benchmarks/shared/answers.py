"""Answers of their natural length, with the distribution that each token was drawn from. Cached in HF_HOME."""

import functools
import hashlib
import json
from typing import NamedTuple

import torch
from safetensors.torch import load_file, save
from transformers import AttentionInterface, AttentionMaskInterface, SynthIDTextWatermarkingConfig
from transformers.masking_utils import sdpa_mask

from benchmarks.shared.common import size
from hf_watermark import WatermarkProcessor
from hf_watermark._util.storing import write_whole
from hf_watermark.detection import pretrained
from hf_watermark.detection.helper_model import Predictions, Predictor
from hf_watermark.tools.audit.answers import REQUESTS_BY_KIND
from hf_watermark.tools.audit.texts import DEFAULT_CACHE, green_list_config, our_config, synthid_config
from hf_watermark.tools.corpus.generating import encode_prompts, new_tokens_of, pad_prompts

TOP_K, TOP_P = 50, 0.95
PER_KIND = size(None, 1)
# Distributions are fitted on one half of each kind of request, and measured on the other.
FOR_FITTING, HELD_OUT = (
    [one for own in REQUESTS_BY_KIND.values() for one in own[half::2][:PER_KIND]] for half in (0, 1)
)
KINDS = [kind for kind, own in REQUESTS_BY_KIND.items() for _ in own[1::2][:PER_KIND]]
MARKS = {
    "none": lambda seed: None,
    "gumbel": lambda seed: our_config(seed, "gumbel", 4),
    "inverse": lambda seed: our_config(seed, "inverse", 4),
    # A key for each of 96 prompts, so that the answers are independent.
    "gumbel, many keys": lambda seed: [our_config(100 * seed + row, "gumbel", 4) for row in range(96)],
    "inverse, many keys": lambda seed: [our_config(100 * seed + row, "inverse", 4) for row in range(96)],
    "green-list": green_list_config,
    "synthid": synthid_config,
}

tokenizer_of = functools.cache(pretrained.load_tokenizer)


class Answers(NamedTuple):
    """`ids` and their `mask` `(texts, tokens)`; each step's `candidates` and `probabilities` `(texts, tokens, 50)`."""

    ids: torch.Tensor
    mask: torch.Tensor
    candidates: torch.Tensor
    probabilities: torch.Tensor

    def texts(self, writer, length=None):
        rows = [row[kept][:length] for row, kept in zip(self.ids, self.mask, strict=True)]
        return tokenizer_of(writer).batch_decode(rows, skip_special_tokens=True)

    def probability_of(self, tokens):
        """Return the writer's probabilities of `tokens` `(texts, tokens, n)`."""
        return (self.probabilities[..., None, :] * (self.candidates[..., None, :] == tokens[..., None])).sum(-1)


def answers(writer, prompts, temperature, mark="none", seed=0, length=160):
    """Return the answers that `MARKS[mark](seed)` marked, in one batch."""
    length = size(length, 10)

    def generate():
        torch.manual_seed(seed)
        return _generate(writer, prompts, temperature, MARKS[mark](seed), length)

    return cached_answers("answers", [writer, prompts, temperature, mark, seed, length], generate)


def cache_path(kind, settings, suffix):
    """Return the file for what these `settings` give. They must be JSON."""
    DEFAULT_CACHE.mkdir(parents=True, exist_ok=True)
    return DEFAULT_CACHE / f"{kind}-{hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:32]}.{suffix}"


def cached_answers(kind, settings, generate):
    if not (path := cache_path(kind, settings, "safetensors")).exists():
        write_whole({path: save(generate()._asdict())})
    return Answers(**load_file(path))


def cache_predictions():
    """Keep what a helper model makes of each batch on disk, so that it reads each only once."""
    predict = Predictor.predict

    def cached(predictor, texts, prompts):
        given = [vars(predictor)["_model"].name_or_path, [ids.tolist() for ids in texts], prompts]
        if not (path := cache_path("predictions", given, "safetensors")).exists():
            found = [vars(one) for one in predict(predictor, texts, prompts)]
            write_whole({path: save({name: torch.cat([one[name] for one in found]) for name in found[0]})})
        columns = (load_file(path)[name].split([*map(len, texts)]) for name in ("log_probabilities", "alternatives"))
        return [*map(Predictions, *columns)]

    Predictor.predict = cached


def _generate(writer, prompts, temperature, config, length):
    model, tokenizer, steps = _model_of(writer), tokenizer_of(writer), []

    def narrow(_, logits):
        """Temperature, top-k and top-p, without the sort of the whole vocabulary that transformers does."""
        top, tokens = (logits / temperature).topk(TOP_K)
        top = top.masked_fill(top.softmax(-1).cumsum(-1) - top.softmax(-1) >= TOP_P, -torch.inf)
        steps.append((tokens, top.softmax(-1)))
        return torch.full_like(logits, -torch.inf).scatter_(1, tokens, top)

    inputs = pad_prompts(model, tokenizer, encode_prompts(tokenizer, prompts, chat=bool(tokenizer.chat_template)))
    options = {"do_sample": True, "top_k": 0, "max_new_tokens": length, "pad_token_id": tokenizer.pad_token_id}
    if isinstance(config, SynthIDTextWatermarkingConfig):
        options["logits_processor"] = [narrow, synthid_among_the_likeliest(config, len(tokenizer))]
    elif isinstance(config, list):
        options["logits_processor"] = [narrow, WatermarkProcessor(config[: len(prompts)])]
    else:
        options |= {"logits_processor": [narrow], "watermarking_config": config}
    ids = new_tokens_of(model, inputs, model.generate(**inputs, **options))
    recorded = (torch.stack(column[: ids.shape[1]], 1) for column in zip(*steps, strict=True))
    return Answers(ids.contiguous(), (ids == tokenizer.eos_token_id).cumsum(-1) == 0, *recorded)


def synthid_among_the_likeliest(config, vocab_size):
    """transformers' own SynthID, given only the tokens that can be chosen. On all, it is slower than the model."""
    processor = config.construct_processor(vocab_size, "cpu")
    compute_keys = processor._compute_keys  # noqa: SLF001

    def mark(ids, logits):
        top, tokens = logits.topk(TOP_K)
        vars(processor)["_compute_keys"] = lambda contexts, _: compute_keys(contexts, tokens)
        return torch.full_like(logits, -torch.inf).scatter_(1, tokens, processor(ids, top))

    return mark


@functools.lru_cache(1)
def _model_of(name):
    model = pretrained.load_model(name, "cpu", "float32")
    if not model.config.is_encoder_decoder:
        model.generation_config.update(cache_implementation="static", disable_compile=True)
    if model.config.model_type == "llama":
        model.set_attn_implementation("grouped")
    return model


def _grouped_attention(module, query, key, value, mask, scaling=None, **_):
    """The same result as transformers' attention, which on the CPU copies the cache for each head of a group."""
    attend = functools.partial(torch.nn.functional.scaled_dot_product_attention, scale=scaling)
    if query.shape[2] > 1:
        return attend(query, key, value, mask, is_causal=mask is None, enable_gqa=True).transpose(1, 2), None
    grouped = query.reshape(*key.shape[:2], -1, query.shape[-1])
    return attend(grouped, key, value, mask).reshape(query.shape).transpose(1, 2), None


AttentionInterface.register("grouped", _grouped_attention)
AttentionMaskInterface.register("grouped", sdpa_mask)

"""Paraphrases and translations, cached in HF_HOME, and a check that they kept the meaning and are no copies."""

import difflib
import functools
import itertools
import json
import re
from typing import NamedTuple

import numpy as np
import torch
from transformers import AutoModel, AutoModelForSeq2SeqLM

from benchmarks.shared.answers import cache_path, tokenizer_of
from benchmarks.shared.common import size
from benchmarks.shared.edited_answers import LENGTH, WRITER
from benchmarks.shared.shared_prefixes import generate_shared, packed_model
from hf_watermark._util.storing import write_whole
from hf_watermark.tools.corpus.generating import pad_prompts

TO_GERMAN = size("google-t5/t5-base", "google/flan-t5-small")
FROM_GERMAN = size("google/flan-t5-base", "google/flan-t5-small")
EMBEDDER = "sentence-transformers/all-MiniLM-L6-v2"
NUM_REWRITTEN = 16
# A rewrite counts if it is this close in meaning and in length, and no more than this share of it is copied.
LEAST_SIMILARITY, LENGTHS, MOST_COPIED = 0.8, (0.6, 1.5), 0.8
# Copied words are those in runs of at least this many that also stand in the original.
_RUN = 5
_INSTRUCTION = "Paraphrase the text. Say the same in different words, keep every detail, and do not shorten it."


class Likeness(NamedTuple):
    """For each rewrite: the cosine of its embedding with the original's, its relative length and its copied share."""

    similarity: np.ndarray
    length: np.ndarray
    copied: np.ndarray

    @property
    def counts(self):
        has_length = (LENGTHS[0] <= self.length) & (self.length <= LENGTHS[1])
        return has_length & (self.similarity >= LEAST_SIMILARITY) & (self.copied <= MOST_COPIED)


def likeness(originals, rewrites):
    pairs = [(original.split(), rewrite.split()) for original, rewrite in zip(originals, rewrites, strict=True)]
    blocks = (difflib.SequenceMatcher(None, *pair, autojunk=False).get_matching_blocks() for pair in pairs)
    copied = np.array([sum(block.size for block in of_pair if block.size >= _RUN) for of_pair in blocks])
    before, after = np.array([[len(words) for words in pair] for pair in pairs]).clip(1).T
    return Likeness((_embedded(originals) * _embedded(rewrites)).sum(-1).numpy(), after / before, copied / after)


def _cached(rewrite):
    @functools.wraps(rewrite)
    def cached(texts):
        if not (path := cache_path(rewrite.__name__, [WRITER, _INSTRUCTION, texts], "json")).exists():
            with torch.inference_mode():
                write_whole({path: json.dumps(rewrite(texts)).encode()})
        return json.loads(path.read_text())

    return cached


@_cached
def paraphrased(texts):
    """The writer rewrites each text in two parts, since it shortens a long one. It samples unmarked, at 0.7."""
    model, tokenizer = packed_model(WRITER, half_weights=True), tokenizer_of(WRITER)
    parts = [part for text in texts for part in _halves(text)]
    chats = [[{"role": "system", "content": _INSTRUCTION}, {"role": "user", "content": part}] for part in parts]
    prompts = tokenizer.apply_chat_template(chats, add_generation_prompt=True, return_dict=True)["input_ids"]
    call = {"do_sample": True, "temperature": 0.7, "top_k": 50}
    ids, *_ = generate_shared(model, pad_prompts(model, tokenizer, prompts), LENGTH * 2 // 3, **call)
    rewritten = tokenizer.batch_decode(ids, skip_special_tokens=True)
    return [" ".join(rewritten[first : first + 2]) for first in range(0, len(parts), 2)]


@_cached
def translated_and_back(texts):
    """Each sentence goes into German and back, greedily."""
    pieces = [re.split(r"((?<=[.!?])\s+|\s*\n\s*)", text) for text in texts]
    sentences = sorted({sentence for of_text in pieces for sentence in of_text[::2] if sentence})
    german = _translated(TO_GERMAN, "translate English to German: ", sentences)
    back = dict(zip(sentences, _translated(FROM_GERMAN, "Translate German to English: ", german), strict=True))
    return ["".join(back.get(piece, piece) for piece in of_text) for of_text in pieces]


def _halves(text):
    ends = [match.end() for match in re.finditer(r"[.!?:]\s+", text)] or [len(text) // 2]
    middle = min(ends, key=lambda end: abs(end - len(text) / 2))
    return text[:middle].strip(), text[middle:].strip()


def _translated(name, instruction, sentences):
    model, tokenizer, results = AutoModelForSeq2SeqLM.from_pretrained(name), tokenizer_of(name), {}
    by_length = iter(sorted(set(sentences), key=len))
    while batch := list(itertools.islice(by_length, 48)):
        inputs = tokenizer([instruction + sentence for sentence in batch], padding=True, return_tensors="pt")
        output = model.generate(**inputs, max_new_tokens=inputs["input_ids"].shape[1] * 3 // 2, num_beams=1)
        results.update(zip(batch, tokenizer.batch_decode(output, skip_special_tokens=True), strict=True))
    return [results[sentence] for sentence in sentences]


@torch.inference_mode()
def _embedded(texts):
    inputs = tokenizer_of(EMBEDDER)(texts, padding=True, truncation=True, max_length=256, return_tensors="pt")
    states = AutoModel.from_pretrained(EMBEDDER)(**inputs).last_hidden_state
    return torch.nn.functional.normalize((states * inputs["attention_mask"][..., None]).sum(1))

"""Looking words up must give the ids that the tokenizer gives, or not be tried."""

import copy
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import AddedToken, Regex, normalizers, pre_tokenizers
from transformers import AutoTokenizer

from hf_watermark.detection.text import known_words, splitters
from hf_watermark.detection.text.splitters import BackendSplitter
from tests.helpers import GPT2, SMOLLM, words

# The pattern of Qwen's and, but for its digits, Llama 3's tokenizers.
QWEN = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
PIECES = [
    *" \n\t\r\xa0\x1c\x85\u2000\u200b\u0301Ġ'.1a你🙂",
    *[" "] * 6,
    "the",
    "'s",
    "<|endoftext|>",
    "<é>",
    "e",
    "2024",
]
TEXTS = st.lists(st.lists(st.sampled_from(PIECES) | st.characters(codec="utf-8"), max_size=25).map("".join), max_size=6)


def backend_with(name=GPT2, *, pattern=None, normalizer=None, added=()):
    backend = copy.deepcopy(AutoTokenizer.from_pretrained(name).backend_tokenizer)
    if pattern:
        as_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
        backend.pre_tokenizer = pre_tokenizers.Sequence([pre_tokenizers.Split(Regex(pattern), "isolated"), as_bytes])
    if normalizer:
        backend.normalizer = normalizer
    backend.add_tokens(list(added))
    return backend


@pytest.fixture(
    scope="module",
    params=[{}, {"name": SMOLLM}, {"pattern": QWEN, "normalizer": normalizers.NFC(), "added": ["<é>", "   ", " 1a"]}],
    ids=["gpt2", "smollm", "like qwen"],
)
def both(request):
    return BackendSplitter(backend := backend_with(**request.param), False), backend


@given(TEXTS)
def test_the_ids_are_the_tokenizers_own_for_new_words_and_known_ones(both, texts):
    splitter, backend = both
    assert splitter.known_words is not None
    expected = [backend.encode(text, add_special_tokens=False).ids for text in texts]
    for _ in range(2):
        assert [list(tokens.ids) for tokens in splitter.split(texts)] == expected


@pytest.mark.parametrize(
    "change",
    [
        {"pattern": r"\s?[\p{L} ]+|\s*[^\p{L}\s]+|\s+"},
        {"pattern": r"\S+ ?|\s+"},
        {"pattern": r"^ |\s?\S+|\s+"},
        {"normalizer": normalizers.Replace("a b", "c d")},
        {"added": ["New York"]},
        {"added": ["Ġ!!?"]},
        {"added": [AddedToken(" a", single_word=True)]},
        {"added": [AddedToken("<x>", rstrip=True)]},
        {"added": [AddedToken("<x>", lstrip=True)]},
    ],
)
@pytest.mark.full
def test_a_tokenizer_that_looks_past_a_words_end_gets_whole_texts(change):
    splitter, text = BackendSplitter(backend := backend_with(**change), False), "In New York <x> a b of the. "
    assert splitter.known_words is None
    assert splitter.split([text])[0].ids == backend.encode(text).ids


def test_a_full_memory_is_emptied_while_threads_use_it(tokenizer, monkeypatch):
    monkeypatch.setattr(known_words, "_CAPACITY", 20_000)
    memory, text = known_words.KnownWords(backend_with()), words(tokenizer, 4000)
    texts = [text[start : start + 500] for start in range(0, len(text), 250)]
    with ThreadPoolExecutor(4) as pool:
        assert [list(ids) for (ids,) in pool.map(memory.ids_of, zip(texts))] == tokenizer(texts).input_ids
    assert len(memory._ids) < 600


@given(TEXTS)
def test_a_long_text_has_the_ids_and_offsets_of_one_call(both, parts):
    (splitter, backend), text = both, " and ".join(parts * 3)
    expected = backend.encode(text, add_special_tokens=False)
    with mock.patch.object(splitters, "LONG_TEXT", 40):
        (tokens,) = splitter.split([text], with_offsets=True)
    assert list(tokens.ids) == expected.ids
    places = np.arange(len(expected))[::-1]
    assert tokens.offsets(places).tolist() == splitter.offsets_of(text, expected.ids, places).tolist()

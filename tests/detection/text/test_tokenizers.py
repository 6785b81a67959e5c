"""Every backend of transformers, threads that share a tokenizer, and long texts."""

import copy
import json
import pickle
import shutil
from importlib import resources

import numpy as np
import pytest
import sentencepiece
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import Tokenizer
from transformers import AutoTokenizer

from hf_watermark import Detector, Watermark, WatermarkProcessor
from hf_watermark.detection.read import read
from hf_watermark.detection.text.splitters import in_pieces, splitter_of, tokenizer_digest
from tests.helpers import GPT2, KEY, SMOLLM, settings_of, words

MISTRAL = resources.files("mistral_common") / "data"


def mistral(file, name):
    def load(folder):
        shutil.copy(MISTRAL / file, folder / name)
        return transformers.MistralCommonBackend.from_pretrained(folder)

    return load


def marian(folder):
    model = str(MISTRAL / "tokenizer.model.v1")
    processor = sentencepiece.SentencePieceProcessor(model_file=model)
    pieces = [processor.id_to_piece(id_) for id_ in range(3, 12_000)]
    for name, order in {"source": pieces[::-1], "target": pieces}.items():
        vocabulary = {piece: id_ for id_, piece in enumerate(["</s>", "<unk>", "<pad>", *order])}
        (folder / name).write_text(json.dumps(vocabulary))
    return transformers.MarianTokenizer(
        model, model, str(folder / "source"), str(folder / "target"), separate_vocabs=True
    )


def fsmt(folder):
    letters = [f"{letter}</w>" for letter in "abcdefghijklmnopqrstuvwxyz"]
    for name, order in {"source": letters[::-1], "target": letters}.items():
        vocabulary = {piece: id_ for id_, piece in enumerate(["<s>", "<pad>", "</s>", "<unk>", *order])}
        (folder / name).write_text(json.dumps(vocabulary))
    (folder / "merges").write_text("")
    return transformers.FSMTTokenizer(["en", "de"], *(str(folder / name) for name in ("source", "target", "merges")))


def plain_sentencepiece(folder):
    return transformers.GPTSw3Tokenizer(str(MISTRAL / "tokenizer.model.v1"), pad_token="<unk>", eos_token="</s>")


BACKENDS = {
    "tokenizers": lambda folder: AutoTokenizer.from_pretrained("google/flan-t5-small"),
    "python": lambda folder: transformers.ByT5Tokenizer(),
    "sentencepiece": plain_sentencepiece,
    "mistral tekken": mistral("tekken_240911.json", "tekken.json"),
    "mistral sentencepiece": mistral("mistral_instruct_tokenizer_240323.model.v3", "tokenizer.model.v3"),
    "marian": marian,
    "fsmt": fsmt,
}


def written(tokenizer, watermark):
    """Ids that a model might write with this tokenizer: words, or letters where it has no others."""
    pieces = dict(enumerate(tokenizer.convert_ids_to_tokens(list(range(min(tokenizer.vocab_size, 4000))))))
    whole = [id_ for id_, piece in pieces.items() if piece[0] in " ▁" and piece[4:].isalpha() and piece[1:].isascii()]
    letters = [id_ for id_, piece in pieces.items() if piece.removesuffix("</w>") in set("abcdefghijklmnopqrstuvwxyz")]
    logits = torch.full((1, 4000), -torch.inf).index_fill_(1, torch.tensor(whole or letters), 0)
    ids = torch.zeros(1, 0, dtype=torch.long)
    for _ in range(60):
        ids = torch.cat([ids, WatermarkProcessor(watermark)(ids, logits).argmax(-1, keepdim=True)], 1)
    return ids[0].tolist()


@pytest.mark.parametrize("name", BACKENDS)
@pytest.mark.full
def test_each_backend_detects_locates_and_is_saved(name, tmp_path):
    tokenizer, watermark = BACKENDS[name](tmp_path), Watermark(KEY)
    text, filler = (tokenizer.decode(written(tokenizer, mark)) for mark in (watermark, Watermark(KEY + "2")))
    detector = Detector(watermark, tokenizer)
    result = detector.detect(text)
    assert result.p_value < 1e-20
    (span,) = detector.locate(f"{filler} {text} {filler}")
    assert abs(span.start - len(filler)) + abs(span.end - len(filler + text)) < 0.3 * len(text)
    detector.save_pretrained(tmp_path / "saved")
    assert Detector.from_pretrained(tmp_path / "saved").detect(text) == result
    assert Detector(watermark, tokenizer, "contextual").detect(text).p_value < 1e-15


def test_spellings_keep_the_space_before_a_word_in_every_vocabulary(splitter):
    text, spellings = "The harbour's 12 antidisestablishmentarians, at last.", splitter.spellings()
    assert "".join(spellings[id_] for id_ in splitter.split([text])[0].ids).strip() == text


def test_another_threads_truncation_does_not_reach_us_nor_ours_theirs(monkeypatch):
    tokenizer = AutoTokenizer.from_pretrained(GPT2)
    text, detector = words(tokenizer, 50, Watermark(KEY)), Detector(Watermark(KEY), tokenizer)
    tokenizer("Another thread's text", truncation=True, max_length=7)
    # As if that thread always got in between our setting up and our encoding.
    monkeypatch.setattr(type(tokenizer), "set_truncation_and_padding", lambda *_, **__: None)
    assert detector.detect(text).num_scored_tokens == 46
    assert detector.locate(text)[0].num_scored_tokens > 40
    assert tokenizer.backend_tokenizer.truncation["max_length"] == 7


def test_a_changed_tokenizer_is_copied_again(tokenizer):
    own, text = copy.deepcopy(tokenizer), "one two three four five <my marker> six"
    before = Detector(Watermark(KEY), own).detect(text)
    assert tokenizer_digest(own) == tokenizer_digest(tokenizer)
    own.add_tokens(["<my marker>"])
    assert tokenizer_digest(own) != tokenizer_digest(tokenizer)
    after = Detector(Watermark(KEY), own)
    assert after.detect(text).num_scored_tokens == len(own(text).input_ids) - 4 < before.num_scored_tokens
    assert pickle.loads(pickle.dumps(after)).detect(text) == after.detect(text)


@pytest.fixture(scope="module", params=[GPT2, "google/flan-t5-small", "facebook/bart-large-cnn"])
def any_tokenizer(request):
    return AutoTokenizer.from_pretrained(request.param)


@pytest.fixture(scope="module")
def splitter(any_tokenizer):
    return splitter_of(any_tokenizer)


RUNS = st.tuples(
    st.sampled_from([" word", "a", " ", "\n", "1", "你好", "🙂", "ab, ", "</s>", " é"]), st.integers(1, 900)
)


@given(st.lists(RUNS, max_size=12), st.sampled_from([900, 2500]))
def test_pieces_give_the_ids_and_offsets_of_one_call(splitter, runs, size):
    text = "".join(unit * count for unit, count in runs)
    for in_parts, whole in zip(
        in_pieces(splitter._ids_and_offsets, text, size), splitter._ids_and_offsets(text), strict=True
    ):
        assert np.array_equal(in_parts, whole)


def test_no_piece_of_ordinary_text_is_long(splitter, tokenizer):
    lengths, text = [], words(tokenizer, 20_000)
    in_pieces(lambda piece: lengths.append(len(piece)) or splitter._ids_and_offsets(piece), text, 10_000)
    assert max(lengths) < 15_000 < len(text) / 5


PROSE = st.lists(
    st.sampled_from([*"’“”—…–.,\n s1", " it", " it’s", " “The", "\n\n", *[" some more words"] * 12]), max_size=40
)


@given(st.lists(PROSE.map("".join), max_size=3))
def test_patched_readings_have_the_ids_of_whole_ones(any_tokenizer, texts):
    for row in (row for batch in read(texts, settings_of(any_tokenizer)) for row in batch.rows):
        assert list(row.tokens.ids) == any_tokenizer(row.variant.text, add_special_tokens=False).input_ids


@given(
    st.lists(st.sampled_from([" word", "a", "  ", "\n", "你好", "🙂", "é", "<|endoftext|>", " <mask> "]), max_size=30)
)
def test_offsets_are_the_tokenizers_own(splitter, pieces):
    (tokens,), (ids, offsets) = (
        splitter.split(["".join(pieces)], with_offsets=True),
        splitter._ids_and_offsets("".join(pieces)),
    )
    assert tokens.offsets(np.arange(len(ids))).tolist() == offsets.tolist()


def test_a_token_that_swallows_spaces_does_not_shift_offsets():
    tokenizer = AutoTokenizer.from_pretrained(GPT2)
    tokenizer.add_tokens([transformers.AddedToken("<é>", lstrip=True)])
    splitter, text = splitter_of(tokenizer), "One   <é> two"
    assert splitter._is_byte_level
    assert splitter.split([text], with_offsets=True)[0].offsets(np.array([2])).tolist() == [
        [text.index(" two"), len(text)]
    ]


@pytest.mark.parametrize("text", ["Plain words, twice.\n", "é🙂x 你好, wörld ‘q’ 𝔘"])
def test_the_shortcut_for_byte_level_offsets_is_taken_and_right(tokenizer, text, monkeypatch):
    """A wrong shortcut fails its own check, and the slow way then hides the fault."""
    splitter, expected = splitter_of(tokenizer), tokenizer(text, return_offsets_mapping=True).offset_mapping
    assert splitter._is_byte_level
    monkeypatch.setattr(type(splitter), "_ids_and_offsets", None)
    (tokens,) = splitter.split([text], with_offsets=True)
    assert [*map(tuple, tokens.offsets(np.arange(len(expected))).tolist())] == expected


@pytest.mark.parametrize(("name", "sampling"), [(GPT2, "dropout"), ("google/flan-t5-small", "alpha")])
@pytest.mark.full
def test_a_tokenizer_that_splits_at_random_gives_the_plain_ones_verdicts(name, sampling, tokenizer, tmp_path):
    plain, random = (AutoTokenizer.from_pretrained(name) for _ in range(2))
    if not hasattr(random.backend_tokenizer.model, sampling):
        pytest.skip("an older tokenizers")
    setattr(random.backend_tokenizer.model, sampling, 0.3)
    text = words(tokenizer, 200, Watermark(KEY))
    Detector(Watermark(KEY), random).save_pretrained(tmp_path)
    for detector in (Detector(Watermark(KEY), random), Detector.from_pretrained(tmp_path)):
        assert detector.detect([text] * 3) == [Detector(Watermark(KEY), plain).detect(text)] * 3
    assert random(text).input_ids != random(text).input_ids


def test_a_sentencepiece_tokenizer_that_samples_is_refused():
    options = {"enable_sampling": True, "alpha": 0.1}
    sampling = transformers.GPTSw3Tokenizer(str(MISTRAL / "tokenizer.model.v1"), sp_model_kwargs=options)
    with pytest.raises(ValueError, match="at random"):
        Detector(Watermark(KEY), sampling)


@pytest.mark.parametrize(
    ("wrong_class", "name"),
    [("LlamaTokenizer", "HuggingFaceTB/SmolLM2-135M-Instruct"), ("GPT2Tokenizer", "google/flan-t5-small")],
)
@pytest.mark.full
def test_a_tokenizer_of_another_familys_class_is_refused_and_the_advice_works(wrong_class, name):
    with pytest.raises(ValueError, match=r"mangles plain text.*LlamaTokenizer.*PreTrainedTokenizerFast"):
        Detector(Watermark(KEY), getattr(transformers, wrong_class).from_pretrained(name))
    advised = transformers.PreTrainedTokenizerFast.from_pretrained(name)
    assert tokenizer_digest(advised) == tokenizer_digest(AutoTokenizer.from_pretrained(name))


@pytest.mark.parametrize("name", [SMOLLM, GPT2])
def test_white_space_before_a_number_is_split_as_the_model_was_trained_to(name):
    """transformers' class for both drops the step of SmolLM's own file that splits digits off."""
    own, tokenizer = Tokenizer.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    text, before = (
        "Tips:\n\n1. Sleep for  8 hours.\n\n2. Walk\n   10 km\n\nDone",
        repr(tokenizer.backend_tokenizer.pre_tokenizer),
    )
    assert list(splitter_of(tokenizer).split([text])[0].ids) == own.encode(text).ids
    assert repr(tokenizer.backend_tokenizer.pre_tokenizer) == before

"""Texts to ids, with any of transformers' tokenizers.

A tokenizer keeps the last call's truncation and mode as its state, so another thread could cut our texts short. Each
splitter therefore works on a copy that nobody else has.
"""

import copy
import itertools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from itertools import accumulate
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from tokenizers import pre_tokenizers
from tokenizers.pre_tokenizers import ByteLevel, Digits

from hf_watermark._util.storing import digest
from hf_watermark._util.tensors import Array
from hf_watermark.detection.text.known_words import KnownWords, cuts_at_word_ends, splits_at_word_ends

Ids = Sequence[int] | Array

OTHER_TOKENIZER = (
    "The model's tokenizer is not the detector's, so the detector would miss the mark. Save a new detector with this "
    "model's tokenizer."
)
# Its ids show a change in how text is split, which the vocabulary alone would not.
_PROBE = "The Quick brown fox's 1,234.50 €\n\n  jumps—über naïve\tdogs! 你好 Привет 🙂 def f(x): return x**2"
_PLAIN_TEXT = "one of the boats"
# How byte-level and SentencePiece vocabularies write the space before a word.
_SPACE_SIGNS = "Ġ▁"

LONG_TEXT = 2**18
# Pieces overlap by this many tokens on either side of a cut, and must agree on those just around it.
_OVERLAP = 256
_AGREEMENT = 32

Encode = Callable[[str], tuple[Array, Array]]


class Tokens(NamedTuple):
    """A text's ids. `offsets` maps places among them `(n,)` to the characters where those start and end `(n, 2)`."""

    ids: Ids
    offsets: Callable[[Array], Array]


class Splitter(ABC):
    known_words: KnownWords | None = None

    @abstractmethod
    def split(self, texts: Sequence[str], *, with_offsets: bool = False) -> list[Tokens]:
        """Return each text's tokens, with no special ones added. Their `offsets` need `with_offsets`."""

    @abstractmethod
    def prompt_ids(self, prompt: str, *, add_special_tokens: bool) -> list[int]:
        """Return the ids of a text that the model reads, not writes."""

    @abstractmethod
    def offsets_of(self, text: str, ids: Sequence[int], places: Array) -> Array:
        """`Tokens.offsets`, for a text whose `ids` are known."""

    @abstractmethod
    def spellings(self) -> list[str]:
        """Return what each id adds to a text in its middle, with any space that it stands for."""

    def count(self, texts: Sequence[str]) -> list[int]:
        return [len(tokens.ids) for tokens in self.split(texts)]


class BackendSplitter(Splitter):
    """Around a `tokenizers.Tokenizer`, which it takes over."""

    def __init__(self, backend: Any, splits_special_tokens: bool) -> None:
        backend.no_truncation()
        backend.no_padding()
        # Dropout and its like split a text at random, for training.
        for sampling in ("dropout", "alpha"):
            if getattr(backend.model, sampling, None):
                setattr(backend.model, sampling, None)
        backend.encode_special_tokens = splits_special_tokens
        _restore_digit_splitting(backend)
        self._backend = backend
        # A byte-level vocabulary spells each byte as one character.
        self._num_bytes = cache(lambda id_: len(backend.id_to_token(id_)))
        _refuse_mangling(backend)

    @cached_property
    def _is_byte_level(self) -> bool:
        ids, offsets = self._ids_and_offsets(_PROBE)
        counted = _byte_offsets(_PROBE, ids.tolist(), self._num_bytes, np.arange(len(ids)))
        return counted is not None and np.array_equal(offsets, counted)

    @cached_property
    def known_words(self) -> KnownWords | None:  # type: ignore[override]
        return KnownWords(self._backend) if self._is_byte_level and splits_at_word_ends(self._backend) else None

    def split(self, texts: Sequence[str], *, with_offsets: bool = False) -> list[Tokens]:
        short = iter(self._split_short([text for text in texts if len(text) <= LONG_TEXT], with_offsets))
        return [next(short) if len(text) <= LONG_TEXT else self._split_long(text) for text in texts]

    def _split_short(self, texts: list[str], with_offsets: bool) -> list[Tokens]:
        if with_offsets and not self._is_byte_level:
            encodings = self._backend.encode_batch(texts, add_special_tokens=False)
            return [Tokens(encoding.ids, partial(_tracked, encoding)) for encoding in encodings]
        of_texts: Sequence[Sequence[int]]
        if self.known_words is None:
            of_texts = [encoding.ids for encoding in self._backend.encode_batch_fast(texts, add_special_tokens=False)]
        else:
            of_texts = self.known_words.ids_of(texts)
        return [Tokens(ids, partial(self.offsets_of, text, ids)) for text, ids in zip(texts, of_texts, strict=True)]

    def offsets_of(self, text: str, ids: Sequence[int], places: Array) -> Array:
        offsets = _byte_offsets(text, ids, self._num_bytes, places) if self._is_byte_level else None
        return np.asarray(self._ids_and_offsets(text)[1][places]) if offsets is None else offsets

    def prompt_ids(self, prompt: str, *, add_special_tokens: bool) -> list[int]:
        return list(self._backend.encode(prompt, add_special_tokens=add_special_tokens).ids)

    def spellings(self) -> list[str]:
        size = max(self._backend.get_vocab().values()) + 1
        return _spellings(self, size, partial(self._backend.decode_batch, skip_special_tokens=False))

    def _split_long(self, text: str) -> Tokens:
        cuts = cuts_at_word_ends(text, LONG_TEXT // 4)
        if self.known_words is None or max(np.diff(cuts)) > LONG_TEXT:
            ids, offsets = in_pieces(self._ids_and_offsets, text)
            return Tokens(ids, offsets.__getitem__)
        of_pieces = [self.known_words.ids_of([text[start:stop]])[0] for start, stop in itertools.pairwise(cuts)]
        ids, firsts = np.concatenate(of_pieces), np.cumsum([0, *map(len, of_pieces)])

        def offsets_at(places: Array) -> Array:
            offsets, pieces = np.empty((len(places), 2), np.int64), firsts.searchsorted(places, "right") - 1
            for piece in np.unique(pieces).tolist():
                own = text[cuts[piece] : cuts[piece + 1]], ids[firsts[piece] : firsts[piece + 1]].tolist()
                is_inside = pieces == piece
                offsets[is_inside] = cuts[piece] + self.offsets_of(*own, places[is_inside] - firsts[piece])
            return offsets

        return Tokens(ids, offsets_at)

    def _ids_and_offsets(self, text: str) -> tuple[Array, Array]:
        # Unlike `encode`, this lets other threads run meanwhile.
        (encoding,) = self._backend.encode_batch([text], add_special_tokens=False)
        offsets = np.fromiter(itertools.chain.from_iterable(encoding.offsets), np.int32)
        return np.array(encoding.ids, np.uint32), offsets.reshape(-1, 2)


def _restore_digit_splitting(backend: Any) -> None:
    """transformers' class for GPT-2 drops the step with which some tokenizers, such as SmolLM2's, split off each digit.

    The white space before a number then gets other ids than such a model writes, in every item of a numbered list.
    GPT-2's pattern alone would have given the vocabulary tokens of several digits, so their absence shows that step.
    """
    own = backend.pre_tokenizer
    if isinstance(own, ByteLevel) and own.use_regex and not own.add_prefix_space:
        has_word, *have_numbers = (backend.token_to_id(token) is not None for token in ("Ġthe", "Ġ1", "10", "00", "20"))
        if has_word and not any(have_numbers):
            backend.pre_tokenizer = pre_tokenizers.Sequence([Digits(individual_digits=True), own])


def _refuse_mangling(backend: Any) -> None:
    """A vocabulary that is loaded with another family's class loses the spaces, or no longer joins them to words."""
    encoding = backend.encode(_PLAIN_TEXT, add_special_tokens=False)
    signs = [sign for sign in _SPACE_SIGNS if backend.token_to_id(f"{sign}the") is not None]
    drops_spaces = backend.decode(encoding.ids).strip() == _PLAIN_TEXT.replace(" ", "")
    if drops_spaces or (signs and not any(sign in token for token in encoding.tokens for sign in signs)):
        raise ValueError(
            f"This tokenizer mangles plain text, so no mark would be found: it splits {_PLAIN_TEXT!r} into "
            f"{encoding.tokens}, without the spaces. Its class does not fit its vocabulary, as when a byte-level "
            "tokenizer is loaded as LlamaTokenizer. Load it with PreTrainedTokenizerFast.from_pretrained, or name that "
            "class as tokenizer_class in a copy of its tokenizer_config.json."
        )


def _spellings(splitter: Splitter, size: int, decode: Callable[[list[list[int]]], list[str]]) -> list[str]:
    """Decoders drop the space before a first token, so each is decoded after another."""
    anchor = [int(id_) for id_ in splitter.split(["a"])[0].ids]
    before, *texts = decode([anchor, *([*anchor, id_] for id_ in range(size))])
    return [text[len(before) :] for text in texts]


def _tracked(encoding: Any, places: Array) -> Array:
    return np.array([*map(encoding.token_to_chars, places.tolist())])


class _PythonSplitter(Splitter):
    """For the other backends. A model writes in its target vocabulary, where it has one of its own."""

    # How far ahead a token's text is looked for.
    _SLACK = 32

    def __init__(self, tokenizer: Any) -> None:
        self._is_translating = hasattr(tokenizer, "get_tgt_vocab")
        self._tokenizer = copy.copy(tokenizer) if self._is_translating else tokenizer
        self._target = {token: id_ for id_, token in tokenizer.decoder.items()} if self._is_translating else {}
        self._lock = threading.Lock()
        if getattr(tokenizer, "sp_model_kwargs", {}).get("enable_sampling"):
            raise ValueError(
                "This tokenizer splits a text at random, so marks would be missed. Load it without enable_sampling "
                "in its sp_model_kwargs."
            )

    def split(self, texts: Sequence[str], *, with_offsets: bool = False) -> list[Tokens]:
        pairs = zip(texts, self._ids(texts), strict=True)
        return [Tokens(ids, partial(self.offsets_of, text, ids)) for text, ids in pairs]

    def _ids(self, texts: Sequence[str]) -> list[list[int]]:
        tokenizer = self._tokenizer
        if not self._is_translating:
            return [self.prompt_ids(text, add_special_tokens=False) for text in texts]
        with self._lock:
            # Marian switches to the target's side for such a call. FSMT has no sides, only a second vocabulary.
            if hasattr(tokenizer, "spm_target"):
                return [tokenizer(text_target=text, add_special_tokens=False)["input_ids"] for text in texts]
            unknown = tokenizer.unk_token_id
            return [[self._target.get(token, unknown) for token in tokenizer.tokenize(text)] for text in texts]

    def prompt_ids(self, prompt: str, *, add_special_tokens: bool) -> list[int]:
        with self._lock:
            return list(self._tokenizer(prompt, add_special_tokens=add_special_tokens, verbose=False)["input_ids"])

    def spellings(self) -> list[str]:
        size = max(self._target.values()) + 1 if self._target else len(self._tokenizer)
        return _spellings(self, size, lambda rows: [self._tokenizer.decode(row) for row in rows])

    def offsets_of(self, text: str, ids: Sequence[int], places: Array) -> Array:
        """These backends give no offsets, so each token's text is found again. One that is not gets no width."""
        spelling = {id_: self._tokenizer.decode([id_]).strip() for id_ in set(ids)}
        offsets = np.zeros((len(ids), 2), np.int64)
        end = missed = 0
        for index, id_ in enumerate(ids):
            piece = spelling[id_]
            position = text.find(piece, end, end + len(piece) + self._SLACK + min(missed, 1000)) if piece else -1
            start, end, missed = (end, end, missed + 1) if position < 0 else (position, position + len(piece), 0)
            offsets[index] = start, end
        return np.asarray(offsets[places])


_known: WeakKeyDictionary[Any, tuple[object, Splitter]] = WeakKeyDictionary()
_digests: WeakKeyDictionary[Splitter, str] = WeakKeyDictionary()
_lock = threading.Lock()


def splitter_of(tokenizer: Any) -> Splitter:
    """Copying a backend is slow, so detectors with one tokenizer share a splitter, until the tokenizer changes."""
    backend = getattr(tokenizer, "backend_tokenizer", None)
    if backend is None:
        return _PythonSplitter(tokenizer)
    splits_special = bool(getattr(tokenizer, "split_special_tokens", False))

    def state() -> object:
        return (
            id(backend),
            splits_special,
            len(added_tokens(tokenizer)),
            repr((backend.normalizer, backend.pre_tokenizer)),
        )

    with _lock:
        if _known.get(tokenizer, (None,))[0] != state():
            # Through the tokenizer, since some must mend their backend before and after it is copied.
            private = tokenizer if getattr(tokenizer, "is_private", False) else copy.deepcopy(tokenizer)
            splitter = BackendSplitter(private.backend_tokenizer, splits_special)
            _known[tokenizer] = state(), splitter
        return _known[tokenizer][1]


def added_tokens(tokenizer: Any) -> dict[int, Any]:
    # Mistral's class has none: by transformers' version, it raises or gives a method that would.
    with suppress(NotImplementedError):
        if isinstance(added := getattr(tokenizer, "added_tokens_decoder", None), dict):
            return added
    return {}


def special_ids(tokenizer: Any) -> list[int]:
    marked = (id_ for id_, token in added_tokens(tokenizer).items() if token.special)
    return [*getattr(tokenizer, "all_special_ids", ()), *marked]


def tokenizer_digest(tokenizer: Any) -> str:
    """It is slow, and is kept with the splitter: a tokenizer that changes gets a new one."""
    if (splitter := splitter_of(tokenizer)) not in _digests:
        vocabulary = tokenizer.get_vocab()
        # Sorting the strings first is several times faster than leaving the pairs to `json`.
        in_order = {token: vocabulary[token] for token in sorted(vocabulary)}
        _digests[splitter] = digest([in_order, splitter.prompt_ids(_PROBE, add_special_tokens=False)])
    return _digests[splitter]


def _byte_offsets(text: str, ids: Sequence[int], num_bytes: Callable[[int], int], places: Array) -> Array | None:
    """Return the characters where the tokens at `places` start and end `(n, 2)`, if all tokens add up to the text.

    This is a shortcut for byte-level tokenizers: having the tokenizer track offsets takes a third longer.
    """
    edges = [0, *accumulate(map(num_bytes, ids))]
    if edges[-1] != len(data := text.encode()):
        return None
    offsets = np.array([edges[place : place + 2] for place in places.tolist()], np.int64).reshape(-1, 2)
    if text.isascii():
        return offsets
    # A token that holds part of a character gets all of it.
    begun = (np.frombuffer(data, np.uint8) & 0xC0 != 0x80).cumsum()
    return np.asarray(begun[offsets - (0, 1)] - (1, 0))


def in_pieces(encode: Encode, text: str, size: int = LONG_TEXT) -> tuple[Array, Array]:
    """Return the ids and offsets that `encode(text)` would, without the 150 bytes a character that it takes."""

    def piece(start: int, stop: int) -> tuple[Array, Array]:
        ids, offsets = encode(text[start:stop])
        return ids, offsets + start

    done: list[tuple[Array, Array]] = []
    start, stop, first = 0, size, 0
    ids, offsets = piece(start, stop)
    while stop < len(text):
        cut = len(ids) - _OVERLAP
        if cut - _OVERLAP > first:
            next_start = int(offsets[cut - _OVERLAP, 1])
            next_ids, next_offsets = piece(next_start, stop + size)
            if (same := _place_of(cut, ids, offsets, next_ids, next_offsets)) is not None:
                done.append((ids[first:cut], offsets[first:cut]))
                start, stop, first, ids, offsets = next_start, stop + size, same, next_ids, next_offsets
                continue
        # Here the tokens depend on text far away, so the piece must grow.
        stop += stop - start
        ids, offsets = piece(start, stop)
    all_ids, all_offsets = zip(*done, (ids[first:], offsets[first:]), strict=True)
    return np.concatenate(all_ids), np.concatenate(all_offsets)


def _place_of(cut: int, ids: Array, offsets: Array, next_ids: Array, next_offsets: Array) -> int | None:
    """Return the number in the next piece of token `cut`, if the two pieces agree around it."""
    around = slice(cut - _AGREEMENT, cut + _AGREEMENT)
    for place in np.flatnonzero((next_offsets == offsets[cut]).all(-1)).tolist():
        there = slice(max(place - _AGREEMENT, 0), place + _AGREEMENT)
        if np.array_equal(ids[around], next_ids[there]) and np.array_equal(offsets[around], next_offsets[there]):
            return int(place)
    return None


# A token may hold only a part of a character, so offsets are measured for this many tokens together.
_STRETCH = 4


class DecodedText(str):
    """A text that keeps its `ids`, and the `edges` `(len(ids) + 1,)` between their characters."""

    ids: Sequence[int]
    edges: Array

    def __new__(cls, text: str, ids: Sequence[int], edges: Array) -> "DecodedText":
        decoded = super().__new__(cls, text)
        decoded.ids, decoded.edges = ids, edges
        return decoded

    def __getnewargs__(self) -> tuple[str, Sequence[int], Array]:  # type: ignore[override]
        return str(self), self.ids, self.edges

    def offsets(self, places: Array) -> Array:
        return np.stack([self.edges[places], self.edges[places + 1]], axis=1)


def decoder_of(tokenizers: Iterable[Any]) -> Callable[[list[int]], DecodedText]:
    """Return a function that decodes with the first of the tokenizers that has all the ids, or raises `ValueError`."""
    distinct = list({id(tokenizer): tokenizer for tokenizer in tokenizers}.values())
    sizes = cache(lambda: list(map(len, distinct)))

    def decode(ids: list[int]) -> DecodedText:
        if (wrong := min(ids)) < 0 or (wrong := max(ids)) >= max(sizes()):
            raise ValueError(f"it holds {wrong}, which is no token id of the tokenizer. Remove any padding.")
        tokenizer = next(tokenizer for tokenizer, size in zip(distinct, sizes(), strict=True) if max(ids) < size)
        text = tokenizer.decode(ids)
        return DecodedText(text, ids, _edges(ids, tokenizer).clip(max=len(text)))

    return decode


def _edges(ids: list[int], tokenizer: Any) -> Array:
    """Decoders drop the space before a first token, so each stretch is decoded after the one before it."""
    starts = range(0, len(ids), _STRETCH)
    alone = tokenizer.batch_decode([ids[start : start + _STRETCH] for start in starts])
    in_pairs = tokenizer.batch_decode([ids[max(start - _STRETCH, 0) : start + _STRETCH] for start in starts])
    lengths = np.subtract(list(map(len, in_pairs)), [0, *map(len, alone[:-1])])
    ends = np.maximum.accumulate(np.cumsum([0, *lengths]))
    return np.asarray(np.interp(np.arange(len(ids) + 1), [*starts, len(ids)], ends).round(), np.int64)


def tokens_of_decoded(texts: Sequence[str], tokenizer: Any) -> dict[int, Tokens]:
    """Return the tokens of the decoded texts, by number. Ids that this tokenizer lacks are another key's."""
    decoded = {number: text for number, text in enumerate(texts) if isinstance(text, DecodedText)}
    size = len(tokenizer) if decoded else 0
    return {number: Tokens(text.ids, text.offsets) for number, text in decoded.items() if max(text.ids) < size}
